"""Rows that are forgotten or displaced leave the method's memory, and then the history."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine.objective import FullPrecision, LossFn
from torch_cminimax._history.numbering import NONE
from torch_cminimax.optim._core.run import Run
from torch_cminimax.optim._core.stage import Stage
from torch_cminimax.optim._driver.method import MethodHooks
from torch_cminimax.optim._driver.transaction import between_stages


def forget(run: Run, method: MethodHooks, rows: Any, saved_too: bool) -> None:
    require_no_variable_per_row(run.loss_fn, "forget")
    arrivals = _arrivals(rows, run.samples)
    if (history := run.history) is None or not len(arrivals):
        return
    if np.count_nonzero(history.rows_of(arrivals) >= 0) == len(history) > 0:
        raise ValueError(
            f"That would forget all {len(history):,} rows held, and the loss needs one. Observe other rows "
            "first, or build a new optimizer."
        )
    drop(run, method, arrivals)
    history.shard.clear_up(
        saved_too
    )  # Even a row that had already left may be in the last checkpoint's files.


def drop(run: Run, method: MethodHooks, arrivals: np.ndarray = NONE) -> None:
    """Take these rows, and any that lost their places, out of the method's memory, the history and the statistics."""
    history = run.history
    assert history is not None
    before = run.progress
    restore_history = history.restorer()
    shard = history.shard
    try:
        named = np.union1d(history.take_back_left(), history.rows_of(arrivals))
        finished = run.finished_rows
        named = named[named >= finished.start]
        leaving = named[named < finished.stop]
        if len(leaving):
            between_stages(
                run, method, partial(_drop_from_memory, method, leaving - finished.start, finished)
            )
        if len(named) or history.first + finished.start:
            history.drop(finished.start, named)
    except BaseException:
        if history.shard is shard:
            run.progress = before
            restore_history()
        raise
    if len(leaving) and run.finished_rows:
        objective = run.objective(method.groups)
        with history.holding(run.finished_rows), FullPrecision(objective.space.device), run.survey.watching():
            run.survey.count(objective, on_failure=lambda undo: None)


def _drop_from_memory(method: MethodHooks, leaving: np.ndarray, rows: range, stage: Stage, z: Tensor) -> None:
    stage.left = torch.from_numpy(leaving)
    stage.rows = stage.old = range(len(rows) - len(leaving))
    if stage.old:
        method.drop_rows(stage)
    else:
        stage.memory.clear()


def _arrivals(rows: Any, samples: int) -> np.ndarray:
    listed = rows.tolist() if hasattr(rows, "tolist") else rows
    numbers = list(listed) if isinstance(listed, Iterable) else [listed]
    for number in numbers:
        if isinstance(number, bool) or not hasattr(number, "__index__"):
            raise TypeError(
                f"forget takes rows' numbers, and got {number!r}. For a mask, give mask.nonzero()[:, 0]."
            )
        if not 0 <= number < samples:
            raise ValueError(
                f"There is no row {number}: {samples:,} rows have been seen, and they are numbered from 0 in order "
                "of arrival. Nothing was forgotten."
            )
    return np.unique(np.array([int(number) for number in numbers], np.int64))


def require_no_variable_per_row(loss_fn: LossFn, what: str) -> None:
    if "index" in getattr(problem := getattr(loss_fn, "__self__", None), "fields", ()):
        raise ValueError(
            f"{type(problem).__name__} has variables for each row, which would stay when the row has gone. "
            f"So it cannot be used with {what}; start a new run on the rows to keep."
        )
