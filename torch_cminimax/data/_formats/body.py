"""Which lines of a delimited file or a sheet are the table's rows."""

from collections.abc import Iterator
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow.compute as pc

from torch_cminimax.data._errors import DataError, counted, listing, numbered, quoted
from torch_cminimax.data._formats.blocks import Block, Row
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.footnotes import footnotes_start, is_rule
from torch_cminimax.data._formats.heading import is_title, starts_with_header, table_width, usual_width
from torch_cminimax.data._formats.width import Width
from torch_cminimax.data._limits import check_width
from torch_cminimax.data._options import Options

Piece = Block | list[Row]
SAMPLE_ROWS = 200


class Body:
    """Gives the rows in blocks, once. After that, ``notes`` and ``gaps`` tell of all other lines."""

    def __init__(
        self, file: File, pieces: Iterator[Piece], options: Options, line_word: str = "line"
    ) -> None:
        self.line_word = line_word
        self.notes: list[str] = []
        self._file = file
        self._blank: list[tuple[int, int]] = []
        self._repeats: list[int] = []
        self._rules: list[int] = []

        head, sample = _head(pieces)
        if not sample:
            raise DataError(f"{file.source} has no rows.")
        usual = usual_width(sample)
        while options.skip_lines is None and len(sample) > 1 and is_title(sample[0][1], usual):
            line, title = sample.pop(0)
            self.notes.append(f"{line_word} {line} skipped as a title: {quoted(' '.join(title).strip())}")
        first_line = sample[0][0]
        head = [row for row in head if row[0] >= first_line]
        self._sample = sample
        self._last_line = first_line
        self.width = table_width(sample, usual)
        check_width(file.source, self.width)
        self._width = Width(self.width, first_line, options.delimiter, file.source, line_word)

        has_header = self._starts_with_header(head) if options.header is None else options.header
        self.header = self._width.fitted(head.pop(0)) if has_header else None
        self._pieces = chain(iter([head]), pieces)  # An iterator lets go of its list at the end.

    def __iter__(self) -> Iterator[Block]:
        count = 0
        unended_line = None
        for piece, following in pairwise(chain(self._pieces, [None])):
            assert piece is not None
            if following is None:
                rows = _rows(piece)
                unended_line = rows[-1][0] if rows and self._file.ends_mid_line else None
                piece = self._without_footnotes(rows)
            if isinstance(piece, Block) and self._is_regular(piece):
                self._last_line = int(piece.lines[-1])
                count += len(piece.lines)
                yield piece.columns(list(range(self.width)))
            elif rows := list(self._samples(_rows(piece))):
                count += len(rows)
                yield Block.of(rows)
        if not count:
            source = self._file.source
            raise DataError(f"{source} has a header and no rows. If it is data, give --header false.")
        self.notes += self._width.notes(count, self._last_line, unended_line)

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

    def _starts_with_header(self, head: list[Row]) -> bool:
        end = footnotes_start(head, self._sample, self.width)
        last_line = head[end - 1][0]
        rows = [
            self._width.fitted(row) for row in self._sample if row[0] <= last_line and not is_rule(row[1])
        ]
        where = f"{self._file.source}, {self.line_word} {head[0][0]}"
        return bool(rows) and starts_with_header(rows, where, self._file.earlier)

    def _without_footnotes(self, rows: list[Row]) -> list[Row]:
        start = footnotes_start(rows, self._sample, self.width)
        if not (footnotes := [row for row in rows[start:] if _is_filled(row)]):
            return rows
        for row in footnotes:
            self._width.require_footnote(row)
        texts = [" ".join(cells).strip() for _, cells in footnotes]
        lines = numbered(self.line_word, [line for line, _ in footnotes])
        self.notes.append(f"{lines} skipped as footnotes: {listing(texts, most=3)}")
        return rows[:start]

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
            elif (fitted := self._width.fitted(row)) == self.header:
                self._repeats.append(line)
            else:
                self._width.record(row)
                yield line, fitted


def _head(pieces: Iterator[Piece]) -> tuple[list[Row], list[Row]]:
    """The rows of the first pieces, and a sample of the first that are filled."""
    head: list[Row] = []
    sample: list[Row] = []
    for piece in pieces:
        head += _rows(piece)
        if len(sample := list(islice(filter(_is_filled, head), SAMPLE_ROWS))) == SAMPLE_ROWS:
            break
    return head, sample


def _rows(piece: Piece) -> list[Row]:
    return piece.rows() if isinstance(piece, Block) else piece


def _is_filled(row: Row) -> bool:
    return any(map(str.strip, row[1]))
