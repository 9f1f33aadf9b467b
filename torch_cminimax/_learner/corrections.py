"""Rows that are replaced or forgotten leave a learner, which then goes to the optimum of the others."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from torch_cminimax._engine.surveyed import Surveyed
from torch_cminimax._learner.extra_stages import settle
from torch_cminimax._learner.learner import Learner
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import drop_arrivals, history_of, start_afresh
from torch_cminimax.problems._grown import grown_part

Arrivals = Sequence[int] | np.ndarray


class NoRowLeftError(ValueError):
    def __str__(self) -> str:
        return (
            f"That would take away all {self.args[0]:,} rows held, and a model needs one. "
            "Delete the model itself, or start a new one."
        )


def make_way(learner: Learner, arrivals: Arrivals) -> None:
    """Before the rows that replace these, so that a window loses no others. One stays, if no other row would."""
    if history := history_of(learner.optimizer):
        held = history.arrivals_held()
        stays = np.isin(held, arrivals, invert=True)
        stays[held.argmin()] |= not stays.any()
        drop_arrivals(learner.optimizer, held[~stays])


def go_on_without(learner: Learner, arrivals: Arrivals, *, regrows: bool) -> None:
    """Leave the model as the other rows alone would make it. Unless it ``regrows``, trees and hidden units stay."""
    optimizer = learner.optimizer
    _drop(optimizer, arrivals)
    for part in learner.problem.modules():
        if isinstance(part, Surveyed) and part.is_studied:
            part.audited_at.zero_()  # It would wait for many more changes.
    if regrows and (grown := grown_part(learner.problem)) and grown.grown_at:
        learner.regrow()
    learner.forget_decisions()
    start_afresh(optimizer)
    settle(optimizer)


def purge(learner: Learner, arrivals: Arrivals, next_row: Mapping[str, Tensor] | None) -> None:
    """Drop these rows, and leave no file of a history on disk that had them. No checkpoint can then be loaded.

    If no row would stay, one keeps its number and takes the fields of ``next_row``, which is yet to be learned.
    """
    if not (history := history_of(learner.optimizer)):
        return
    if next_row and are_held(learner.optimizer, arrivals).all():
        make_way(learner, arrivals)
        history.rewrite(lambda _: list(learner.batch(next_row)))
        start_afresh(learner.optimizer)
    else:
        _drop(learner.optimizer, arrivals)
        history.rewrite(list)  # A file may go on with the rows of a stage that was taken back.
    history.shard.clear_up(saved_too=True)


def are_held(optimizer: ContinualOptimizer, arrivals: Arrivals) -> np.ndarray:
    """For each row held, whether it is one of these."""
    history = history_of(optimizer)
    return np.isin(history.arrivals_held() if history else [], arrivals)


def _drop(optimizer: ContinualOptimizer, arrivals: Arrivals) -> None:
    if are_held(optimizer, arrivals).all():
        raise NoRowLeftError(optimizer.held)
    drop_arrivals(optimizer, [arrival for arrival in arrivals if arrival < optimizer.samples])
