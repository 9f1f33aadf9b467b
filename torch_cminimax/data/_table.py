"""The rows of a file, as users of the package hold them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from torch_cminimax.data._cells.notation import Notation, Respelled
from torch_cminimax.data._errors import DataError, counted
from torch_cminimax.data._raw import RawTable


class Table:
    """Rows from ``read``: named columns and, for LIBSVM and ``.npz``, a matrix of numbered features.

    ``len(table)`` counts the rows. ``table[rows]`` selects them by a slice, indices or a mask.

    Attributes:
        source: The file or data set, as messages name it.
        columns: The names of the columns, without the numbered features.
        notes: What the reader decided or left out, to be shown to the user.
        gaps: Those of the notes that name lines among the rows which gave no row, such as empty ones.
    """

    def __init__(self, raw: RawTable) -> None:
        self._raw, self.source, self.columns = raw, raw.source, raw.columns
        self.notes, self.gaps = (*raw.notes, *raw.gaps), raw.gaps

    def __len__(self) -> int:
        return len(self._raw)

    def __getitem__(self, rows: slice | Sequence[int] | Any) -> Self:
        return type(self)(self._raw[rows])

    def __repr__(self) -> str:
        width = counted(len(self.columns), "column")
        if self._raw.matrix is not None:
            width = counted(len(self._raw.features), "feature")
        return "\n  ".join([f"{self.source}: {counted(len(self), 'row')}, {width}", *self.notes])

    def cells(self, column: str | int, *, as_written: bool = False) -> list[str]:
        """The text of one column, with "" for a missing cell and numbers as Python spells them.

        With ``as_written``, each cell is exactly what the file has.
        """
        name = self._raw.find(column)
        if as_written:
            found = self._raw.column(name)
            return found.written[found.codes].tolist()
        if refusal := self._plain.refusals.by_column.get(name):
            raise DataError(refusal)
        found = self._plain.table.column(name)
        return found.texts[found.codes].tolist()

    @cached_property
    def _plain(self) -> Respelled:
        return Notation.infer(self._raw, self.columns)


def unwrapped(table: Table) -> RawTable:
    return table._raw
