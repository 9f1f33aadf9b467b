"""ARFF, the format of Weka, MOA and OpenML, with dense or sparse rows.

SciPy's reader takes no strings or sparse rows, and keeps no line numbers.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_cminimax.data._cells.column import Column, blanked, key, to_number, unquoted
from torch_cminimax.data._errors import DataError, counted, listing, quoted
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.grid import distinct_names
from torch_cminimax.data._formats.java_dates import to_iso
from torch_cminimax.data._limits import MAX_CELLS, check_width
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import Defaults, RawTable

_IN_QUOTES = r"""'(?:[^'\\]|\\.|'')*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_IN_QUOTES}|[^\s{{]+)\s*(\{{.*\}}|\w+)\s*(.*)", re.IGNORECASE)
_BEFORE_COMMENT = re.compile(rf"(?:(?<![^\s,{{])(?:{_IN_QUOTES})|[^%])*")
_CELL = re.compile(rf"\s*((?:\d+\s+)?(?:{_IN_QUOTES})|[^,\t]*?)\s*([,\t]|$)")
_WORD = re.compile(rf"{_IN_QUOTES}|[^\s,]+")
_NUMERIC = {"numeric", "real", "integer"}
_ISO_FORMAT = "yyyy-MM-dd'T'HH:mm:ss"


class _Attribute(NamedTuple):
    name: str
    kind: str
    labels: list[str]
    """The values of a nominal attribute."""
    date_format: str


def looks_like_arff(text: str) -> bool:
    start = re.search(r"^\s*+[^%\s].*", text, re.MULTILINE)
    return bool(start and re.match(r"\s*@(relation|attribute)\b", start[0], re.IGNORECASE))


def read_arff(file: File, text: str, options: Options) -> RawTable:
    stripped = enumerate(map(_without_comment, text.split("\n")), start=1)
    lines = ((number, line) for number, line in stripped if line)
    attributes = list(_attributes(lines, file.source))
    rows = list(lines)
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
    table = RawTable(
        file.source,
        {name: _column(grid[:, i], attributes[i], options.missing or ()) for i, name in enumerate(names)},
        np.array([number for number, _ in rows]),
        tuple(file.notes),
        defaults=Defaults(
            categorical=tuple(name for name, kind in zip(names, attributes, strict=True) if kind.labels)
        ),
        is_typed=True,
    )
    for name, attribute in zip(names, attributes, strict=True):
        _require_as_declared(table, name, attribute, options.missing or ())
    return table


def _column(cells: np.ndarray, attribute: _Attribute, missing: Collection[str]) -> Column:
    column = Column.of(cells, missing)
    if attribute.kind in _NUMERIC:  # Its 007 is an amount, and no code.
        padded = {
            code: text for code, text in enumerate(column.texts) if text[:1] == "0" and text.isdecimal()
        }
        column = column.respelled({code: text.lstrip("0") or "0" for code, text in padded.items()})
    elif attribute.kind == "date":
        moments = {unquoted(text): to_iso(unquoted(text), attribute.date_format) for text in column.texts}
        column = replace(column, moments=moments)
    else:
        texts = blanked(("" if cell == "?" else cell.strip() for cell in column.written), missing, set())
        values = set(map(unquoted, texts + attribute.labels))
        is_exact = len(set(map(key, values))) < len(values)
        column = replace(column.respelled(dict(enumerate(texts))), is_literal=True, is_exact=is_exact)
    return column.rewritten(unquoted)


def _require_as_declared(table: RawTable, name: str, attribute: _Attribute, missing: Collection[str]) -> None:
    column = table.cells[name].without_quotes(missing)
    if column.moments is not None:
        fits = np.array([bool(column.moments[text]) for text in column.texts])
        reason = f"is no date of the format {quoted(attribute.date_format)}. Mend the cell or the format"
    elif attribute.labels:
        labels = dict.fromkeys(map(unquoted, attribute.labels))
        fits = np.isin(column.values, [*map(to_number, labels)]) | [text in labels for text in column.texts]
        reason = f"is none of the declared values {listing(labels)}, whose case counts. Declare it"
    else:
        return
    table.refuse(~fits[column.codes] & ~column.missing, name, f"{reason}, or see --missing.")


def _without_comment(line: str) -> str:
    before = _BEFORE_COMMENT.match(line) if "%" in line else None
    return (before[0] if before else line).strip()


def _attributes(lines: Iterator[tuple[int, str]], source: str) -> Iterator[_Attribute]:
    for number, line in lines:
        if line.lower().startswith("@data"):
            return
        if declared := _ATTRIBUTE.fullmatch(line):
            name, kind, rest = declared.groups()
            name = unquoted(_without_double_quotes(name))
            if kind.startswith("{"):
                labels = _cells(kind[1:-1])
                if len(labels) == 1 or _has_loose_quote(labels):
                    labels = _words(kind[1:-1])
                yield _Attribute(name, "nominal", labels, "")
            elif kind.lower() in {*_NUMERIC, "string", "date"}:
                date_format = unquoted(rest) if rest[:1] == "'" else _without_double_quotes(rest)
                yield _Attribute(name, kind.lower(), [], date_format or _ISO_FORMAT)
            else:
                raise DataError(f"{source}, line {number}: attributes of type {quoted(kind)} are not read.")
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
    if (len(cells) < len(zeros) or _has_loose_quote(cells)) and len(words := _words(line)) == len(zeros):
        return words
    if len(cells) < len(zeros) or any(cells[len(zeros) :]):  # MOA ends each row with a comma.
        raise DataError(f"{where}: {counted(len(cells), 'cell')}, for {counted(len(zeros), 'attribute')}.")
    return cells[: len(zeros)]


def _cells(line: str) -> list[str]:
    """Split at commas and tabs. Single quotes stay, for the encoding to take off as it does in any format."""
    if not re.search(r"""['"\t]""", line):
        return [cell.strip() for cell in line.split(",")]
    cells = []
    for found in _CELL.finditer(line):
        cells.append(_without_double_quotes(found[1]))
        if not found[2]:
            break
    return cells


def _has_loose_quote(cells: list[str]) -> bool:
    """Whether quotes enclose only a part of a cell, so that a space must be a separator."""
    return any(re.search("(^| )['\"]", cell) and not re.fullmatch(_IN_QUOTES, cell) for cell in cells)


def _words(line: str) -> list[str]:
    """Split at spaces too, as Weka does. That is the second try, as some writers do not quote New York."""
    return [*map(_without_double_quotes, _WORD.findall(line))]


def _without_double_quotes(text: str) -> str:
    if len(text) < 2 or not text[0] == text[-1] == '"':
        return text
    return "'?'" if text == '"?"' else re.sub(r"\\(.)", r"\1", text[1:-1])
