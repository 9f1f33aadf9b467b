"""Delimited text: find the delimiter, and split the lines into cells.

The ``csv`` module does the splitting because pandas' parser pads short rows and keeps no line numbers.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from torch_cminimax.data._errors import DataError
from torch_cminimax.data._files import File
from torch_cminimax.data._grid import SAMPLE_ROWS, Row, table_from_rows
from torch_cminimax.data._options import Options
from torch_cminimax.data._table import Table

# In order of preference. The comma is last because it also occurs inside numbers and prose.
_DELIMITERS = "\t;|,"
_END = "\0"


def read_delimited(file: File, text: str, options: Options) -> Table:
    if start := re.match(r"\s*(<[?!a-zA-Z][^\n,;\t]*>|[\[{]\s*[\[{\"])", text):
        kind = "HTML or XML" if start[1].startswith("<") else "JSON"
        raise DataError(f"{file.source} looks like {kind}, which is not read. Save the rows as CSV.")
    lines = text.split("\n")
    skipped = options.skip_lines or 0
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's way to name the delimiter.
        delimiter, skipped = delimiter or declared[1], max(skipped, 1)
    lines = lines[skipped:]
    rows = _split(lines, delimiter or _guess_delimiter(lines), file.source, skipped)
    return table_from_rows(file, rows, options)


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
    return csv.reader(
        chain((f"{line}\n" for line in trimmed), last), delimiter=delimiter, skipinitialspace=True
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
