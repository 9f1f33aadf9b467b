"""Delimited text: find the delimiter, and split the lines into cells.

Arrow's parser takes each passage that has one row of one width on every line. The ``csv`` module takes any other,
since it can tell short rows and line numbers.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torch_cminimax.data._errors import DataError
from torch_cminimax.data._formats.blocks import Block, Row
from torch_cminimax.data._formats.body import SAMPLE_ROWS, Piece
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.grid import table_from_pieces
from torch_cminimax.data._formats.width import DELIMITERS
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import RawTable

_END = "\0"
_NO_DELIMITER = "\x01"


def read_delimited(file: File, charset: str, options: Options) -> RawTable:
    text = next(file.passages(charset))
    if start := re.match(r"\s*(<[?!a-zA-Z][^\n,;\t]*>|[\[{]\s*[\[{\"])", text):
        if start[1].startswith("<"):
            raise DataError(f"{file.source} looks like HTML or XML, which is not read. Save the rows as CSV.")
        raise DataError(
            f"{file.source} is JSON, but not one record on each line. Save it as JSON Lines or CSV."
        )
    lines = text.split("\n")
    skipped = options.skip_lines or 0
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's way to name the delimiter.
        delimiter = delimiter or declared[1]
        skipped = max(skipped, 1)
    if skipped >= len(lines) - 1:
        lines = "".join(file.passages(charset)).split("\n")
    lines = lines[skipped:]
    if not delimiter and file.earlier and file.earlier.starts_with_header(lines[:1]):
        delimiter = _NO_DELIMITER
    sample = list(islice(filter(str.strip, lines), SAMPLE_ROWS))
    delimiter = delimiter or _guess_delimiter(sample)

    def attempt(guarded: bool) -> RawTable:
        fresh = replace(file, notes=list(file.notes))
        pieces = partial(_pieces, fresh, charset, delimiter, skipped, guarded)
        return table_from_pieces(fresh, pieces, replace(options, delimiter=delimiter))

    guards = _guard_single_quotes(sample, delimiter)
    if guards != sample and _agreement(_widths(guards, delimiter)) > _agreement(_widths(sample, delimiter)):
        return attempt(guarded=True)
    try:
        return attempt(guarded=False)
    except DataError:
        if not any("'" in passage for passage in file.passages(charset)):
            raise
    return attempt(guarded=True)


def _pieces(file: File, charset: str, delimiter: str, skipped: int, guarded: bool) -> Iterator[Piece]:
    line = 1
    unclosed = ""
    for passage in file.passages(charset):
        text = unclosed + passage
        if line <= skipped:
            *above, text = text.split("\n", skipped + 1 - line)
            line += len(above)
            if line <= skipped or not text:
                continue
        # The first rows are looked at one by one in any case.
        is_plain = line > skipped + 1 and delimiter != " " and not (guarded and "'" in text)
        if is_plain and (block := _parse_regular(text, delimiter, line)):
            unclosed = ""
            line += len(block.lines)
            yield block
            continue
        lines = text.removesuffix("\n").split("\n")
        to_split = _guard_single_quotes(lines, delimiter) if guarded else lines
        rows, used = _split(to_split, delimiter, file.source, line)
        unclosed = "".join(f"{rest}\n" for rest in lines[used:])
        line += used
        if rows:
            yield rows
    if unclosed:
        raise DataError(f"{file.source}, line {line}: a quote is never closed.")


def _parse_regular(text: str, delimiter: str, line: int) -> Block | None:
    """None unless each line is one row, and all have one width."""
    if not delimiter.isascii() or ('"' in text and ' "' in text):
        return None
    first = text[: text.find("\n")]
    width = re.sub('"[^"]*"', "", first).count(delimiter) + 1
    names = [str(number) for number in range(width)]
    # An unclosed quote would swallow the row that is added here, and so be noticed.
    content = "".join([text, "\n" * (text[-1] != "\n"), delimiter.join(names), "\n"]).encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")):
        return None
    chunks = [chunk for column in table.slice(0, len(table) - 1).columns for chunk in column.chunks]
    return Block(np.arange(line, line + len(table) - 1), pa.concat_arrays(chunks))


def _guard_single_quotes(lines: list[str], delimiter: str) -> list[str]:
    """Put double quotes around cells such as ``'Smith, J.'``, which Weka and OpenML write."""
    between = re.escape(delimiter)
    cell = re.compile(rf"""(?:^|(?<={between})) *("[^"]*"|'(?:[^'\\]|\\.|'')*') *(?={between}|$)""")

    def guard(found: re.Match[str]) -> str:
        return found[0] if found[1][0] == '"' else '"{}"'.format(found[1].replace('"', '""'))

    return [cell.sub(guard, line) if "'" in line else line for line in lines]


def _guess_delimiter(sample: list[str]) -> str:
    widths = {delimiter: _widths(sample, delimiter) for delimiter in DELIMITERS}
    best = max(DELIMITERS, key=lambda delimiter: _agreement(widths[delimiter]))
    # Short rows disagree, and decimal commas may then agree better than the delimiter does.
    if fitting := [delimiter for delimiter in DELIMITERS if _fits_under_first(widths[delimiter])]:
        if best in fitting:
            return best
        if widths[best][0] == 1:
            return fitting[0]
    if _agreement(widths[best]) < 0.5 < _agreement(_widths(sample, " ")):
        return " "
    return best if _agreement(widths[best]) else ","


def _fits_under_first(widths: list[int]) -> bool:
    """Whether the first row is as wide as some other and none is wider, and most have several cells."""
    return len(widths) > 1 and widths[0] == max(widths[1:]) and 2 * widths.count(1) < len(widths)


def _widths(lines: list[str], delimiter: str) -> list[int]:
    """The number of cells in each row; none if the delimiter is of no use."""
    if delimiter != " " and not any(delimiter in line for line in lines):
        return []
    try:
        return [len(cells) for cells in _reader(lines, delimiter)]
    except csv.Error:
        return []


def _agreement(widths: list[int]) -> float:
    """The share of rows that have the same number of cells, two or more."""
    counts = Counter(width for width in widths if width > 1)
    return max(counts.values()) / len(widths) if counts else 0.0


def _reader(lines: list[str], delimiter: str, *last: str) -> Any:
    trimmed = (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines
    # Spaces are part of a cell as written, unless they stand before its quotes.
    padded = delimiter == " " or any(' "' in line for line in lines)
    return csv.reader(
        chain((f"{line}\n" for line in trimmed), last), delimiter=delimiter, skipinitialspace=padded
    )


def _split(lines: list[str], delimiter: str, source: str, line: int) -> tuple[list[Row], int]:
    """The rows, numbered from ``line``, and how many lines they take. Any others begin with an unclosed quote."""
    # An unclosed quote swallows the rest without complaint, and the end mark with it.
    reader = _reader(lines, delimiter, _END)
    rows = []
    used = 0
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                break
            rows.append((line + used, cells))
            used = reader.line_num
    except csv.Error:
        limit = csv.field_size_limit()
        raise DataError(
            f"{source}, line {line + used}: a quote is never closed, or a cell has over {limit:,} characters."
        ) from None
    return rows, used
