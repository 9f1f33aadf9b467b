"""The snapshot of a variance-reduced method, and how its mean follows the rows."""

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Oracle
from torch_cminimax._tensors import uploaded
from torch_cminimax.optim._core.memory import State, saved_as, unsaved
from torch_cminimax.optim._core.stage import Stage
from torch_cminimax.optim._core.steps import over_rows_held

_CANCELLED = 1e-3


class Snapshot(State):
    """What a variance-reduced method keeps, so that a stage need not read all rows."""

    w: Tensor = saved_as("snapshot")
    g: Tensor = saved_as("mean")  # The rows' mean operator at w, in float64.
    counted: Tensor = unsaved()  # The rows that g is the mean of.

    @property
    def point(self) -> Tensor | None:
        """w, if there is one. A method from outside may keep it without g."""
        return getattr(self, "w", None)


def count_rows(stage: Stage, state: Snapshot, rows: int) -> None:
    """Say of how many rows g is the mean. The steps that change g then keep count."""
    state.counted = uploaded(float(rows), stage.space.wide_dtype, stage.space.device)


def let_rows_leave(stage: Stage, state: Snapshot) -> None:
    """Make g the mean over those of the last stage's rows that are still held."""
    if stage.old:
        stage.sweep(_leave_mean, state, stage.left)
    else:
        stage.apply(empty_mean, state)


def drop_from_snapshot(stage: Stage) -> None:
    if (state := Snapshot(stage.memory)).exists:
        before = state.g
        state.g = over_rows_held(stage, before, state.w)
        if not state.g.norm() >= _CANCELLED * before.norm():
            del state.g  # The rows were so large that what is left is mostly their rounding.


def joined(oracle: Oracle, state: Snapshot, mean: Tensor, rows: Tensor, count: int) -> Tensor:
    """A ``mean`` at w with so many more rows in it, which are counted."""
    others = state.counted
    state.counted = others + count
    kept = torch.where(others > 0, others / state.counted * mean, 0.0)  # A mean of no rows may even be NaN.
    return kept + count / state.counted * oracle(state.w, rows).to(mean.dtype)


def join_mean(oracle: Oracle, state: Snapshot, *, rows: Tensor, count: int) -> None:
    state.g = joined(oracle, state, state.g, rows, count)


def empty_mean(oracle: Oracle, state: Snapshot) -> None:
    state.counted = torch.zeros_like(state.counted)


def _leave_mean(oracle: Oracle, state: Snapshot, *, rows: Tensor, count: int) -> None:
    state.g = joined(oracle, state, state.g, rows, -count)
