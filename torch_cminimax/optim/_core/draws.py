"""Rows for the steps of many stages at once, which are those that each stage would have drawn by itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Argument, Drawn
from torch_cminimax._engine.space import Space

MOST_BLOCK_STEPS = 1 << 16
_MOST_BLOCK_DRAWS = 1 << 22
_CHANCES = 1 << 24
_LEAST_WIDE_BOUND = 1 << 28  # From here on, torch.randint may take two words for a draw.


class Favoured(NamedTuple):
    row: int  # With the stage's origin added.
    chance: float


def most_steps(batch_size: int) -> int:
    """Draws and schedules are made a block of steps at a time."""
    return min(MOST_BLOCK_STEPS, max(1, _MOST_BLOCK_DRAWS // batch_size))


class Draws(Drawn):
    """Rows that are drawn when the steps run, uniformly unless some are ``favoured``.

    With a sequence of those, even an empty one, a step also gets the ``weight`` that makes its rows unbiased.
    """

    def __init__(
        self,
        generator: torch.Generator,
        rows: range,
        origin: int,
        batch_size: int,
        favoured: Sequence[Favoured] | None,
    ) -> None:
        self.generator = generator
        self.rows = rows
        self.origin = origin
        self.batch_size = batch_size
        self.favoured = favoured

    @property
    def values(self) -> object:  # type: ignore[override]
        return self.block

    def block(self, start: int, stop: int) -> Tensor:
        return self.sample(self.stretch(stop - start), self.origin)[0]

    def stretch(self, steps: int) -> list[int]:
        """The first row to draw from, with the stage's origin added, the number of rows, and the steps."""
        return [self.origin + self.rows.start, len(self.rows), steps]

    def arguments(self, name: str, steps: int, space: Space) -> dict[str, Argument]:
        rows, weights = self.sample(self.stretch(steps), self.origin)
        arguments = {name: Argument("rows", rows, per_step=True)}
        if self.favoured is not None:
            if weights is None:
                weights = torch.ones(rows.shape[0], dtype=space.dtype, device="cpu")
            arguments["weight"] = Argument("tensor", space.placed(weights), per_step=True)
        return arguments

    def examples(self, name: str, space: Space) -> dict[str, Argument]:
        """Arguments to trace a step with, for which the optimizer's generator is not used."""
        alike = Draws(torch.Generator(), self.rows, 0, self.batch_size, None if self.favoured is None else ())
        return alike.arguments(name, 1, space)

    def sample(self, stretches: list[int], origin: int) -> tuple[Tensor, Tensor | None]:
        """Over all stretches, each step's rows, counted from ``origin``, and its weight unless all are 1."""
        if 0 in stretches[1::3]:
            raise ValueError(
                "There are no rows to draw from. A stage may have no new rows, and the first no old ones."
            )
        if len(stretches) == 3 and not self.favoured:
            first, count, steps = stretches
            low = first - origin
            shape = steps, self.batch_size
            return torch.randint(low, low + count, shape, generator=self.generator, device="cpu"), None
        firsts, counts, repeats = np.fromiter(stretches, np.int64, len(stretches)).reshape(-1, 3).T
        if not self.favoured:
            draws = repeats * self.batch_size
            drawn = (firsts - origin).repeat(draws) + _below(self.generator, counts, draws)
            return torch.from_numpy(drawn.reshape(-1, self.batch_size)), None
        by_step = firsts.repeat(repeats)[:, None], counts.repeat(repeats)[:, None]
        drawn, weights = self._favouring(self.favoured, *by_step)
        return torch.from_numpy(drawn - origin), torch.from_numpy(weights)

    def _favouring(
        self, favoured: Sequence[Favoured], firsts: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step reads one of the favoured rows, or else others uniformly."""
        rows, chances = map(np.array, zip(*favoured, strict=True))
        others = counts - len(rows)
        bounds = np.hstack([others, 0 * counts + _CHANCES]).ravel()
        draws = np.tile([self.batch_size, 1], len(counts))
        numbers = _below(self.generator, bounds, draws).reshape(len(counts), -1)
        uniform = firsts + numbers[:, :-1]
        uniform += np.searchsorted(rows - np.arange(len(rows)), uniform, side="right")
        choice = np.searchsorted(chances.cumsum() * _CHANCES, numbers[:, -1:], side="right")
        is_favoured = choice < len(rows)
        drawn = np.where(is_favoured, rows[choice.clip(max=len(rows) - 1)], uniform)
        weights = np.where(is_favoured, 1, others) / counts / np.append(chances, 1 - chances.sum())[choice]
        return drawn, weights[:, 0]


def _below(generator: torch.Generator, bounds: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """What ``torch.randint`` gives for each bound in turn, with so many draws of each."""
    if bounds.max(initial=0) < _LEAST_WIDE_BOUND:
        return _rests_of_words(generator, bounds.astype(np.uint32).repeat(draws))
    calls = zip(bounds.tolist(), draws.tolist(), strict=True)
    return np.concatenate(
        [torch.randint(b, (n,), generator=generator, device="cpu").numpy() for b, n in calls]
    )


def _rests_of_words(generator: torch.Generator, bounds: np.ndarray) -> np.ndarray:
    """For each bound, the rest of one 32-bit word of the generator."""
    pairs = torch.empty(bounds.size // 2, dtype=torch.int64, device="cpu").random_(
        -(2**63), None, generator=generator
    )
    words = np.empty(bounds.size, np.uint32)
    words[: 2 * len(pairs)] = pairs.numpy().astype(">i8").view(">u4")
    if bounds.size % 2:
        words[-1] = int(torch.randint(int(bounds[-1]), (), generator=generator, device="cpu"))
    return words % bounds
