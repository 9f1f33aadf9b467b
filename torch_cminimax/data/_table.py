"""The rows of a file as they were read, before any encoding."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from torch_cminimax.data._column import Column
from torch_cminimax.data._errors import DataError, counted, quoted, suggestion
from torch_cminimax.data._limits import MAX_MAGNITUDE


@dataclass(frozen=True)
class Defaults:
    """What a data set's columns are for, unless the user says otherwise."""

    target: str | None = None
    positive: str | None = None
    protected: str | None = None
    protected_group: str | None = None
    drop: tuple[str, ...] = ()
    drop_with_protected: tuple[str, ...] = ()


def fold(name: str) -> str:
    """What the spellings of one column name share: ``Hours per week`` and ``hours_per-week``."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Rows from ``read``: named columns and, for LIBSVM and ``.npz``, a matrix of numbered features.

    ``len(table)`` counts the rows. ``table[rows]`` selects them by a slice, indices or a mask.

    Attributes:
        source: The file or data set, as messages name it.
        notes: What the reader decided or left out, to be shown to the user.
    """

    # Underscores mark what is for this package alone; its readers and encoders share those members.
    source: str
    _cells: dict[str, Column]
    _lines: np.ndarray
    notes: tuple[str, ...] = ()
    # Column j holds feature number j, so a file's index base never shifts another file's features.
    _matrix: scipy.sparse.csr_array | None = None
    _first_feature: int = 1
    # An array states its width. A LIBSVM file only shows the highest feature that it uses.
    _exact_width: bool = False
    _has_header: bool = True
    _line_word: str = "line"
    _defaults: Defaults = field(default_factory=Defaults)

    @property
    def columns(self) -> list[str]:
        """The names of the columns, without the numbered features."""
        return list(self._cells)

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, rows: slice | Sequence[int] | Any) -> Self:
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return replace(
            self,
            _cells={name: column[chosen] for name, column in self._cells.items()},
            _lines=self._lines[chosen],
            _matrix=None if self._matrix is None else self._matrix[chosen],
        )

    def __repr__(self) -> str:
        width = counted(len(self._cells), "column")
        if self._matrix is not None:
            width = counted(len(self._features), "feature")
        return "\n  ".join([f"{self.source}: {counted(len(self), 'row')}, {width}", *self.notes])

    def cells(self, column: str | int) -> list[str]:
        """The text of one column, with "" for a missing cell."""
        found = self._column(self._find(column))
        return found.texts[found.codes].tolist()

    @property
    def _features(self) -> range:
        return range(0) if self._matrix is None else range(self._first_feature, self._matrix.shape[1])

    def _find(self, column: str | int, option: str = "") -> str:
        """The column or feature that the user means by a name in any case, or by a number."""
        wanted = str(column).strip()
        if wanted in self._cells:
            return wanted
        for name in self._cells:
            if fold(name) == fold(wanted):
                return name
        if wanted.isdecimal() and int(wanted) in self._features:
            return str(int(wanted))
        if wanted.isdecimal() and self._matrix is None and 1 <= int(wanted) <= len(self._cells):
            return self.columns[int(wanted) - 1]

        if self._matrix is not None:
            help_ = f"Its features are numbered {self._features.start} to {self._features.stop - 1}."
        elif self.columns[0] == "1" and not self._has_header:
            help_ = f"It has no header: give a number from 1 to {len(self._cells)}, or names with --columns."
        else:
            help_ = suggestion(wanted, self._cells)
        raise DataError(f"{self.source} has no column {quoted(wanted)}{option and f' for {option}'}. {help_}")

    def _column(self, name: str) -> Column:
        if name in self._cells:
            return self._cells[name]
        assert self._matrix is not None
        values = np.zeros(len(self))
        entries = np.flatnonzero(self._matrix.indices == int(name))
        values[self._rows_of(entries)] = self._matrix.data[entries]
        return Column.of(values)

    def _rows_of(self, entries: Any) -> Any:
        """The rows that hold these stored entries of the matrix."""
        assert self._matrix is not None
        return np.searchsorted(self._matrix.indptr, entries, side="right") - 1

    def _numbers(self, name: str, remedy: str) -> np.ndarray:
        """A column that must hold numbers, with NaN for its missing cells."""
        column = self._column(name)
        self._refuse(column.words, name, f"is not a number. {remedy}")
        self._refuse(np.abs(column.numbers) > MAX_MAGNITUDE, name, "is infinite or too large for float32.")
        return column.numbers

    def _refuse(self, bad: np.ndarray, name: str, reason: str) -> None:
        """Raise for the first cell of the column that ``bad`` marks, if any."""
        if bad.any():
            row = int(bad.argmax())
            cell = quoted(self._column(name).text(row))
            raise DataError(f"{self._where(row)}, column {quoted(name)}: {cell} {reason}")

    def _refuse_entry(self, bad: np.ndarray, reason: str) -> None:
        """Raise for the first stored entry of the matrix that ``bad`` marks, if any."""
        if self._matrix is not None and bad.any():
            entry = int(bad.argmax())
            where = f"{self._where(self._rows_of(entry))}, feature {self._matrix.indices[entry]}"
            raise DataError(f"{where}: {reason}")

    def _where(self, row: int) -> str:
        return f"{self.source}, {self._line_word} {self._lines[row]}"
