"""Where in the stores a reservoir's rows lie.

The stores only grow, in order of arrival, and are now and then copied without the rows that have left. To all that
counts rows, a full reservoir is a window: ``first`` moves on by as many rows as leave, and those have negative
numbers during the next stage. Only in reading does a row's position stand for another, which is looked up here.
"""

import copy
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import torch

from torch_cminimax._history.numbering import Numbering
from torch_cminimax._history.reservoir import Lottery, Reservoir, tickets_of


class Places:
    """The rows that have a reservoir's places, and those that have just lost one.

    Attributes:
        first: The position that stands for place 0.
        end: From this position on, rows lie where they seem.
        order: The true position of each place's row. It is empty until the rows first outnumber the places.
        left: The true positions of the rows that left after the last stage.
        swaps: For each place that a new row then took, that row's number in that stage.
        classes: Of every row stored, if the reservoir has a ``by``.
    """

    def __init__(self, reservoir: Reservoir) -> None:
        self.reservoir = reservoir
        self.first = 0
        self.end = 0
        self.order = np.zeros(0, np.int64)
        self.left: Sequence[int] = []
        self.swaps: dict[int, int] = {}
        self.classes: list[int] = []
        self._changes: list[tuple[int, int, int]] = []  # ``first`` at the time, the place, and what it had.
        self._lottery: Lottery | None = None

    def replaced(self, **attributes: Any) -> "Places":
        """Other places, whose use leaves these as they are."""
        other = copy.copy(self)
        vars(other).update({"order": self.order.copy(), "_changes": [], "_lottery": None} | attributes)
        other.end = other.first + len(other.order) if len(other.order) else 0
        return other

    def give_out(self, first: int, stop: int, stored: int, numbering: Numbering, seed: int) -> None:
        """After a stage on the rows from ``first`` to ``stop``, let the rows beyond the last place draw for one."""
        size = self.reservoir.size
        left: Sequence[int] = range(first + size, stop)
        if not left:
            self.left = left
            self.swaps = {}
            return
        if (lottery := self._lottery) is None:
            order = np.concatenate([self.order, np.arange(first + len(self.order), stop)])
            self.order = order[:size]
            left = order[size:].tolist()
            lottery = self._lottery = Lottery(*self._entries(self.order, numbering, seed))
            lottery.enter(*self._entries(order[size:], numbering, seed))
        elif lottery.unsettled < len(left):
            lottery.enter(
                *self._entries(np.arange(first + size + lottery.unsettled, stored), numbering, seed)
            )
        self.swaps = lottery.settle(len(left))
        self.left = self._swapped(list(left), first) if self.swaps else left
        self.first = stop - size
        self.end = stop

    def _swapped(self, left: list[int], first: int) -> list[int]:
        size = len(self.order)
        for place, row in self.swaps.items():
            loser = self.order.item(place)
            self._changes.append((first, place, loser))
            self.order[place] = left[row - size]
            left[row - size] = loser
        return left

    def _entries(
        self, positions: np.ndarray, numbering: Numbering, seed: int
    ) -> tuple[list[int], Iterable[int]]:
        classes = map(self.classes.__getitem__, positions.tolist()) if self.classes else repeat(0)
        return tickets_of(numbering.numbers(positions), seed), classes

    def restorer(self) -> Callable[[], None]:
        """A function that takes back all that is given out from now on."""
        before = dict(vars(self))
        changes = len(self._changes)

        def restore() -> None:
            vars(self).update(before, _lottery=None)
            for _, place, position in reversed(self._changes[changes:]):
                self.order[place : place + 1] = position  # There may have been fewer places.
            del self._changes[changes:]

        return restore

    def as_in_last_stage(self) -> tuple["Places", np.ndarray]:
        """The rows in the order that the last stage had them, and which of those have left."""
        size = len(self.order)
        order = np.concatenate([self.order, np.array(self.left, np.int64)])
        numbers = np.arange(len(order))
        places = list(self.swaps)
        rows = list(self.swaps.values())
        numbers[places + rows] = rows + places
        before = self.replaced(order=order[numbers], first=self.first - len(self.left), left=[], swaps={})
        return before, np.sort(numbers[size:])

    def without(self, positions: np.ndarray) -> tuple["Places", np.ndarray]:
        """For stores that keep no other rows before ``end``, nor these. Also gives the true positions that they keep.

        No rows may be among ``left`` if any are named.
        """
        order = np.delete(self.order, positions[positions < self.end] - self.first)
        kept = np.sort(np.concatenate([order, np.array(self.left, np.int64)]))
        other = self.replaced(
            order=kept.searchsorted(order),
            left=kept.searchsorted(self.left).tolist(),
            first=len(self.left),
            _lottery=self._lottery if not len(positions) else None,
        )
        return other, kept

    # Reading.

    def lookup(self, positions: np.ndarray) -> np.ndarray:
        """The true positions."""
        rows = positions - self.first
        true = np.where(rows < len(self.order), self.order.take(rows, mode="clip"), positions)
        if self.left and (is_left := rows < 0).any():
            true[is_left] = np.array(self.left)[rows[is_left]]
        return true

    def lookup_stretch(self, positions: range) -> np.ndarray:
        """The same, and sooner, for consecutive ones."""
        start = positions.start - self.first
        stop = positions.stop - self.first
        if stop <= 0:
            return np.array(self.left[start : stop or None], np.int64)
        if start < 0:
            return self.lookup(np.arange(positions.start, positions.stop))
        later = np.arange(max(positions.start, self.end), positions.stop)
        return np.concatenate([self.order[start:stop], later])

    def lookup_in_past(self, rows: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """The true positions of rows of recent stages, each of which is known by its ``first``. Those ascend."""
        if not len(self.order):
            return rows + firsts
        true = self.order.take(rows, mode="clip")
        new = np.flatnonzero(rows >= len(self.order))
        true[new] = rows[new] + firsts[new]
        if later := self._changes[bisect_left(self._changes, (firsts.item(0),)) :]:
            times, places, losers = np.array(sorted(later, key=lambda change: change[1])).T
            settled_at = np.zeros(len(self.order) + 1, np.int64)
            np.maximum.at(settled_at, places, times + 1)
            early = np.flatnonzero(firsts < settled_at.take(rows, mode="clip"))
            span = self.first + 1  # Above all times, so that these keys sort by place and then by time.
            true[early] = losers[(places * span + times).searchsorted(rows[early] * span + firsts[early])]
        return true

    # Checkpoints.

    def state(self, stored: int) -> dict[str, Any]:
        lists = {"order": self.order, "left": self.left, "classes": self.classes[:stored]}
        tensors = {
            name: torch.tensor(values, dtype=torch.int64, device="cpu") for name, values in lists.items()
        }
        return tensors | {"first": self.first, "swaps": dict(self.swaps)}

    @classmethod
    def from_state(cls, state: dict[str, Any], reservoir: Reservoir) -> "Places":
        return cls(reservoir).replaced(
            first=state["first"],
            order=state["order"].cpu().numpy().copy(),
            left=state["left"].tolist(),
            swaps=dict(state["swaps"]),
            classes=state["classes"].tolist(),
        )
