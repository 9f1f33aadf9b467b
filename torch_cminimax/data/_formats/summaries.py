"""Whether the numbers of a row are the sums, the means or the like of other rows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from torch_cminimax.data._cells.numerals import is_numeric, number_readings, shows_decimal_commas
from torch_cminimax.data._limits import MAX_MAGNITUDE
from torch_cminimax.data._raw import RawTable

_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "count": len,
    "std": lambda terms: np.std(terms, ddof=1),
}
_MOST_COLUMNS = 8
_SAMPLE = 20
_MANY_TERMS = 10


class Summaries:
    """Does the arithmetic on a table whose notation is still open, in a few of its columns."""

    def __init__(self, table: RawTable) -> None:
        self._table = table
        self._amounts: dict[str, np.ndarray] = {}
        self._are_numbers: dict[str, bool] = {}

    def holds_numbers(self, name: str) -> bool:
        if name not in self._are_numbers:
            rows = np.unique(np.linspace(0, len(self._table) - 1, _SAMPLE, dtype=int))
            sample = self._table.cells[name][rows]
            spelled, cells = sample.spelled_part()
            texts = [text for text in cells.texts[cells.codes] if text]
            numbers = len(rows) - len(spelled) + sum(map(is_numeric, texts))
            self._are_numbers[name] = 2 * numbers > len(rows) - len(spelled) + len(texts)
        return self._are_numbers[name]

    def agree(self, row: int, others: np.ndarray, statistic: str, *, share: float, least: int = 1) -> bool:
        """Whether this ``share`` of the row's numbers agrees with the statistic, and more than chance would."""
        votes = []
        is_telling = statistic == "mean"
        for cell, terms in self._cells_and_terms(row, others):
            if (terms == cell).all():  # Such as the year that a subtotal is for.
                continue
            agrees = bool(np.count_nonzero(terms) > 1) and _is_near(
                cell, float(_STATISTICS[statistic](terms))
            )
            is_telling |= agrees and statistic == "sum" and _is_striking(cell, terms)
            votes.append(agrees)
        return sum(votes) >= max(least if is_telling else 2, share * len(votes))

    def are_sums_beyond_chance(self, row: int, others: np.ndarray) -> bool:
        """For a row without a label: all its numbers are sums, of many rows or in several columns."""
        striking = []
        for cell, terms in self._cells_and_terms(row, others):
            if not _is_near(cell, terms.sum()) and not (terms == cell).all():
                return False
            if np.count_nonzero(terms) > 2 and (terms != cell).any() and _is_striking(cell, terms):
                is_proof = len(terms) >= _MANY_TERMS and abs(cell) > np.abs(terms).max()
                striking.append(is_proof and abs(cell - terms.sum()) < 0.5)
        return len(striking) > 1 or any(striking)

    def dwarfs(self, row: int, others: np.ndarray) -> bool:
        """Whether it is on the scale of the sums, as when a filter has hidden some of the rows."""
        votes = [
            abs(cell) > 3 * np.abs(terms).max() and abs(cell - terms.sum()) < 2 * abs(terms.sum())
            for cell, terms in self._cells_and_terms(row, others)
        ]
        return 2 * sum(votes) > len(votes)

    def repeats(self, row: int, others: np.ndarray) -> bool:
        """Whether it has no number that the other rows do not all have."""
        return all((terms == cell).all() for cell, terms in self._cells_and_terms(row, others))

    def _cells_and_terms(self, row: int, others: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        names = (name for name in self._table.cells if name not in self._table.defaults.drop)
        filled = (name for name in names if self.holds_numbers(name) and self._has_number(name, row))
        for amounts in map(self._in_numbers, islice(filled, _MOST_COLUMNS)):
            terms = amounts[others]
            if len(terms := terms[np.abs(terms) <= MAX_MAGNITUDE]):
                yield float(amounts[row]), terms

    def _has_number(self, name: str, row: int) -> bool:
        if name in self._amounts:
            return not np.isnan(self._amounts[name][row])
        spelled, cells = self._table.cells[name][np.array([row])].spelled_part()
        return not len(spelled) or is_numeric(cells.texts[cells.codes[0]])

    def _in_numbers(self, name: str) -> np.ndarray:
        if name not in self._amounts:
            column = self._table.cells[name]
            rows, cells = column.spelled_part()
            values = cells.values.copy()
            for code, ways in cells.parsed(number_readings).items():
                values[code] = float(ways.get(self._mark) or next(iter(ways.values())))
            self._amounts[name] = column.numbers
            self._amounts[name][rows] = values[cells.codes]
        return self._amounts[name]

    @cached_property
    def _mark(self) -> str:
        return self._table.options.decimal or ".,"[any(map(shows_decimal_commas, self._table.cells.values()))]


def _is_striking(cell: float, terms: np.ndarray) -> bool:
    """Small whole numbers are often the sum of others by chance."""
    return bool(abs(cell) > np.abs(terms).max() or not cell.is_integer())


def _is_near(cell: float, exact: float) -> bool:
    """Allowing for a cell that is rounded, and for terms that were rounded after it was worked out."""
    decimals = len(np.format_float_positional(cell).partition(".")[2])
    rounding = 0.5 * 10.0**-decimals if decimals else min(0.5, 0.02 * abs(cell))
    return abs(cell - exact) <= rounding + 1e-3 * abs(exact) + 1e-9
