"""Rows whose numbers are far larger than the others'. Finding them costs no gradient calls.

Rows are remembered by their number plus ``stage.departed``, which a window does not change.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_cminimax.optim._core import Memory, Stage
from torch_cminimax.optim._plans.draws import Favoured

_LARGE = 4.0  # A large row has so many times the mean size.
_MOST_KEPT = 32
_TOLERATED = 0.5
"""Large rows may wait to be screened until they add this share to the mean square of the sizes."""


class _Sized(NamedTuple):
    size: float
    """The sum of the squares of the row's floats, to which a linear model's curvature is proportional."""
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
    memory, departed, end = Screening(stage.memory), stage.departed, stage.departed + len(stage.rows)
    start = max(memory.screened_rows, departed)
    is_first = memory.screened_rows == memory.first_screened
    sizes = stage.sizes(range(start - departed, len(stage.rows)))
    limit = _LARGE * (sizes.mean() if is_first else memory.mean_size)
    large = [_Sized(float(sizes[k]), start + k) for k in np.flatnonzero(sizes > limit).tolist()]
    memory.first_screened += start - memory.screened_rows
    memory.screened_rows, memory.total_size = end, memory.total_size + float(sizes.sum())
    memory.held_then, memory.watched_rows, memory.alarm = len(stage.rows), end, 0.0
    held = [known for known in memory.largest_rows if known.row >= departed]
    memory.largest_rows = sorted([*held, *large], reverse=True)[:_MOST_KEPT]
    return [row for _, row in sorted(large, reverse=True)]


def can_wait(stage: Stage) -> bool:
    """Whether the rows since the last screening can wait for the next. Pauses a stream where they cannot."""
    memory, held = Screening(stage.memory), len(stage.rows)
    start, usual = max(memory.watched_rows - stage.departed, 0), memory.mean_size
    rows, memory.watched_rows = range(start, stage.horizon.ahead.stop), stage.departed + held
    if len(rows) == 1 and stage.history.is_smaller(start, _LARGE * usual):
        return True
    sizes = stage.sizes(rows)
    if not (large := (sizes > _LARGE * usual).nonzero()[0]).size:
        return True
    alarms = memory.alarm + np.ceil(np.square((sizes[large] / (usual or 1e-300)).clip(max=1e9))).cumsum()
    if seen := np.count_nonzero(start + large < held):
        memory.alarm = float(alarms[seen - 1])
    too_many = start + large[alarms > _TOLERATED * memory.held_then]
    if too_many.size:
        stage.horizon.pause_before(row=int(too_many[0]))
    return not too_many.size or too_many[0] >= held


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
    memory, rows = Screening(stage.memory), len(stage.rows)
    sizes = {row: size for size, row in memory.largest_rows}
    others = max(1, memory.screened_rows - memory.first_screened - len(sizes))
    usual = (memory.total_size - sum(sizes.values())) / others
    for row, times in steep.items():
        sizes[row] = max(sizes.get(row, 0.0), times * usual)
    heavy = sorted((row, size) for row, size in sizes.items() if size > usual * math.sqrt(rows))[: rows - 1]
    scale = max(usual * (rows - len(sizes)) + sum(sizes.values()), 2 * sum(size for _, size in heavy))
    return [Favoured(row, size / scale) for row, size in heavy]
