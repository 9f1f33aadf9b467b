"""Which lines of a delimited file or a sheet are the table's rows."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow.compute as pc

from torch_cminimax.data._errors import DataError, counted, numbered, quoted
from torch_cminimax.data._formats.blocks import Block, Row
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.heading import is_title, starts_with_header, usual_width
from torch_cminimax.data._limits import check_width
from torch_cminimax.data._options import Options

Piece = Block | list[Row]
SAMPLE_ROWS = 200
# In order of preference. The comma is last because it also occurs inside numbers and prose.
DELIMITERS = "\t;|,"


class Body:
    """Gives the rows in blocks, once. After that, ``notes`` and ``gaps`` tell of all other lines."""

    def __init__(
        self, file: File, pieces: Iterator[Piece], options: Options, line_word: str = "line"
    ) -> None:
        self.line_word = line_word
        self.notes: list[str] = []
        self.header: list[str] | None = None
        self._file = file
        self._options = options
        self._blank: list[tuple[int, int]] = []
        self._repeats: list[int] = []

        head: list[Row] = []
        for piece in pieces:
            head += _rows(piece)
            if len(sample := list(islice(filter(_is_filled, head), SAMPLE_ROWS))) == SAMPLE_ROWS:
                break
        if not head or not sample:
            raise DataError(f"{file.source} has no rows.")
        usual = usual_width(sample)
        while options.skip_lines is None and len(sample) > 1 and is_title(sample[0][1], usual):
            line, title = sample.pop(0)
            self.notes.append(f"{line_word} {line} skipped as a title: {quoted(' '.join(title).strip())}")

        # The first row sets the width, less any empty cells that the other rows do not have.
        self._first_line, first = sample[0]
        self._last_line = self._first_line
        self.width = len(first) if any(map(str.strip, first[usual:])) else min(usual, len(first))
        check_width(file.source, self.width)
        has_header = options.header
        if has_header is None:
            rows = [self._fitted(row) for row in sample]
            has_header = starts_with_header(rows, self._where(self._first_line), file.earlier)
        if has_header:
            self.header = first[: self.width]
        head = [row for row in head if row[0] >= self._first_line + has_header]
        self._pieces = chain(iter([head]), pieces)  # An iterator lets go of its list at the end.

    def __iter__(self) -> Iterator[Block]:
        has_rows = False
        for piece in self._pieces:
            if isinstance(piece, Block) and self._is_regular(piece):
                self._last_line = int(piece.lines[-1])
                has_rows = True
                yield piece.columns(list(range(self.width)))
            elif rows := list(self._samples(_rows(piece))):
                has_rows = True
                yield Block.of(rows)
        if not has_rows:
            raise DataError(
                f"{self._file.source} has a header and no rows. If it is data, give --header false."
            )

    @property
    def gaps(self) -> tuple[str, ...]:
        # An empty line after the last row is no row to any program, but one with delimiters is.
        empty = [line for line, cells in self._blank if line < self._last_line or cells > 1]
        fates = {("repeat", "of the header skipped"): self._repeats, ("empty row", "left out"): empty}
        return tuple(
            f"{counted(len(lines), noun)} {fate}: {numbered(self.line_word, lines)}"
            for (noun, fate), lines in fates.items()
            if lines
        )

    def _is_regular(self, block: Block) -> bool:
        """Whether every row is surely a sample that fits, so that none needs a look of its own."""
        beyond = block.cells.slice(self.width * len(block.lines))
        if block.width < self.width or pc.any(pc.not_equal(beyond, "")).as_py():
            return False
        doubtful = np.arange(len(block.lines))
        for position in range(self.width):
            cells = block.column(position).take(doubtful)
            odd = pc.equal(pc.utf8_trim_whitespace(cells), "")
            if self.header:
                odd = pc.or_(odd, pc.equal(cells, self.header[position]))
            if not len(doubtful := doubtful[odd.to_numpy(zero_copy_only=False)]):
                return True
        return False

    def _samples(self, rows: list[Row]) -> Iterator[Row]:
        for row in rows:
            line, cells = row
            if not _is_filled(row):
                self._blank.append((line, len(cells)))
                continue
            self._last_line = line
            if (cells := self._fitted(row)) == self.header:
                self._repeats.append(line)
            else:
                yield line, cells

    def _fitted(self, row: Row) -> list[str]:
        cells = row[1]
        if len(cells) == self.width:
            return cells
        if len(cells) < self.width or any(map(str.strip, cells[self.width :])):
            raise self._misfit(row, "Mend the line, or give --delimiter or --skip-lines.")
        return cells[: self.width]

    def _misfit(self, row: Row, remedy: str) -> DataError:
        return DataError(
            f"{self._where(row[0])}: {counted(len(row[1]), 'cell')}, where line {self._first_line} has "
            f"{self.width}. {remedy}"
        )

    def _where(self, line: int) -> str:
        return f"{self._file.source}, {self.line_word} {line}"


def _rows(piece: Piece) -> list[Row]:
    return piece.rows() if isinstance(piece, Block) else piece


def _is_filled(row: Row) -> bool:
    return any(map(str.strip, row[1]))
