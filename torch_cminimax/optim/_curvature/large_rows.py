"""Rows whose numbers are far larger than the others'. Finding them costs no gradient calls.

Rows are remembered by their number plus ``stage.departed``, which a window does not change. A reservoir does, and
so all its rows are screened anew at each review.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_cminimax.optim._core import Memory, Stage
from torch_cminimax.optim._core.draws import Favoured
from torch_cminimax.optim._curvature.row_sizes import RowSizes

_LARGE = 4.0  # A large row has so many times the mean size.
_MOST_KEPT = 32
_TOLERATED = 0.5
"""Large rows may wait to be screened until they add this share to the mean square of the sizes."""


class _Sized(NamedTuple):
    size: float
    row: int


class Screening(Memory):
    first_screened: int = 0
    screened_rows: int = 0  # With the former, the rows that have been measured.
    total_size: float = 0.0  # The sum of their sizes.
    largest_rows: Sequence[_Sized] = ()  # The largest among them, the largest first.
    held_then: int = 0  # The rows held at the last screening.
    watched_rows: int = 0  # The rows after them, up to this one, have only been looked at.
    alarm: float = 0.0  # Over the large ones of those, the sum of (size / mean size)², each rounded up.

    @property
    def mean_size(self) -> float:
        return self.total_size / max(1, self.screened_rows - self.first_screened)


def screen(stage: Stage) -> list[int]:
    """The large rows among those not screened yet, the largest first."""
    memory = Screening(stage.memory)
    departed = stage.departed
    end = stage.departed + len(stage.rows)
    start = max(memory.screened_rows, departed)
    is_first = memory.screened_rows == memory.first_screened
    sizes = stage.helper(RowSizes).since(stage, start - departed)[: end - start]
    most_kept = _MOST_KEPT
    find_emphasis = stage.objective.emphasis
    if find_emphasis and (emphasis := find_emphasis(range(start - departed, end - departed))) is not None:
        sizes = np.maximum(sizes, sizes.mean()) * emphasis
        most_kept += math.isqrt(len(stage.rows))  # So many can be heavy enough to be favoured.
    limit = _LARGE * (sizes.mean() if is_first else memory.mean_size)
    large = [_Sized(float(sizes[k]), start + k) for k in np.flatnonzero(sizes > limit).tolist()]
    memory.first_screened += start - memory.screened_rows
    memory.screened_rows = end
    memory.total_size = memory.total_size + float(sizes.sum())
    memory.held_then = len(stage.rows)
    memory.watched_rows = end
    memory.alarm = 0.0
    held = [known for known in memory.largest_rows if known.row >= departed]
    memory.largest_rows = sorted([*held, *large], reverse=True)[:most_kept]
    return [row for _, row in sorted(large, reverse=True)]


class Lookout:
    """Looks at the rows since the last screening, and at some that are stored for later stages.

    Attributes:
        small_until: No row that has yet to be counted is large, up to this one.
    """

    def __init__(self, stage: Stage) -> None:
        self._memory = Screening(stage.memory)
        self._sizes = stage.helper(RowSizes)
        self._usual = self._memory.mean_size
        self.small_until = self._memory.watched_rows

    def can_wait(self, stage: Stage) -> bool:
        """Whether the rows held can wait for the next screening."""
        memory = self._memory
        departed = stage.departed
        history = stage.history
        start = max(self.small_until, departed + max(history.shuffled, 0))
        memory.watched_rows = self.small_until = end = departed + len(stage.rows)
        if self._sizes.basis.unit is None and history.are_smaller(start - departed, _LARGE * self._usual):
            return True
        sizes = self._sizes.since(stage, start - departed)
        large = (sizes > _LARGE * self._usual).nonzero()[0]
        held = large[large < end - start]
        ahead = large[held.size :]
        self.small_until = start + (int(ahead[0]) if ahead.size else len(sizes))
        if not held.size:
            return True
        relative = sizes[held] / (self._usual or 1e-300)
        memory.alarm += float(np.ceil(np.square(relative.clip(max=1e9))).sum())
        return memory.alarm <= _TOLERATED * memory.held_then


def draw_others(stage: Stage, count: int) -> list[int]:
    """Up to ``count`` different rows, without the largest, one of which would speak for too many."""
    largest = {row for _, row in Screening(stage.memory).largest_rows}
    shuffled = torch.randperm(len(stage.rows), generator=stage.generator, device="cpu")
    drawn = (shuffled[: count + len(largest)] + stage.departed).tolist()
    return [row for row in drawn if row not in largest][:count] or drawn[:count]


def favoured(stage: Stage, steep: dict[int, float]) -> list[Favoured]:
    """The few rows that would dominate the variance, to be drawn by their size in up to half of the steps.

    A row in ``steep`` counts as at least so many times the usual size.
    """
    memory = Screening(stage.memory)
    rows = len(stage.rows)
    sizes = {row: size for size, row in memory.largest_rows}
    others = max(1, memory.screened_rows - memory.first_screened - len(sizes))
    usual = (memory.total_size - sum(sizes.values())) / others
    for row, times in steep.items():
        sizes[row] = max(sizes.get(row, 0.0), times * usual)
    heavy = sorted((row, size) for row, size in sizes.items() if size > usual * math.sqrt(rows))[: rows - 1]
    scale = max(usual * (rows - len(sizes)) + sum(sizes.values()), 2 * sum(size for _, size in heavy))
    return [Favoured(row - stage.departed + stage.origin, size / scale) for row, size in heavy]
