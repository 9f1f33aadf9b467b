"""How columns become features: numbers, one-hot categories, and the numbered features of a matrix."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn.preprocessing import StandardScaler

from torch_cminimax.data._errors import DataError, counted, listing, quoted
from torch_cminimax.data._limits import MAX_CATEGORIES
from torch_cminimax.data._table import Table

_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d))([T ]\d.*)?")
_FEW_CATEGORIES = 20


class Block(NamedTuple):
    """Some features of all rows, and the rows with a missing cell or something not seen in training."""

    values: scipy.sparse.csr_array
    missing: np.ndarray | bool = False
    unseen: np.ndarray | bool = False


def moments(numbers: np.ndarray) -> tuple[float, float]:
    """The mean and the deviation of the cells that are there. A constant column keeps its scale."""
    scaler = StandardScaler().fit(numbers[:, None])
    return float(scaler.mean_[0]), float(scaler.scale_[0])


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

    def encode(self, table: Table) -> Block:
        numbers = table._numbers(self.column, "This column held numbers in training; see --missing.")
        missing = np.isnan(numbers)
        values = (np.where(missing, self.mean, numbers) - self.center) / self.scale
        return Block(scipy.sparse.csr_array(values[:, None]), missing)


@dataclass(frozen=True)
class OneHot:
    """A feature for each category, with "" for missing cells. An unseen category sets none of them."""

    column: str
    categories: list[str]

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={category or '?'}" for category in self.categories]

    def encode(self, table: Table) -> Block:
        column = table._column(self.column)
        positions = column.positions(self.categories)
        known = np.flatnonzero(positions >= 0)
        entries = (np.ones(len(known)), (known, positions[known]))
        values = scipy.sparse.csr_array(entries, shape=(len(table), len(self.categories)))
        return Block(values, column.missing, (positions < 0) & ~column.missing)


def fit_column(table: Table, name: str, *, scale: bool, categorical: bool) -> Number | OneHot:
    column = table._column(name)
    if column.mostly_numbers and not categorical:
        remedy = "Most of this column is numbers. Mend the cell, or see --missing, --categorical and --drop."
        mean, deviation = moments(table._numbers(name, remedy))
        return Number(name, mean, mean, deviation) if scale else Number(name, mean, 0.0, 1.0)

    categories, filled = column.categories(), int((~column.missing).sum())
    where, count = f"{table.source}, column {quoted(name)}", len(categories)
    if count > MAX_CATEGORIES:
        raise DataError(
            f"{where}: {count:,} categories, past the limit of {MAX_CATEGORIES:,}. Leave it out with --drop."
        )
    remedy = "Leave it out with --drop, or keep each value as a category with --categorical."
    if not categorical and categories and all(map(_DATE.fullmatch, categories)):
        raise DataError(f"{where} holds dates, such as {quoted(categories[0])}. {remedy}")
    if not categorical and count > max(_FEW_CATEGORIES, filled / 2):
        raise DataError(
            f"{where} looks like an ID or free text: {count:,} values in {filled:,} rows. {remedy}"
        )
    return OneHot(name, categories + [""] * (filled < len(table)))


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

    def standardized(self, table: Table, *, center: bool) -> Self:
        scaler = StandardScaler(with_mean=False).fit(self.encode(table).values)
        return replace(self, center=scaler.mean_.tolist() if center else None, scale=scaler.scale_.tolist())

    def encode(self, table: Table) -> Block:
        assert table._matrix is not None
        table._refuse_entry(table._matrix.indices < self.first, "the training file counts features from 1.")
        width, trained = len(table._features), self.last + 1 - self.first
        if table._exact_width and width != trained:
            raise DataError(
                f"{table.source} has {counted(width, 'feature')}, where training had {trained:,}."
            )
        entries = table._matrix.tocoo()
        beyond = entries.col > self.last
        unseen = np.zeros(len(table), dtype=bool)
        unseen[entries.row[beyond & (entries.data != 0)]] = True

        kept = ~beyond & ~np.isin(entries.col, self.removed)
        rows, numbers, data = entries.row[kept], entries.col[kept], entries.data[kept]
        positions = numbers - self.first - np.searchsorted(self.removed, numbers)
        if self.scale is not None:
            data = data / np.array(self.scale)[positions]
        values = scipy.sparse.csr_array((data, (rows, positions)), shape=(len(table), self.width))
        if self.center is not None:
            values = scipy.sparse.csr_array(values.toarray() - np.divide(self.center, self.scale or 1.0))
        return Block(values, unseen=unseen)


def describe(numbered: Numbered | None, columns: list[Number | OneHot]) -> str:
    kinds = []
    if numbered:
        treatment = "scaled" if numbered.scale else "as they are"
        kinds.append(f"numbered {numbered.first} to {numbered.last}, {treatment}")
    if numbers := [part for part in columns if isinstance(part, Number)]:
        treatment = (
            "standardized" if any(part.center or part.scale != 1 for part in numbers) else "as they are"
        )
        kinds.append(f"{counted(len(numbers), 'column')} of numbers, {treatment}")
    if one_hot := [part.column for part in columns if isinstance(part, OneHot)]:
        kinds.append(f"one-hot {listing(one_hot)}")
    return "; ".join(kinds)
