"""Rows of another width than the table's: which only lack empty cells, and which are damaged."""

import re

from torch_cminimax.data._cells.numerals import is_numeric
from torch_cminimax.data._errors import DataError, counted, numbered
from torch_cminimax.data._formats.blocks import Row

# In order of preference. The comma is last because it also occurs inside numbers and prose.
DELIMITERS = "\t;|,"
_DELIMITER = re.compile(f"[{DELIMITERS}]")


class Width:
    """The number of ``cells`` that the table's ``first_line`` sets for all rows."""

    def __init__(
        self, cells: int, first_line: int, delimiter: str | None, source: str, line_word: str
    ) -> None:
        self.cells = cells
        self._first_line = first_line
        self._delimiter = delimiter
        self._source = source
        self._line_word = line_word
        self._short: list[int] = []
        self._first_short: Row | None = None

    def fitted(self, row: Row) -> list[str]:
        cells = row[1]
        if len(cells) == self.cells:
            return cells
        is_short = len(cells) < self.cells
        # Between spaces an empty cell leaves no trace, so any of them could be the one.
        if any(map(str.strip, cells[self.cells :])) or (is_short and self._delimiter == " "):
            raise self._misfit(row, "Mend the line, or give --delimiter or --skip-lines.")
        if is_short:
            self._refuse_other_delimiter(row)
        return (cells + [""] * (self.cells - len(cells)))[: self.cells]

    def record(self, row: Row) -> None:
        if len(row[1]) < self.cells:
            self._short.append(row[0])
            self._first_short = self._first_short or row

    def require_footnote(self, row: Row) -> None:
        """Numbers between other delimiters are a row, however many words stand before them."""
        if sum(map(is_numeric, _DELIMITER.split(row[1][0]))) > 1:
            self._refuse_other_delimiter(row)

    def notes(self, rows: int, last_line: int, unended_line: int | None) -> list[str]:
        """On the short rows that were recorded among all ``rows``, unless they show damage."""
        if (first := self._first_short) is None:
            return []
        if len(self._short) == rows:
            raise self._misfit(
                first, "No row has them all. Mend the header, or give --delimiter or --skip-lines."
            )
        if self._short == [unended_line]:
            raise self._misfit(first, "The file seems cut off. If it is whole, end it with a line break.")
        may_be_cut = self._short == [last_line] or self._short[-1] == unended_line
        return [
            f"{counted(len(self._short), 'short row')}, whose last cells count as missing: "
            f"{numbered(self._line_word, self._short, most=5)}{'. Was the file cut off?' * may_be_cut}"
        ]

    def _refuse_other_delimiter(self, row: Row) -> None:
        text = "".join(cell for cell in row[1] if _DELIMITER.search(cell) and not is_numeric(cell.strip()))
        for other in DELIMITERS:
            # One of the file's own delimiters, in quotes, is only a name such as "Smith, J.".
            if text.count(other) == self.cells - 1 and (other != self._delimiter or self.cells > 2):
                remedy = "Mend the line, or give --delimiter."
                raise self._misfit(row, f"It seems to have {other!r} between its cells. {remedy}")

    def _misfit(self, row: Row, remedy: str) -> DataError:
        line, cells = row
        return DataError(
            f"{self._source}, {self._line_word} {line}: {counted(len(cells), 'cell')}, "
            f"where line {self._first_line} has {self.cells}. {remedy}"
        )
