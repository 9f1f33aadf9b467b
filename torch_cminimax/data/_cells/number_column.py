"""A column of many different numbers, held without a string for each."""

from collections.abc import Callable, Collection
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from torch_cminimax.data._cells.column import Column


def unpacked(stored: np.ndarray, decimals: int | None) -> np.ndarray:
    """The float64 numbers that these are the nearest float32 to, among those with so many decimals."""
    numbers = stored.astype(np.float64)
    if decimals:
        numbers *= 10**decimals
        np.rint(numbers, out=numbers)
        numbers /= 10**decimals
    return numbers


class NumberColumn(Column):
    """Answers from its numbers where it can. ``codes``, ``written``, ``texts`` and ``values`` are made on demand.

    Args:
        stored: The number of each row, as ``unpacked`` takes it, and NaN for any other cell.
        decimals: Likewise.
        others: Those other cells, in order. Readers hand the column on only if all of them are missing.
        spell: Gives the same rows as a plain ``Column``.
        mark: The decimal mark that the cells show beyond doubt, or "" if the numbers do not depend on one.
    """

    def __init__(
        self,
        stored: np.ndarray,
        decimals: int | None,
        others: Column,
        spell: Callable[[], Column],
        mark: str = "",
    ) -> None:
        self.mark = mark
        self._stored = stored
        self._decimals = decimals
        self._others = others
        self._spell = spell
        # Rows are selected by index arrays that all columns share, so that no column is copied.
        self._of_file: np.ndarray | None = None
        self._selections: tuple[np.ndarray, ...] = ()
        vars(self)["_results"] = {}

    def __getattr__(self, name: str) -> Any:
        if name not in ("codes", "written", "texts", "values"):
            raise AttributeError(name)
        return getattr(self._chosen(self.parsed(_with_points)), name)

    def __getitem__(self, rows: np.ndarray) -> Self:
        chosen = copy(self)
        chosen._selections = (*self._selections, rows)
        for cached in ("counts", "mostly_numbers"):
            vars(chosen).pop(cached, None)
        return chosen

    def only(self, rows: np.ndarray) -> Self:
        rest = type(self)(self._stored, self._decimals, self._others, self._spell, self.mark)
        rest._of_file = self._taken(np.arange(len(self._stored)))[rows] if self._is_part else rows
        return rest

    def spelled(self) -> Column:
        return self._chosen(self.parsed(_as_read))

    def spelled_part(self) -> tuple[np.ndarray, Column]:
        rows = np.flatnonzero(self.missing)
        if len(rows) and self._is_part:
            return rows, self._others[self._taken(np.cumsum(np.isnan(self._stored)) - 1)[rows]]
        return rows, self._others[np.arange(len(rows))]

    def without_quotes(self, missing: Collection[str]) -> Self:
        return self

    def examples(self, rows: np.ndarray) -> list[str]:
        if not self.missing[rows].all():
            return super().examples(rows)
        missing, cells = self.spelled_part()
        return cells.examples(rows[missing])

    def count_categories(self, most: int, *, whole_file: bool = False) -> int:
        stored = self._taken(self._stored, whole_file=whole_file)
        return min(len(pd.unique(stored[~np.isnan(stored)] + 0)), most)

    @property
    def numbers(self) -> np.ndarray:
        return unpacked(self._taken(self._stored), self._decimals)

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self._taken(self._stored))

    @property
    def words(self) -> np.ndarray:
        return np.zeros_like(self.missing)

    @cached_property
    def mostly_numbers(self) -> bool:
        return not self.missing.all()

    @property
    def _is_part(self) -> bool:
        return self._of_file is not None or bool(self._selections)

    def _taken(self, by_row: np.ndarray, *, whole_file: bool = False) -> np.ndarray:
        selections = [] if self._of_file is None else [self._of_file]
        selections += [] if whole_file else self._selections
        if not selections:
            return by_row
        rows = selections.pop()
        while selections:  # From the last, which is the shortest.
            rows = selections.pop()[rows]
        return by_row[rows]

    def _chosen(self, whole: Column) -> Column:
        for rows in self._selections:
            whole = whole[rows]
        return whole


def _as_read(column: Any) -> Column:
    whole = column._spell()
    return whole if column._of_file is None else whole.only(column._of_file)


def _with_points(column: Any) -> Column:
    whole = column.parsed(_as_read)
    if column.mark != ",":
        return whole
    return whole.respelled({code: text.replace(",", ".") for code, text in enumerate(whole.texts)})
