"""Which of the rows that ever came are still kept."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

Numbers = Any
"""A whole number, or a NumPy array of them."""

NONE = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Numbering:
    """Gives the positions 0, 1, ... to the ``earlier`` numbers, then to all from ``start`` on but for the ``gaps``.

    Both ascend. Only a reservoir keeps earlier numbers.
    """

    start: int = 0
    gaps: np.ndarray = field(default_factory=NONE.copy)
    earlier: np.ndarray = field(default_factory=NONE.copy)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"earlier": NONE} | state)  # Release 0.2.0 had none.

    @cached_property
    def as_window(self) -> "Numbering":
        """As if the earlier numbers were those just before ``start``."""
        return Numbering(self.start - len(self.earlier), self.gaps)

    def numbers(self, positions: Numbers) -> Numbers:
        earlier = len(self.earlier)
        numbers = positions + (self.start - earlier)
        if len(self.gaps):
            numbers += np.searchsorted(self.gaps - np.arange(len(self.gaps)), numbers, side="right")
        if not earlier or (type(positions) is int and positions >= earlier):
            return numbers
        return np.where(positions < earlier, self.earlier.take(positions, mode="clip"), numbers)

    def positions(self, numbers: Numbers) -> Numbers:
        """For a number that is not kept, that of the next one. Without earlier ones it is negative before ``start``."""
        positions = numbers - self.start - (np.searchsorted(self.gaps, numbers) if len(self.gaps) else 0)
        return (
            np.maximum(positions, 0) + self.earlier.searchsorted(numbers) if len(self.earlier) else positions
        )

    def among(self, numbers: np.ndarray) -> np.ndarray:
        """Those of the numbers that are kept."""
        return numbers[
            ((numbers >= self.start) & ~np.isin(numbers, self.gaps)) | np.isin(numbers, self.earlier)
        ]

    def without(self, oldest: int, positions: np.ndarray, spared: np.ndarray = NONE) -> "Numbering":
        """When so many of the first have gone, but for the ``spared``, and the later ones at ``positions`` too."""
        start = int(self.numbers(oldest - 1)) + 1 if oldest > len(self.earlier) else self.start
        gaps = np.union1d(self.gaps, self.numbers(positions))
        return Numbering(start, gaps[gaps >= start], self.numbers(spared))

    def of_rank(self, rank: int, ranks: int) -> "Numbering":
        """The same for one rank's share, in which the stream's number j is j // ranks."""
        gaps, earlier = (numbers[numbers % ranks == rank] // ranks for numbers in (self.gaps, self.earlier))
        return Numbering((self.start - rank + ranks - 1) // ranks, gaps, earlier)
