"""The rows of a file as they were read, before any encoding."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from torch_cminimax.data._cells.column import Column, unquoted
from torch_cminimax.data._errors import DataError, counted, listing, numbered, quoted, suggestion
from torch_cminimax.data._limits import MAX_MAGNITUDE
from torch_cminimax.data._options import Options

if TYPE_CHECKING:
    import scipy.sparse


@dataclass(frozen=True)
class Defaults:
    """What a data set's columns are for, unless the user says otherwise."""

    target: str | None = None
    positive: str | None = None
    protected: str | None = None
    protected_group: str | None = None
    drop: tuple[str, ...] = ()
    drop_with_protected: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()


def fold(name: str) -> str:
    """What the spellings of one column name share: ``Hours per week`` and ``hours_per-week``."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", unquoted(name)).casefold()).strip()


def name_words(name: str) -> list[str]:
    """The words of a column's name: ``PassengerId`` has two."""
    return re.findall(
        r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=ID)(?=[A-Z][a-z])", " ", name).casefold()
    )


@dataclass(frozen=True, eq=False, repr=False)
class RawTable:
    """What the readers make and the encoders take: named columns, and perhaps a matrix of numbered features."""

    source: str
    cells: dict[str, Column]
    lines: np.ndarray
    notes: tuple[str, ...] = ()
    # Column j holds feature number j, so a file's index base never shifts another file's features.
    matrix: "scipy.sparse.csr_array | None" = None
    first_feature: int = 1
    # An array states its width. A LIBSVM file only shows the highest feature that it uses.
    exact_width: bool = False
    has_header: bool = True
    line_word: str = "line"
    defaults: Defaults = field(default_factory=Defaults)
    options: Options = field(default_factory=Options)
    # Whether the format itself says that its numbers have a decimal point.
    is_typed: bool = False
    # Whether the format leaves out missing cells, and so the name of a column that has no other.
    omits_missing: bool = False
    # A column that only counts the rows, and so does not tell one from another.
    row_counter: str | None = None
    # The notes on lines among the rows that gave no row.
    gaps: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The names of the columns, without the numbered features."""
        return list(self.cells)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Sequence[int] | Any) -> Self:
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return replace(
            self,
            cells={name: column[chosen] for name, column in self.cells.items()},
            lines=self.lines[chosen],
            matrix=None if self.matrix is None else self.matrix[chosen],
        )

    @property
    def features(self) -> range:
        return range(0) if self.matrix is None else range(self.first_feature, self.matrix.shape[1])

    def find(self, column: str | int, option: str = "") -> str:
        """The column or feature that the user means by a name in any case, or by a number."""
        wanted = str(column).strip()
        if wanted in self.cells:
            return wanted
        for name in self.cells:
            if fold(name) == fold(wanted):
                return name
        if wanted.isdecimal() and int(wanted) in self.features:
            return str(int(wanted))
        if wanted.isdecimal() and self.matrix is None and 1 <= int(wanted) <= len(self.cells):
            return self.columns[int(wanted) - 1]

        if self.matrix is not None:
            help_ = f"Its features are numbered {self.features.start} to {self.features.stop - 1}."
        elif self.columns[0] == "1" and not self.has_header:
            help_ = f"It has no header: give a number from 1 to {len(self.cells)}, or names with --columns."
        else:
            help_ = suggestion(wanted, self.cells)
        raise DataError(f"{self.source} has no column {quoted(wanted)}{option and f' for {option}'}. {help_}")

    def column(self, name: str) -> Column:
        if name in self.cells:
            return self.cells[name]
        assert self.matrix is not None
        values = np.zeros(len(self))
        entries = np.flatnonzero(self.matrix.indices == int(name))
        values[self.rows_of(entries)] = self.matrix.data[entries]
        return Column.of(values)

    def rows_of(self, entries: Any) -> Any:
        """The rows that hold these stored entries of the matrix."""
        assert self.matrix is not None
        return np.searchsorted(self.matrix.indptr, entries, side="right") - 1

    def numbers(self, name: str, remedy: str) -> np.ndarray:
        """A column that must hold numbers, with NaN for its missing cells."""
        column = self.column(name)
        self.refuse(column.words, name, f"is not a number. {remedy}")
        self.refuse(np.abs(column.numbers) > MAX_MAGNITUDE, name, "is infinite or too large for float32.")
        return column.numbers

    def refuse(self, bad: np.ndarray, name: str, reason: str) -> None:
        """Raise for the cells of the column that ``bad`` marks, if any."""
        if bad.any():
            first, *others = self.column(name).examples(bad)
            also = f" Likewise {listing(others)}." if others else ""
            raise DataError(
                f"{self.where(int(bad.argmax()))}, column {quoted(name)}: {quoted(first)} {reason}{also}"
            )

    def refuse_entry(self, bad: np.ndarray, reason: str) -> None:
        """Raise for the first stored entry of the matrix that ``bad`` marks, if any."""
        if self.matrix is not None and bad.any():
            entry = int(bad.argmax())
            where = f"{self.where(self.rows_of(entry))}, feature {self.matrix.indices[entry]}"
            raise DataError(f"{where}: {reason}")

    def where(self, row: int) -> str:
        return f"{self.source}, {self.line_word} {self.lines[row]}"

    def lines_of(self, rows: np.ndarray) -> str:
        return numbered(self.line_word, self.lines[rows].tolist())

    def sample(self, name: str, rows: np.ndarray) -> str:
        """For a note: the column, and what it holds in the rows that ``rows`` marks."""
        values = listing(self.column(name).examples(rows), most=3)
        count = "every row" if rows.all() and len(rows) > 1 else counted(int(rows.sum()), "row")
        return f"{quoted(name)} ({values} in {count})"

    def with_cells(self, cells: dict[str, Column]) -> Self:
        return replace(self, cells=self.cells | cells)
