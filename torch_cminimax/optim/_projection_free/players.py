"""z as two vectors, x and y, for methods in which the players move by different rules."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cminimax.optim._core import Stage
from torch_cminimax.optim._core.groups import player_diameter, step_sizes
from torch_cminimax.optim._projection_free.conditional_gradient import LinearOracle, Stop, bounded_set

_MOST_EXTRA_CALLS = 1000


class Pair(NamedTuple):
    """A vector for each player."""

    x: Tensor
    y: Tensor


class Player:
    """The groups that minimize, or those that maximize. There may be none, and its vector is then empty."""

    def __init__(self, stage: Stage, oracles: list[LinearOracle], maximize: bool) -> None:
        self._stage = stage
        self.groups = {k: group for k, group in enumerate(stage.space.groups) if group.maximize == maximize}
        self.sizes = [math.prod(group.shape) for group in self.groups.values()]
        self._oracles = [oracles[k] for k in self.groups]
        self.diameter = player_diameter((group.options for group in stage.space.groups), maximize)

    def part(self, z: Tensor) -> Tensor:
        """This player's entries of ``z``."""
        return _joined([z[group.span] for group in self.groups.values()], z).to(self._stage.space.dtype)

    def enter(self, point: Tensor) -> Tensor:
        parts = zip(self._oracles, point.split_with_sizes(self.sizes), strict=True)
        return _joined([oracle.enter(part) for oracle, part in parts], point)

    def gap(self, slope: Tensor, point: Tensor) -> float:
        """The Frank-Wolfe gap at ``point``."""
        return math.fsum(float(g @ (part - oracle(g))) for oracle, g, part in self._by_group(slope, point))

    def slide(self, slope: Tensor, start: Tensor, reach: float, stop: Stop) -> Tensor:
        """``LinearOracle.slide`` in every group, with ``reach`` times the group's step size.

        The groups share ``stop.gap``. ``stop.calls`` is for the largest group of all, and a smaller one,
        whose steps cost less, gets more in proportion.
        """
        parts, space = [], self._stage.space
        largest = max(math.prod(group.shape) for group in space.groups)
        for k, (oracle, g, part) in zip(self.groups, self._by_group(slope, start), strict=True):
            calls = stop.calls * min(largest // len(part), _MOST_EXTRA_CALLS)
            own = Stop(stop.gap / len(self.groups), stop.share, calls)
            parts.append(oracle.slide(g, part, reach * self._stage.step_sizes[k], own))
        return _joined(parts, start)

    def _by_group(self, slope: Tensor, point: Tensor) -> Iterator[tuple[LinearOracle, Tensor, Tensor]]:
        slopes, parts = slope.split_with_sizes(self.sizes), point.split_with_sizes(self.sizes)
        return zip(self._oracles, slopes, parts, strict=True)


class Game:
    """A stage as the min player ``x`` and the max player ``y`` see it."""

    def __init__(self, stage: Stage, method: str) -> None:
        self.stage, self.calls_at_start = stage, stage.counts["ifo"]
        self.oracles = [
            LinearOracle(bounded_set(group.options, method), group.shape, stage.counts)
            for group in stage.space.groups
        ]
        self.players = Player(stage, self.oracles, False), Player(stage, self.oracles, True)
        self.x, self.y = self.players

    def split(self, z: Tensor) -> Pair:
        return Pair(self.x.part(z), self.y.part(z))

    def join(self, x: Tensor, y: Tensor) -> Tensor:
        parts: dict[int, Tensor] = {}
        for player, vector in zip(self.players, (x, y), strict=True):
            parts |= zip(player.groups, vector.split_with_sizes(player.sizes), strict=True)
        return torch.cat([parts[k] for k in sorted(parts)])

    def draw(self, count: int | None) -> Tensor | None:
        """So many rows, or ``None`` for all if those are no more."""
        rows = len(self.stage.rows)
        if count is None or count >= rows:
            return None
        return torch.randint(rows, (count,), generator=self.stage.generator, device="cpu")

    def slopes(self, x: Tensor, y: Tensor, rows: Tensor | None = None) -> Pair:
        """∇ₓf and −∇ᵧf, on drawn ``rows`` or on all."""
        return self.split(self.stage.operator(self.join(x, y), self.stage.rows if rows is None else rows))

    def set_rates(self, automatic: Callable[[], tuple[float, float]]) -> None:
        """Give each group its step size. ``automatic`` finds what "auto" stands for, for x and for y."""
        groups = self.stage.space.groups

        def by_group() -> list[float]:
            by_player = automatic()
            return [by_player[group.maximize] for group in groups]

        self.stage.step_sizes = step_sizes(groups, by_group)


def _joined(parts: list[Tensor], like: Tensor) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat([like[:0], *parts])
