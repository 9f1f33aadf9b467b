"""How large a column's numbers usually are, by which a later file in other units is told."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torch_cminimax.data._encoding.features import Number
from torch_cminimax.data._encoding.labels import Quantity
from torch_cminimax.data._errors import DataError, quoted

_SAMPLE = 2000
_SHARES = np.linspace(0, 1, 11)
_FEWEST_KNOWN = 20
FEWEST_JUDGED = 3
_OUTSIDE = 1.5
_OTHER_UNIT = 8.0
_OTHER_UNIT_WITHIN_RANGE = 20.0
_OTHER_UNIT_OF_TARGET = 50.0
"""A target may drift a long way, and a model is there to follow it."""
_CHANCE = 4.0
"""By chance, the logarithm of the median of n sizes strays by less than this times log(high / low) / √n."""


@dataclass(frozen=True)
class Magnitude:
    """The ``deciles`` of the sizes of a column's numbers that are not 0, and their median in the ``latest`` file.

    A column that ``rises`` has always come sorted, as a counter or a clock does, and may go on to any size.
    """

    column: str
    rows: int
    deciles: list[float]
    latest: float
    rises: bool

    @classmethod
    def of(cls, column: str, numbers: np.ndarray) -> Self:
        sample = _sample(numbers)
        sizes = np.sort(np.abs(sample)) if len(sample) else np.ones(1)
        deciles = sizes[np.rint(_SHARES * (len(sizes) - 1)).astype(int)].tolist()
        return cls(column, len(sample), deciles, deciles[5], rises=bool((sample[1:] >= sample[:-1]).all()))

    @property
    def middle(self) -> float:
        return self.deciles[5]

    def joined(self, later: Self) -> Self:
        if not (self.rows and later.rows):
            return self if self.rows else later
        rows = self.rows + later.rows
        points = np.log(sorted([*self.deciles, *later.deciles]))
        below = sum(each.rows * np.interp(points, np.log(each.deciles), _SHARES) for each in (self, later))
        deciles = np.exp(np.interp(_SHARES * rows, below, points)).tolist()
        latest = later.middle if later.rows >= FEWEST_JUDGED else self.latest
        return replace(self, rows=rows, deciles=deciles, latest=latest, rises=self.rises and later.rises)

    def excludes(self, later: Self, numbers: np.ndarray, factor: float) -> bool:
        """Whether the later numbers are of an unusual size, and off by this factor and more than chance explains."""
        least, low, *_, high, most = self.deciles
        rows = later.rows
        distinct = len(np.unique(_sample(numbers)))
        # A few values, as on the first days of a month, say no more for being repeated.
        if least <= later.middle <= most:
            rows = distinct
            factor = max(factor, _OTHER_UNIT_WITHIN_RANGE)
        elif distinct < FEWEST_JUDGED:
            factor = _OTHER_UNIT_OF_TARGET
        if (
            self.rows < _FEWEST_KNOWN
            or rows < FEWEST_JUDGED
            or math.isclose(low, high)
            or self._is_like(later)
        ):
            return False
        by_chance = _CHANCE * _distance(high, low) / math.sqrt(rows)
        return _distance(later.middle, self.middle) > max(math.log(factor), by_chance)

    def _is_like(self, later: Self) -> bool:
        """Either's median is a usual size for the other, or the later numbers go on from the last."""
        is_usual = self._is_usual(later.middle) or later._is_usual(self.middle)
        return (
            is_usual
            or _distance(later.middle, self.latest) < math.log(_OUTSIDE)
            or (self.rises and later.rises)
        )

    def _is_usual(self, size: float) -> bool:
        return self.deciles[1] / _OUTSIDE <= size <= self.deciles[-2] * _OUTSIDE


def in_same_units(
    known: list[Magnitude],
    columns: Iterable[tuple[Number | Quantity, np.ndarray]],
    source: str,
    remedy: str | None,
) -> list[Magnitude]:
    """The magnitudes with these columns' numbers. Other units are refused with the ``remedy``, unless that is None."""
    magnitudes = {magnitude.column: magnitude for magnitude in known}
    strays = []
    for part, numbers in columns:
        here = Magnitude.of(part.column, numbers)
        before = magnitudes.get(part.column)
        if _strays(part, numbers, before, here):
            usual = before.middle if before else math.hypot(part.mean, part.scale)
            strays.append(
                f"{quoted(part.column)} is usually about {here.middle:.4g} in size, and was {usual:.4g}"
            )
        magnitudes[part.column] = before.joined(here) if before else here
    if strays and remedy is not None:
        raise DataError(
            f"{source} seems to be in other units than the rows before it, which would ruin the model: "
            f"{'; '.join(strays[:8])}. Convert the numbers, or if they are right, {remedy}."
        )
    return list(magnitudes.values())


def _strays(part: Number | Quantity, numbers: np.ndarray, before: Magnitude | None, here: Magnitude) -> bool:
    is_far = isinstance(part, Number) and part.scale != 1 and part.is_far_from(numbers)
    factor = _OTHER_UNIT if isinstance(part, Number) else _OTHER_UNIT_OF_TARGET
    if before is not None:
        return before.excludes(here, numbers, 1.0 if is_far else factor)
    # Releases up to 0.2.0 kept only the mean and the deviation.
    if part.scale == 1 or here.rises or here.rows < FEWEST_JUDGED:
        return False
    size = math.sqrt(np.nanmean(np.square(numbers)))
    is_varied = len(np.unique(_sample(numbers))) >= _FEWEST_KNOWN
    return is_far or (is_varied and _distance(size, math.hypot(part.mean, part.scale)) > math.log(factor))


def _sample(numbers: np.ndarray) -> np.ndarray:
    sample = numbers[:: len(numbers) // _SAMPLE + 1]
    return sample[np.isfinite(sample) & (sample != 0)]


def _distance(one: float, other: float) -> float:
    return abs(math.log(one) - math.log(other))
