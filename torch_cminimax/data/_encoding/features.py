"""How columns become features: numbers, one-hot categories, and the numbered features of a matrix."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from torch_cminimax.data._errors import DataError, counted, listing, numbered
from torch_cminimax.data._raw import RawTable

_ROUNDING = 1e-13
_SAMPLE = 10_000
_FAR = 10
"""Deviations from the training mean at which most of a file's numbers are likely in another unit."""


class Findings(NamedTuple):
    """The rows with a missing cell, those with something not seen in training, and what to tell the user."""

    missing: np.ndarray | bool = False
    unseen: np.ndarray | bool = False
    note: str = ""


class Entries(NamedTuple):
    """The cells of a block that are not zero."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


Block = tuple[np.ndarray | Entries, Findings]
"""Some features of all rows."""


def moments(numbers: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float]:
    """The mean and the deviation of the cells that are there. A constant column keeps its scale."""
    if (missing := np.isnan(numbers)).any():
        numbers = numbers[~missing]
        weights = None if weights is None else weights[~missing]
    mean = float(np.average(numbers, weights=weights))
    deviation = float(np.average(np.square(numbers - mean), weights=weights)) ** 0.5
    return mean, deviation if deviation > _ROUNDING * abs(mean) else 1.0


@dataclass(frozen=True)
class Number:
    """A column of numbers, less ``center`` and divided by ``scale``. A missing cell counts as ``mean``."""

    column: str
    mean: float
    center: float
    scale: float

    @property
    def names(self) -> list[str]:
        return [self.column]

    def encode(self, table: RawTable) -> Block:
        numbers = table.numbers(self.column, "This column held numbers in training; see --missing.")
        missing = np.isnan(numbers)
        values = (numbers - self.center) / self.scale
        values[missing] = (self.mean - self.center) / self.scale
        note = ""
        if self.is_far_from(numbers):
            note = (
                f"{table.sample(self.column, np.abs(values) > _FAR)} is far from training's numbers (mean "
                f"{self.mean:.4g}, deviation {self.scale:.4g}). Has its unit changed?"
            )
        return values[:, None], Findings(missing, note=note)

    def is_far_from(self, numbers: np.ndarray) -> bool:
        """From most of them."""
        sample = numbers[:: len(numbers) // _SAMPLE + 1]
        far = np.count_nonzero(np.abs(sample - self.center) > _FAR * self.scale)
        return (self.center, self.scale) != (0, 1) and bool(2 * far > np.count_nonzero(~np.isnan(sample)))


@dataclass(frozen=True)
class OneHot:
    """A feature for each category, with "" for missing cells. An unseen category sets none of them."""

    column: str
    categories: list[str]

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={category or '?'}" for category in self.categories]

    def encode(self, table: RawTable) -> Block:
        column = table.column(self.column)
        positions = column.positions(self.categories)
        known = np.flatnonzero(positions >= 0)
        values = Entries(known, positions[known], np.ones(len(known)))
        unseen = (positions < 0) & ~column.missing
        note = unseen_note(table, self.column, unseen, self.categories, "counts as none of them")
        return values, Findings(column.missing, unseen, note)


def unseen_note(table: RawTable, column: str, unseen: np.ndarray, known: list[str], fate: str) -> str:
    if not unseen.any():
        return ""
    had = listing(filter(None, known), most=4) or "no values"
    return f"not seen in training: {table.sample(column, unseen)}. Training had {had}, and a new value {fate}"


@dataclass(frozen=True)
class Numbered:
    """The features numbered ``first`` to ``last``, less those ``removed``. Later numbers count as unseen."""

    first: int
    last: int
    removed: list[int]
    center: list[float] | None = None
    scale: list[float] | None = None

    @property
    def width(self) -> int:
        return self.last + 1 - self.first - len(self.removed)

    @property
    def names(self) -> list[str]:
        return [str(number) for number in range(self.first, self.last + 1) if number not in self.removed]

    def standardized(self, table: RawTable, weights: np.ndarray | None = None, *, center: bool) -> Self:
        # Not above, as they take a second to load.
        from scipy.sparse import csr_array
        from sklearn.preprocessing import StandardScaler

        rows, columns, values = self.encode(table)[0]
        matrix = csr_array((values, (rows, columns)), shape=(len(table), self.width))
        scaler = StandardScaler(with_mean=False).fit(matrix, sample_weight=weights)
        return replace(self, center=scaler.mean_.tolist() if center else None, scale=scaler.scale_.tolist())

    def encode(self, table: RawTable) -> Block:
        assert table.matrix is not None
        table.refuse_entry(table.matrix.indices < self.first, "the training file counts features from 1.")
        width, trained = len(table.features), self.last + 1 - self.first
        if table.exact_width and width != trained:
            raise DataError(
                f"{table.source} has {counted(width, 'feature')}, where training had {trained:,}."
            )
        entries = table.matrix.tocoo()
        beyond = entries.col > self.last
        unseen = np.zeros(len(table), dtype=bool)
        unseen[entries.row[beyond & (entries.data != 0)]] = True
        new = np.unique(entries.col[beyond & (entries.data != 0)]).tolist()
        where = f"{numbered('feature', new, most=5)} in {counted(int(unseen.sum()), 'row')}"
        note = f"not seen in training, and so not used: {where}" if new else ""

        kept = ~beyond & ~np.isin(entries.col, self.removed)
        rows, numbers, data = entries.row[kept], entries.col[kept], entries.data[kept]
        positions = numbers - self.first - np.searchsorted(self.removed, numbers)
        if self.scale is not None:
            data = data / np.array(self.scale)[positions]
        findings = Findings(unseen=unseen, note=note)
        if self.center is None:
            return Entries(rows, positions, data), findings
        values = np.zeros((len(table), self.width))
        values[rows, positions] = data
        return values - np.divide(self.center, self.scale or 1.0), findings
