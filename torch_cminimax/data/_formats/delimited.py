"""Delimited text: find the delimiter, and split the lines into cells.

The ``csv`` module does the splitting because pandas' parser pads short rows and keeps no line numbers.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from torch_cminimax.data._errors import DataError
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.grid import SAMPLE_ROWS, Row, table_from_rows
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import RawTable

# In order of preference. The comma is last because it also occurs inside numbers and prose.
_DELIMITERS = "\t;|,"
_END = "\0"
_NO_DELIMITER = "\x01"


def read_delimited(file: File, text: str, options: Options) -> RawTable:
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
        delimiter, skipped = delimiter or declared[1], max(skipped, 1)
    lines = lines[skipped:]
    if not delimiter and file.earlier and file.earlier.starts_with_header(lines[:1]):
        delimiter = _NO_DELIMITER
    delimiter, notes = delimiter or _guess_delimiter(lines), list(file.notes)
    try:
        return table_from_rows(file, _split(lines, delimiter, file.source, skipped), options)
    except DataError:
        if (guarded := _guard_single_quotes(lines, delimiter)) == lines:
            raise
    return table_from_rows(
        replace(file, notes=notes), _split(guarded, delimiter, file.source, skipped), options
    )


def _guard_single_quotes(lines: list[str], delimiter: str) -> list[str]:
    """Put double quotes around cells such as ``'Smith, J.'``, which Weka and OpenML write."""
    between = re.escape(delimiter)
    cell = re.compile(rf"""(?:^|(?<={between})) *("[^"]*"|'(?:[^'\\]|\\.|'')*') *(?={between}|$)""")

    def guard(found: re.Match[str]) -> str:
        return found[0] if found[1][0] == '"' else '"{}"'.format(found[1].replace('"', '""'))

    return [cell.sub(guard, line) if "'" in line else line for line in lines]


def _guess_delimiter(lines: list[str]) -> str:
    sample = list(islice(filter(str.strip, lines), SAMPLE_ROWS))
    best = max(_DELIMITERS, key=lambda delimiter: _agreement(sample, delimiter))
    if _agreement(sample, best) < 0.5 < _agreement(sample, " "):
        return " "
    return best if _agreement(sample, best) else ","


def _agreement(lines: list[str], delimiter: str) -> float:
    """The share of rows that the delimiter splits into the same number of cells, two or more."""
    try:
        widths = [len(cells) for cells in _reader(lines, delimiter)]
    except csv.Error:
        return 0.0
    counts = Counter(width for width in widths if width > 1)
    return max(counts.values()) / len(widths) if counts else 0.0


def _reader(lines: list[str], delimiter: str, *last: str) -> Any:
    trimmed = (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines
    # Spaces are part of a cell as written, unless they stand before its quotes.
    padded = delimiter == " " or any(' "' in line for line in lines)
    return csv.reader(
        chain((f"{line}\n" for line in trimmed), last), delimiter=delimiter, skipinitialspace=padded
    )


def _split(lines: list[str], delimiter: str, source: str, skipped: int) -> Iterator[Row]:
    # An unclosed quote swallows the rest of the file without complaint, and the end mark with it.
    reader = _reader(lines, delimiter, _END)
    line = skipped + 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error:
        limit = csv.field_size_limit()
        raise DataError(
            f"{source}, line {line}: a quote is never closed, or a cell has over {limit:,} characters."
        ) from None
    raise DataError(f"{source}, line {line}: a quote is never closed.")
