"""Rows for the steps of many stages at once, which are those that each stage would have drawn by itself."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MOST_BLOCK_STEPS = 1 << 16
_MOST_BLOCK_DRAWS = 1 << 22
_CHANCES = 1 << 24

Stretch = tuple[int, int, int]
"""The rows to draw from, how many rows left before the first of them, and the steps."""


class Favoured(NamedTuple):
    row: int  # Counted with the rows that have left.
    chance: float


def most_steps(batch_size: int) -> int:
    """Draws and schedules are made a block of steps at a time."""
    return min(MOST_BLOCK_STEPS, max(1, _MOST_BLOCK_DRAWS // batch_size))


class Draws:
    """Uniform draws."""

    def __init__(self, batch_size: int) -> None:
        self.batch_size, self.most_steps = batch_size, most_steps(batch_size)

    def __call__(
        self, generator: torch.Generator, stretches: list[Stretch]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Each step's rows, counted with those that have left, and any other inputs that go with them."""
        if len(stretches) == 1:
            ((count, first, steps),) = stretches
            return torch.randint(
                first, first + count, (steps, self.batch_size), generator=generator, device="cpu"
            ), {}
        rows, left = _by_step(stretches)
        return torch.from_numpy(left + _below(generator, rows.repeat(self.batch_size, 1))), {}


class WeightedDraws(Draws):
    """A step reads one of the ``favoured`` rows, or else others uniformly. Its "weight" makes it unbiased."""

    def __init__(self, batch_size: int, favoured: Sequence[Favoured], dtype: torch.dtype) -> None:
        super().__init__(batch_size)
        self._favoured, self._dtype = favoured, dtype

    def __call__(
        self, generator: torch.Generator, stretches: list[Stretch]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        if not self._favoured:
            drawn, _ = super().__call__(generator, stretches)
            return drawn, {"weight": torch.ones(drawn.shape[0], dtype=self._dtype, device="cpu")}
        (rows, left), count = _by_step(stretches), len(self._favoured)
        favoured, chances = map(np.array, zip(*self._favoured, strict=True))
        found = _below(generator, np.hstack([(rows - count).repeat(self.batch_size, 1), 0 * rows + _CHANCES]))
        others = left + found[:, :-1]
        others += np.searchsorted(favoured - np.arange(count), others, side="right")
        choice = np.searchsorted(chances.cumsum() * _CHANCES, found[:, -1:], side="right")
        drawn = np.where(choice < count, favoured[choice.clip(max=count - 1)], others)
        weight = (
            np.where(choice < count, 1, rows - count) / rows / np.append(chances, 1 - chances.sum())[choice]
        )
        return torch.from_numpy(drawn), {"weight": torch.from_numpy(weight[:, 0]).to(self._dtype)}


def _by_step(stretches: list[Stretch]) -> tuple[np.ndarray, np.ndarray]:
    rows, left, steps = np.fromiter(chain.from_iterable(stretches), np.int64).reshape(-1, 3).T
    return rows.repeat(steps)[:, None], left.repeat(steps)[:, None]


def _below(generator: torch.Generator, bounds: np.ndarray) -> np.ndarray:
    """What ``torch.randint`` gives for each bound in turn: the rest of one 32-bit word of the generator."""
    pairs = torch.empty(bounds.size // 2, dtype=torch.int64, device="cpu").random_(
        -(2**63), None, generator=generator
    )
    words = np.empty(bounds.size, np.uint32)
    words[: 2 * len(pairs)] = pairs.numpy().astype(">i8").view(">u4")
    if bounds.size % 2:
        words[-1] = int(torch.randint(bounds.flat[-1], (), generator=generator, device="cpu"))
    return (words.reshape(bounds.shape) % bounds.astype(np.uint32)).astype(np.int64)
