"""How large a column's numbers usually are, by which a later file in other units is told."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

_SAMPLE = 2000
_FEWEST_KNOWN = 20
FEWEST_JUDGED = 3
_OUTSIDE = 1.5
_CHANCE = 4.0
"""By chance, the logarithm of the median of n sizes strays by less than this times log(high / low) / √n."""


@dataclass(frozen=True)
class Magnitude:
    """The sizes of a column's numbers that are not 0. In each file, most lay between ``low`` and ``high``.

    A column that ``rises`` has always come sorted, as a counter or a clock does, and may go on to any size.
    """

    column: str
    rows: int
    low: float
    middle: float
    high: float
    rises: bool

    @classmethod
    def of(cls, column: str, numbers: np.ndarray) -> Self:
        sample = numbers[:: len(numbers) // _SAMPLE + 1]
        sample = sample[np.isfinite(sample) & (sample != 0)]
        if not len(sample):
            return cls(column, 0, 1.0, 1.0, 1.0, rises=True)
        sizes = np.sort(np.abs(sample))
        low, middle, high = (float(sizes[int(share * len(sizes))]) for share in (0.1, 0.5, 0.9))
        return cls(column, len(sizes), low, middle, high, rises=bool((sample[1:] >= sample[:-1]).all()))

    def joined(self, later: Self) -> Self:
        if not (self.rows and later.rows):
            return self if self.rows else later
        rows = self.rows + later.rows
        return replace(
            self,
            rows=rows,
            low=min(self.low, later.low),
            middle=self.middle * (later.middle / self.middle) ** (later.rows / rows),
            high=max(self.high, later.high),
            rises=self.rises and later.rises,
        )

    def excludes(self, later: Self) -> bool:
        """Whether enough is known to tell that the later numbers are of a size that these never were."""
        can_tell = self.rows >= _FEWEST_KNOWN and later.rows >= FEWEST_JUDGED and self.low < self.high
        is_inside = self.low / _OUTSIDE <= later.middle <= self.high * _OUTSIDE
        return can_tell and not is_inside and not (self.rises and later.rises)

    def is_off_by(self, factor: float, later: Self) -> bool:
        by_chance = _CHANCE * math.log(self.high / self.low) / math.sqrt(later.rows)
        return abs(math.log(later.middle / self.middle)) > max(math.log(factor), by_chance)
