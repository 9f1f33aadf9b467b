"""Which lines of a delimited file or a sheet are the table's rows."""

import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow.compute as pc

from torch_cminimax.data._cells.numerals import is_numeric
from torch_cminimax.data._errors import DataError, counted, listing, numbered, quoted
from torch_cminimax.data._formats.blocks import Block, Row
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.footnotes import footnotes_start, is_rule
from torch_cminimax.data._formats.heading import is_like_row, is_title, starts_with_header, usual_width
from torch_cminimax.data._limits import check_width
from torch_cminimax.data._options import Options

Piece = Block | list[Row]
SAMPLE_ROWS = 200
# In order of preference. The comma is last because it also occurs inside numbers and prose.
DELIMITERS = "\t;|,"
_DELIMITER = re.compile(f"[{DELIMITERS}]")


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
        self._rules: list[int] = []
        self._short: list[int] = []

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
        if len(sample) > 1 and len(first) < usual and is_like_row(first, sample[1][1]):
            self.width = usual
        check_width(file.source, self.width)
        self._sample = sample
        has_header = options.header
        if has_header is None:
            top = sample if len(sample) == SAMPLE_ROWS else head[: footnotes_start(head, sample, self.width)]
            rows = [self._fitted(row) for row in top if row[0] >= self._first_line and not is_rule(row[1])]
            has_header = bool(rows) and starts_with_header(rows, self._where(self._first_line), file.earlier)
        if has_header:
            self.header = self._fitted(sample[0])
        head = [row for row in head if row[0] >= self._first_line + has_header]
        self._pieces = chain(iter([head]), pieces)  # An iterator lets go of its list at the end.

    def __iter__(self) -> Iterator[Block]:
        count = 0
        for piece, following in pairwise(chain(self._pieces, [None])):
            assert piece is not None
            if following is None:
                piece = self._without_footnotes(_rows(piece))
            if isinstance(piece, Block) and self._is_regular(piece):
                self._last_line = int(piece.lines[-1])
                count += len(piece.lines)
                yield piece.columns(list(range(self.width)))
            elif rows := list(self._samples(_rows(piece))):
                count += len(rows)
                yield Block.of(rows)
        if not count:
            raise DataError(
                f"{self._file.source} has a header and no rows. If it is data, give --header false."
            )
        if self._short:
            self._judge_short_rows(count)

    def _judge_short_rows(self, count: int) -> None:
        first = self._short_row
        if len(self._short) == count:
            raise self._misfit(
                first, "No row has them all. Mend the header, or give --delimiter or --skip-lines."
            )
        is_cut = self._file.ends_mid_line and self._short[-1] == self._end_line
        if is_cut and len(self._short) == 1:
            raise self._misfit(first, "The file seems cut off. If it is whole, end it with a line break.")
        may_be_cut = is_cut or self._short == [self._last_line]
        self.notes.append(
            f"{counted(len(self._short), 'short row')}, whose last cells count as missing: "
            f"{numbered(self.line_word, self._short, most=5)}{'. Was the file cut off?' * may_be_cut}"
        )

    def _without_footnotes(self, rows: list[Row]) -> list[Row]:
        self._end_line = rows[-1][0] if rows else 0
        start = footnotes_start(rows, self._sample, self.width)
        footnotes = [row for row in rows[start:] if _is_filled(row)]
        if not footnotes:
            return rows
        for row in footnotes:
            if sum(map(is_numeric, _DELIMITER.split(row[1][0]))) > 1:
                self._refuse_other_delimiter(row)
        texts = [" ".join(cells).strip() for _, cells in footnotes]
        lines = numbered(self.line_word, [line for line, _ in footnotes])
        self.notes.append(f"{lines} skipped as footnotes: {listing(texts, most=3)}")
        return rows[:start]

    @property
    def gaps(self) -> tuple[str, ...]:
        # An empty line after the last row is no row to any program, but one with delimiters is.
        empty = [line for line, cells in self._blank if line < self._last_line or cells > 1]
        fates = {
            ("repeat", "of the header skipped"): self._repeats,
            ("empty row", "left out"): empty,
            ("separator", "skipped"): self._rules,
        }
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
            odd = pc.match_substring_regex(pc.utf8_trim_whitespace(cells), "^([-=_—–]{3}|$)")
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
            if self.width > 1 and is_rule(cells):
                self._rules.append(line)
            elif (fitted := self._fitted(row)) == self.header:
                self._repeats.append(line)
            else:
                if len(cells) < self.width:
                    if not self._short:
                        self._short_row = row
                    self._short.append(line)
                yield line, fitted

    def _fitted(self, row: Row) -> list[str]:
        cells = row[1]
        if len(cells) == self.width:
            return cells
        # Between spaces an empty cell leaves no trace, so any of them could be the one.
        if any(map(str.strip, cells[self.width :])) or (
            len(cells) < self.width and self._options.delimiter == " "
        ):
            raise self._misfit(row, "Mend the line, or give --delimiter or --skip-lines.")
        if len(cells) < self.width:
            self._refuse_other_delimiter(row)
        return (cells + [""] * (self.width - len(cells)))[: self.width]

    def _refuse_other_delimiter(self, row: Row) -> None:
        text = "".join(cell for cell in row[1] if _DELIMITER.search(cell) and not is_numeric(cell.strip()))
        for other in DELIMITERS:
            if text.count(other) == self.width - 1 > (other == self._options.delimiter):
                raise self._misfit(
                    row, f"It seems to have {other!r} between its cells. Mend the line, or give --delimiter."
                )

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
