"""Counts of the decisions on all rows held, for which few rows are read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torch_cminimax._history import History
from torch_cminimax._learner.decisions.scores import HeldScores, LinearRows

_PASSES_READ = 8
"""A census costs a few passes, and so is renewed once so many passes' worth of rows have been read with its help."""
_SPREAD_ROWS = 8192
_PROBED_ROWS = 256
_MOST_BOUNDED = 1000
_SAFETY = 3
"""Beyond so many weights the true bound takes in most rows. A multiple of the largest move seen stands in for it."""
_LEAST_SQUARES = 4.0
"""Added to each column's sum of squares. As under the penalty, one that is hardly used is not free to move."""


def counted(cell: np.ndarray, weight: np.ndarray, scores: np.ndarray, groups: int) -> np.ndarray:
    """The rows, their weight, and the weight that gets a yes: each by group, the unknown one first, and by label."""
    sums = [np.bincount(cell, values, 2 * groups + 2) for values in (None, weight, weight * (scores > 0))]
    return np.array(sums, np.float64).reshape(3, -1, 2)


@dataclass(frozen=True)
class Spread:
    """The slopes' means and variances, in which a change of the weights has a length."""

    mean: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, blocks: Iterable[LinearRows], held: int) -> "Spread":
        rows = 0
        moments = np.zeros(1)
        for block in blocks:
            ones = np.ones(len(block.cell))
            rows += len(ones)
            moments = moments + np.array([block.sums(ones), block.squared().sums(ones)])
        mean, square = moments / rows
        return cls(mean, np.maximum(square - mean**2, 1e-9 * square) + _LEAST_SQUARES / held)

    def length(self, change: np.ndarray, shift_weight: float = 1.0) -> float:
        """The root of the scores' mean squared change, if the columns are not correlated."""
        return math.sqrt(self.variance @ change**2 + shift_weight * (self.mean @ change) ** 2)

    def movement(self, change: np.ndarray) -> float:
        """By Cauchy-Schwarz, no score moves further than this times its row's ``reach``."""
        return self.length(change, 1 / len(change))

    def reach(self, rows: LinearRows) -> np.ndarray:
        pull = self.mean / self.variance
        squares = rows.squared().times(1 / self.variance) - 2 * rows.times(pull) + self.mean @ pull
        return np.sqrt(squares + len(pull))


class Census:
    """One pass over the rows. Later weights can only have changed the decisions that were near the cut."""

    def __init__(self, model: HeldScores, weights: np.ndarray) -> None:
        history = model.history
        rows = np.arange(len(history))
        self.weights = weights
        self.spread = Spread.of(model.blocks(rows[:: 1 + len(rows) // _SPREAD_ROWS]), len(rows))
        parts = [(b.cell, b.weight, b.scores(weights), self.spread.reach(b)) for b in model.blocks(rows)]
        self._cell, self._weight, self._scores, reach = map(np.concatenate, zip(*parts, strict=True))
        self.counts = counted(self._cell, self._weight, self._scores, model.problem.groups)
        margins = abs(self._scores) / reach
        self._order = margins.argsort()
        self._margins = margins[self._order]
        self._arrivals = history.arrivals_held()
        self._departed = history.arrivals - len(history)

    def recount(self, model: HeldScores, weights: np.ndarray, read: float) -> tuple[np.ndarray, float] | None:
        """The counts now, and the rows ``read`` for all counts so far. None if a new census is the better way."""
        size = len(self._order)
        groups = model.problem.groups
        if weights.shape != self.weights.shape or groups + 1 != self.counts.shape[1]:
            return None
        shift, gone, new = self._turnover(model.history)
        movement = self._movement(model, weights - self.weights, new)
        unsure = self._order[: self._margins.searchsorted(movement, side="right")]
        unsure = unsure[np.isin(unsure, gone, invert=True)] if len(gone) else unsure
        rows = np.concatenate([unsure - shift, new])
        if read > _PASSES_READ * size or len(new) > size / 4 or len(rows) > size / 2 + _PROBED_ROWS:
            return None
        void = np.concatenate([unsure, gone])
        counts = self.counts - counted(self._cell[void], self._weight[void], self._scores[void], groups)
        for block in model.blocks(rows):
            counts += counted(block.cell, block.weight, block.scores(weights), groups)
        return counts * (counts[0] > 0), read + len(rows)

    def near(self, model: HeldScores, share: float) -> LinearRows:
        """The new rows, and of each cell those nearest the cut: this share, and a few times the root of its size."""
        shift, gone, new = self._turnover(model.history)
        sizes = self.counts[0].ravel()
        is_near = self._ranks < (share * sizes + 3 * np.sqrt(sizes) + 8)[self._cell]
        is_near[gone] = False
        return model.read(np.concatenate([np.flatnonzero(is_near) - shift, new]))

    @cached_property
    def _ranks(self) -> np.ndarray:
        order = abs(self._scores).argsort()
        order = order[self._cell[order].argsort(kind="stable")]
        cells = self._cell[order]
        ranks = np.empty(len(order), np.int32)
        ranks[order] = np.arange(len(order)) - cells.searchsorted(cells)
        return ranks

    def _movement(self, model: HeldScores, change: np.ndarray, new: np.ndarray) -> float:
        bound = self.spread.movement(change)
        if len(change) <= _MOST_BOUNDED:
            return bound
        held = len(model.history)
        probe = model.read(np.r_[new[-_PROBED_ROWS:], 0 : held : 1 + held // _PROBED_ROWS])
        return min(bound, _SAFETY * float((abs(probe.times(change)) / self.spread.reach(probe)).max()))

    def _turnover(self, history: History) -> tuple[int, np.ndarray, np.ndarray]:
        """How far a window has moved, the old numbers of the rows that have gone, and the numbers of the new ones."""
        size = len(self._order)
        if history.arrivals - len(history) == self._departed:
            return 0, np.arange(0), np.arange(size, len(history))
        arrivals = history.arrivals_held()
        shift = 0 if history.places else int(self._arrivals.searchsorted(arrivals[0]))
        common = min(size - shift, len(arrivals))
        replaced = np.flatnonzero(self._arrivals[shift : shift + common] != arrivals[:common])
        gone = np.concatenate([np.arange(shift), shift + replaced, np.arange(shift + common, size)])
        return shift, gone, np.concatenate([replaced, np.arange(common, len(arrivals))])
