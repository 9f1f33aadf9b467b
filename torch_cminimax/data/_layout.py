"""Matching a later file's columns to those of the training file."""

from dataclasses import dataclass, replace

from torch_cminimax.data._errors import DataError, counted, listing, nearest
from torch_cminimax.data._table import Table, fold


@dataclass(frozen=True)
class Layout:
    """The training file's columns in order, and whether it named them itself."""

    columns: list[str]
    has_header: bool

    def align(self, table: Table, needed: list[str], target: str) -> tuple[Table, list[str]]:
        """Give a table's columns the names they had in training; also return those that are new.

        Columns are matched by name, or by position where either file has no header.
        """
        trained = {fold(name): name for name in self.columns}
        names = [trained.get(fold(name), name) for name in table.columns]
        if not table._has_header or not (self.has_header or set(needed) <= set(names)):
            names = self._by_position(table, target)
        new = [name for name in names if fold(name) not in trained]
        cells = dict(zip(names, table._cells.values(), strict=True))
        if absent := [name for name in needed if name not in cells]:
            near = nearest(absent[0], new)
            hint = f" Nearest: {listing(near)}." if near else ""
            raise DataError(f"{table.source} has no column {listing(absent)}, which training used.{hint}")
        return replace(table, _cells=cells), new

    def _by_position(self, table: Table, target: str) -> list[str]:
        for names in (self.columns, [name for name in self.columns if name != target]):
            if len(names) == len(table.columns):
                return names
        raise DataError(
            f"{table.source} has {counted(len(table.columns), 'column')}, where training had "
            f"{len(self.columns)} with the target. To match them by name, give --columns."
        )
