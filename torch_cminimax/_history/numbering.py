"""Which of the rows that ever came are still kept."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Numbers = Any
"""A whole number, or a NumPy array of them."""


@dataclass(frozen=True)
class Numbering:
    """Gives the positions 0, 1, ... to the numbers from ``start`` on, but for the ``gaps``, which ascend."""

    start: int = 0
    gaps: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    def numbers(self, positions: Numbers) -> Numbers:
        if not len(self.gaps):
            return positions + self.start
        kept_before_gaps = self.gaps - self.start - np.arange(len(self.gaps))
        return positions + self.start + np.searchsorted(kept_before_gaps, positions, side="right")

    def positions(self, numbers: Numbers) -> Numbers:
        """For a gap, that of the next number kept."""
        return numbers - self.start - (np.searchsorted(self.gaps, numbers) if len(self.gaps) else 0)

    def without(self, oldest: int, positions: np.ndarray) -> "Numbering":
        """When so many of the first have gone, and those at ``positions`` too."""
        start = int(self.numbers(oldest - 1)) + 1 if oldest else self.start
        gaps = np.union1d(self.gaps, self.numbers(positions))
        return Numbering(start, gaps[gaps >= start])

    def of_rank(self, rank: int, ranks: int) -> "Numbering":
        """The same for one rank's share, in which the stream's number j is j // ranks."""
        return Numbering(
            (self.start - rank + ranks - 1) // ranks, self.gaps[self.gaps % ranks == rank] // ranks
        )
