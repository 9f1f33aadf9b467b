"""How far a stage can go on into later ones, without coming back to the optimizer for a fresh start."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

if TYPE_CHECKING:
    from torch_cminimax.optim._core.stage import Stage


@dataclass
class Onward:
    """The stages that a stream offers."""

    size: int
    window: int | None
    predictions: Tensor | None
    """A table with a row for each of them."""
    refreshes: list[tuple[int, int]]
    """The number of each stage that refreshed, and the calls made by its end."""


class Horizon:
    """A stream's later rows are known, and set pauses. A live feed's are not, and must meet conditions.

    Attributes:
        sequel: Runs the stage that ``reopen`` makes of this one.
        conditions: What must hold in that stage, for ``sequel`` to do what a fresh start would.
    """

    def __init__(self, stage: "Stage", onward: Onward | None) -> None:
        self._stage, self._onward, self._history = stage, onward, stage.history
        goes_on = onward is not None and len(stage.new) == onward.size < len(stage.rows)
        self._last = stage.number + (stage.history.unrevealed // len(stage.new) if goes_on else 0)
        self._most_calls, self._refreshes = math.inf, stage.counts["refreshes"]
        self.predictions, self.window = (onward.predictions, onward.window) if onward else (None, None)
        self.sequel: Callable[[], Tensor] | None = None
        self.conditions: list[Callable[[], bool]] = []

    @property
    def ahead(self) -> range:
        """The rows of the stages that may still follow."""
        stage = self._stage
        return range(len(stage.rows), len(stage.rows) + (self._last - stage.number) * len(stage.new))

    def pause_before(
        self,
        *,
        row: float = math.inf,
        leaving: float = math.inf,
        number: float = math.inf,
        calls: float = math.inf,
    ) -> None:
        """Let no stage follow that has this row, lacks that one, has this number, or begins after so many calls."""
        stage = self._stage
        if self._last > stage.number:
            row = min(row, leaving + (self.window or math.inf), self.ahead.stop)
            with_row = stage.number + 1 + (row - len(stage.rows)) // len(stage.new)
            self._last = max(stage.number, int(min(with_row, number)) - 1)
            self._most_calls = min(self._most_calls, calls)

    def stand_alone(self) -> None:
        """Let no later stage share this one's plan."""
        self._last, self.conditions = self._stage.number, [lambda: False]

    def go_on(self) -> bool:
        """Make the stage the stream's next, if no pause comes before that."""
        onward, stage = self._onward, self._stage
        if onward is None or stage.number >= self._last or stage.counts["ifo"] >= self._most_calls:
            return False
        if stage.counts["refreshes"] != self._refreshes:
            self.note_refresh()
        self._history.reveal(onward.size, onward.window)
        self._move_on(onward.size)
        return True

    def reopen(self) -> bool:
        """Make a finished stage the next, if that has as many new rows and meets the conditions."""
        stage, history, size = self._stage, self._history, len(self._stage.new)
        observed = history.dropped + history.stop - stage.departed - len(stage.rows)
        if not 0 < observed == size < len(history):
            return False
        self._move_on(size)
        self._onward, self._last = None, stage.number
        return all(condition() for condition in self.conditions)

    def note_refresh(self) -> None:
        counts = self._stage.counts
        if self._onward is not None and counts["refreshes"] != self._refreshes:
            self._refreshes = counts["refreshes"]
            self._onward.refreshes.append((self._stage.number, counts["ifo"]))

    def close(self) -> None:
        """Let go of the stage and its plan now: they refer to each other, and may hold much memory."""
        vars(self).clear()

    def _move_on(self, size: int) -> None:
        stage, history = self._stage, self._history
        held, left = history.stop - history.first, history.dropped + history.first - stage.departed
        stage.rows, stage.old, stage.new = range(held), range(held - size), range(held - size, held)
        stage.left = range(-left, 0)
        stage.number += 1
        stage.departed += left
        stage.changes += size + left
