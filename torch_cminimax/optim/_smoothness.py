"""Estimates of the rows' smoothness L, the Lipschitz constant of their operators.

Drawn rows stand for all, and are drawn again whenever the rows or the stages have doubled. A new row that is
far larger than the others is probed at once. So the cost grows as the logarithm of the stream.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torch_cminimax.optim import _large_rows
from torch_cminimax.optim._row_probe import CALLS_PER_PROBE, probe
from torch_cminimax.optim._stage import Stage

_FEWEST_ROWS, _MOST_ROWS = 8, 1024
_FOLLOWED_ROWS = 4
_WORK_PER_ROW = 500
"""One row is probed for every so many calls of the method's own."""
_NEVER = (0, 0, 0)
"""The rows, the stage and the calls at the last probe, before there was one."""

Sums = list[list[float]]
"""For each probed part of z, weighted sums over some rows of L, of L² and of L times its alignment."""


class Curvature(NamedTuple):
    """The mean and the root mean square of L over all rows, and how the operators point."""

    mean: float
    rms: float
    alignment: float
    """The cosine between a move and the operator's change: 1 in a bowl, and 0 where the players circle."""

    @property
    def safe(self) -> float:
        """E L² / E L. Steps on single uniform draws are stable in mean square below the size 2 / safe."""
        return self.rms * (self.rms / self.mean)

    def stable_step(self, steps: float) -> float:
        """A large size for variance-reduced steps, of which so many share a snapshot.

        Circling makes each step grow the error by lr²L², which must stay small over all of them.
        """
        return min(0.5, 0.25 * self.alignment + 0.5 / math.sqrt(steps)) / self.safe

    def quiet_step(self, steps: float, batch_size: int) -> float:
        """A size that weighs the progress of so many steps against the noise in the last, as in SGD."""
        return min(0.5 * math.sqrt(min(1.0, batch_size / steps)) / self.rms, 1 / self.safe)


def curvature(stage: Stage, z: Tensor, draws: int) -> Curvature:
    """The estimates for a stage whose steps draw so many rows.

    A rare class can hold nearly all the curvature. The more rows a method reads, the surer it is to meet that
    class, and the more probes it can afford.
    """
    *_, calls_then = stage.memory.get("probed_at", _NEVER)
    work = max(stage.counts["ifo"] - calls_then, len(stage.new) + 4 * draws)
    wanted = min(max(_FEWEST_ROWS, work // _WORK_PER_ROW), _MOST_ROWS)
    (found,) = _track(stage, z, [[1.0] * len(stage.space.groups)], wanted, math.inf)
    return found if found.mean else Curvature(1.0, 1.0, 1.0)  # A linear loss is stable at any step size.


def smoothness_by_player(stage: Stage, z: Tensor, most_calls: int) -> list[float]:
    """For each group, the mean L against moves of its player alone. Empty if that needs more calls."""
    sides = [group.maximize for group in stage.space.groups]
    players = sorted(set(sides))
    parts = [[float(side == player) for side in sides] for player in players]
    found = _track(stage, z, parts, _FEWEST_ROWS, most_calls)
    largest = max((part.mean for part in found), default=0.0) or 1.0
    return [found[players.index(side)].mean or largest for side in sides] if found else []


def steep_rows(stage: Stage) -> dict[int, float]:
    """The few rows that outweigh all others, each with its L as a multiple of a usual row's."""
    usual = stage.memory.get("usual_means", ())
    return {
        known["row"]: max(
            own[0] / (known["weight"] * mean[0] or math.inf)
            for own, mean in zip(known["sums"], usual, strict=True)
        )
        for known in stage.memory.get("steepest_rows", ())
    }


def _track(
    stage: Stage, z: Tensor, parts: list[list[float]], wanted: int, most_calls: float
) -> list[Curvature]:
    prober, memory = _Prober(stage, z, parts, most_calls), stage.memory
    _follow_large_rows(stage, prober)
    probed_rows, probed_stage, _ = memory.get("probed_at", _NEVER)
    if len(stage.rows) >= 2 * probed_rows or stage.number >= 2 * probed_stage:
        if prober.affordable < 1:
            return []
        _probe_usual_rows(stage, prober, int(min(wanted, max(1, prober.affordable / 2))))
        memory.setdefault("first_point", z)

    found = []
    for usual, large in zip(memory["usual_means"], memory.get("large_sums", prober.nothing), strict=True):
        mean, square, aligned = (a + b / len(stage.rows) for a, b in zip(usual, large, strict=True))
        found.append(Curvature(mean, math.sqrt(square), aligned / (mean or 1.0)))
    return found


class _Prober:
    """Probes rows, and counts down how many more the stage can afford."""

    def __init__(self, stage: Stage, z: Tensor, parts: list[list[float]], most_calls: float) -> None:
        self._stage, self._parts = stage, parts
        # A loss can be flat here and steep a step away, as a logistic loss is. It is seldom flat at the start.
        self._points = [z, stage.memory["first_point"]] if "first_point" in stage.memory else [z]
        self.affordable = most_calls / (CALLS_PER_PROBE * len(self._points) * len(parts))
        self.nothing: Sums = [[0.0] * 3] * len(parts)

    def __call__(self, row: int, weight: float, also_at: Tensor | None = None) -> Sums:
        """The row's terms, at the point where it is steepest."""
        points = self._points if also_at is None else [*self._points, also_at]
        self.affordable -= len(points) / len(self._points)
        found = [max(probe(self._stage, z, part, row) for z in points) for part in self._parts]
        return [[weight * slope * factor for factor in (1, slope, cosine)] for slope, cosine in found]


def _probe_usual_rows(stage: Stage, prober: _Prober, count: int) -> None:
    memory, drawn = stage.memory, _large_rows.draw_others(stage, count)
    fresh = _total([prober.nothing, *(prober(row, 1 / len(drawn)) for row in drawn)])
    # So few rows can all happen to be flat, so each may halve the estimate at most.
    least = 0.5 ** len(drawn)
    memory["usual_means"] = [
        new if new[0] >= least * old[0] else [least * old[0], least**2 * old[1], least * old[2]]
        for new, old in zip(fresh, memory.get("usual_means", prober.nothing), strict=True)
    ]
    memory["probed_at"] = len(stage.rows), stage.number, stage.counts["ifo"]


def _follow_large_rows(stage: Stage, prober: _Prober) -> None:
    """Probe the large rows that are new, and any that outweighs all usual ones again whenever their age has doubled.

    A row may be steep only until the model has fitted it, as under an exponential loss.
    """
    memory, now, large = stage.memory, stage.number, _large_rows.screen(stage)
    if not large and now < memory.get("steepest_due", math.inf):
        return
    rows = list(memory.get("steepest_rows", ()))
    for rank in (2**k for k in range(len(large).bit_length())):
        if prober.affordable >= 1:
            # The rows of rank 1, 2, 4, ... each stand for those up to the next.
            row, weight = large[rank - 1], float(min(rank, len(large) + 1 - rank))
            rows.append(
                {"row": row, "weight": weight, "since": now, "due": now + 2, "sums": prober(row, weight)}
            )
    for k, known in enumerate(rows):
        if known["due"] <= now and prober.affordable >= 2:
            # Steps also read the row at the snapshot, which may be older than the fit.
            sums = prober(known["row"], known["weight"], memory.get("snapshot"))
            rows[k] = known | {"due": 2 * now - known["since"], "sums": sums}

    def outweighs_usual_rows(known: dict[str, Any]) -> bool:
        pairs = zip(known["sums"], memory.get("usual_means", prober.nothing), strict=True)
        return any(own[1] > len(stage.rows) * usual[1] for own, usual in pairs)

    rows.sort(key=lambda known: sum(own[1] for own in known["sums"]), reverse=True)
    steepest = list(filter(outweighs_usual_rows, rows))[:_FOLLOWED_ROWS]
    others = [known for known in rows if known not in steepest]
    settled = _total([memory.get("settled_sums", prober.nothing), *(known["sums"] for known in others)])
    memory.update(
        steepest_rows=steepest,
        steepest_due=min((known["due"] for known in steepest), default=math.inf),
        settled_sums=settled,
        large_sums=_total([settled, *(known["sums"] for known in steepest)]),
    )


def _total(terms: list[Sums]) -> Sums:
    return [[sum(column) for column in zip(*part, strict=True)] for part in zip(*terms, strict=True)]
