"""ARFF, the format of Weka, MOA and OpenML, with dense or sparse rows.

SciPy's reader takes no strings or sparse rows, and keeps no line numbers.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torch_cminimax.data._cells.column import Column, unquoted
from torch_cminimax.data._errors import DataError, counted, quoted
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.grid import check_width, distinct_names
from torch_cminimax.data._limits import MAX_CELLS
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import Defaults, RawTable

_IN_QUOTES = r"""'(?:[^'\\]|\\.|'')*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_IN_QUOTES}|[^\s{{]+)\s*(\{{.*\}}|\w+).*", re.IGNORECASE)
_CELL = re.compile(rf"\s*((?:\d+\s+)?(?:{_IN_QUOTES})|[^,\t]*?)\s*([,\t]|\s%.*|$)")
_TYPES = {"numeric", "real", "integer", "string", "date"}


class _Attribute(NamedTuple):
    name: str
    labels: list[str]
    """The values of a nominal attribute."""


def looks_like_arff(text: str) -> bool:
    start = re.search(r"^\s*+[^%\s].*", text, re.MULTILINE)
    return bool(start and re.match(r"\s*@(relation|attribute)\b", start[0], re.IGNORECASE))


def read_arff(file: File, text: str, options: Options) -> RawTable:
    stripped = enumerate(map(str.strip, text.split("\n")), start=1)
    lines = ((number, line) for number, line in stripped if line and not line.startswith("%"))
    attributes, rows = list(_attributes(lines, file.source)), list(lines)
    if not attributes or not rows:
        raise DataError(f"{file.source} has no {'rows after @data' if attributes else '@attribute lines'}.")
    check_width(file.source, len(attributes))
    if len(rows) * len(attributes) > MAX_CELLS:
        raise DataError(f"{file.source} has over {MAX_CELLS:,} cells with its zeros. Save it as LIBSVM.")

    # What a sparse row leaves out is zero, or the first of the labels.
    zeros = [attribute.labels[0] if attribute.labels else "0" for attribute in attributes]
    grid = np.empty((len(rows), len(attributes)), dtype=object)
    for row, (number, line) in enumerate(rows):
        grid[row] = _row(line, zeros, f"{file.source}, line {number}")
    names = distinct_names([attribute.name for attribute in attributes], file.notes)
    return RawTable(
        file.source,
        {
            name: Column.of(grid[:, i], options.missing or ()).rewritten(unquoted)
            for i, name in enumerate(names)
        },
        np.array([number for number, _ in rows]),
        tuple(file.notes),
        defaults=Defaults(
            categorical=tuple(name for name, kind in zip(names, attributes, strict=True) if kind.labels)
        ),
        is_typed=True,
    )


def _attributes(lines: Iterator[tuple[int, str]], source: str) -> Iterator[_Attribute]:
    for number, line in lines:
        if line.lower().startswith("@data"):
            return
        if declared := _ATTRIBUTE.fullmatch(line):
            name, kind = unquoted(_without_double_quotes(declared[1])), declared[2]
            if not kind.startswith("{") and kind.lower() not in _TYPES:
                raise DataError(f"{source}, line {number}: attributes of type {quoted(kind)} are not read.")
            yield _Attribute(name, _cells(kind[1:-1]) if kind.startswith("{") else [])
        elif not line.lower().startswith(("@relation", "@input", "@output")):  # The last two are KEEL's.
            raise DataError(f"{source}, line {number}: {quoted(line)} is neither @attribute nor @data.")


def _row(line: str, zeros: list[str], where: str) -> list[str]:
    if re.search(r",\s*\{\s*[\d.]+\s*\}$", line):
        raise DataError(f"{where} ends in a weight. Make that an attribute, and name it with --weight.")
    if line.startswith("{") and line.endswith("}"):
        cells = list(zeros)
        for entry in filter(None, _cells(line[1:-1])):
            pair = re.fullmatch(r"(\d{1,9})\s+(.+)", entry)
            if not pair or int(pair[1]) >= len(cells):
                raise DataError(
                    f"{where}: {quoted(entry)} is not an attribute's number, from 0, and a value."
                )
            cells[int(pair[1])] = _without_double_quotes(pair[2])
        return cells
    cells = _cells(line)
    if len(cells) < len(zeros) or any(cells[len(zeros) :]):  # MOA ends each row with a comma.
        raise DataError(f"{where}: {counted(len(cells), 'cell')}, for {counted(len(zeros), 'attribute')}.")
    return cells[: len(zeros)]


def _cells(line: str) -> list[str]:
    """Single quotes stay, for the encoding to take off as it does in any format."""
    if not re.search(r"""['"%\t]""", line):
        return [cell.strip() for cell in line.split(",")]
    cells = []
    for found in _CELL.finditer(line):
        cells.append(_without_double_quotes(found[1]))
        if found[2] not in (",", "\t"):
            break
    return cells


def _without_double_quotes(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if len(text) > 1 and text[0] == text[-1] == '"' else text
