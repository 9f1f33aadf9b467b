"""Matching a later file's columns to those of the training file."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._errors import DataError, counted, listing, nearest
from torch_cminimax.data._raw import RawTable, fold


@dataclass(frozen=True)
class Layout:
    """The training file's columns in order, and whether it named them itself."""

    columns: list[str]
    has_header: bool

    def starts_with_header(self, cells: Iterable[str]) -> bool:
        """Whether most of a later file's first row is the training file's names."""
        known = set(map(fold, self.columns))
        found = [fold(cell) in known for cell in cells if cell.strip()]
        return self.has_header and 2 * sum(found) > len(found)

    def align(self, table: RawTable, needed: list[str], target: str) -> tuple[RawTable, list[str]]:
        """Give a table's columns the names they had in training; also return those that are new.

        Columns are matched by name, or by position where either file has no header.
        """
        names = self._by_name(table)
        if not table.has_header or not (self.has_header or set(needed) <= set(names)):
            names = self._by_position(table, target)
        trained = set(self.columns)
        new = [name for name in names if name not in trained]
        cells = dict(zip(names, table.cells.values(), strict=True))
        if absent := [name for name in needed if name not in cells]:
            near = [found for name in absent for found in nearest(name, new)]
            if near or not table.omits_missing or len(absent) == len(needed):
                hint = f" Nearest: {listing(dict.fromkeys(near))}." if near else ""
                raise DataError(
                    f"{table.source} has no column {listing(absent, most=50)}, which training used.{hint}"
                )
            cells |= dict.fromkeys(absent, Column.of(np.full(len(table), "", dtype=object)))
        return replace(table, cells=cells), new

    def _by_name(self, table: RawTable) -> list[str]:
        exact = set(self.columns) & table.cells.keys()
        free = {fold(name): name for name in self.columns if name not in exact}
        return [name if name in exact else free.pop(fold(name), name) for name in table.columns]

    def _by_position(self, table: RawTable, target: str) -> list[str]:
        for names in (self.columns, [name for name in self.columns if name != target]):
            if len(names) == len(table.columns):
                return names
        raise DataError(
            f"{table.source} has {counted(len(table.columns), 'column')}, where training had "
            f"{len(self.columns)} with the target. To match them by name, give --columns."
        )
