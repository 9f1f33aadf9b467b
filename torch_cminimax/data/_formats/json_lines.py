"""JSON Lines: one object, or one array of cells, on each line."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from torch_cminimax.data._cells.column import NUMBER, Column
from torch_cminimax.data._errors import DataError, counted, numbered
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.grid import table_from_rows
from torch_cminimax.data._formats.totals import without_totals
from torch_cminimax.data._limits import MAX_CELLS, check_width
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import RawTable

_SAMPLE_LINES = 10
# Numbers stay as they are written.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False).decode


def looks_like_json_lines(text: str) -> bool:
    """Whether the first line is a record, or most of the first few are."""
    found = [_is_record(line[0]) for line in islice(re.finditer(r"\S.*", text), _SAMPLE_LINES)]
    return found[0] or 2 * sum(found) > len(found)


def _is_record(line: str) -> bool:
    try:
        record = _decode(line) if line[0] in "[{" else None
    except (ValueError, RecursionError):
        return False
    is_row = isinstance(record, list) and not any(isinstance(cell, dict | list) for cell in record)
    return is_row or isinstance(record, dict)


def read_json_lines(file: File, text: str, options: Options) -> RawTable:
    """A nested object gives columns such as ``user.age``, and a list of numbers a column for each."""
    records = dict(_records(text, file.source, options.skip_lines or 0))
    if not records:
        raise DataError(f"{file.source} has no rows.")
    if all(isinstance(record, list) for record in records.values()):
        rows = ((number, [*map(_text, record)]) for number, record in records.items())
        return replace(table_from_rows(file, rows, options), is_typed=True)
    first, *others = records.values()
    if not others and isinstance(first, dict) and _holds_columns(first):
        raise DataError(f"{file.source} is one JSON object of whole columns. Save it as JSON Lines or CSV.")
    columns: dict[str, np.ndarray] = {}
    for row, (number, record) in enumerate(records.items()):
        if not isinstance(record, dict):
            raise DataError(f"{file.source}, line {number} is not an object like the other lines.")
        for name, cell in _flattened(record):
            if name not in columns:
                check_width(file.source, len(columns) + 1)
                if len(columns) * len(records) > MAX_CELLS:
                    raise DataError(f"{file.source} has over {MAX_CELLS:,} cells with the missing ones.")
                columns[name] = np.full(len(records), "", dtype=object)
            columns[name][row] = cell
    # A null in the place of an object is no column of its own.
    parents = {name[: dot.start()] for name in columns for dot in re.finditer(r"\.", name)}
    columns = {name: cells for name, cells in columns.items() if name not in parents or any(cells)}
    if not columns:
        raise DataError(f"{file.source} has only empty records.")
    blank = sorted(set(range(min(records), max(records))) - records.keys())
    table = RawTable(
        file.source,
        {name: Column.of(cells, options.missing or ()) for name, cells in columns.items()},
        np.array(list(records)),
        tuple(file.notes),
        is_typed=True,
        omits_missing=True,
        gaps=(f"{counted(len(blank), 'empty line')} left out: {numbered('line', blank)}",) if blank else (),
    )
    return without_totals(table, options)


def _records(text: str, source: str, skipped: int) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(text.split("\n")[skipped:], start=skipped + 1):
        try:
            if line.strip():
                yield number, _decode(line)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is nested too deeply")
            raise DataError(f"{source}, line {number} is not a whole JSON record: {cause}.") from None


def _holds_columns(record: dict[str, Any]) -> bool:
    """Whether it is a whole table, as ``DataFrame.to_json`` writes by default, and not one row."""
    sizes = {len(value) if isinstance(value, dict | list) else 0 for value in record.values()}
    return len(record) > 1 and len(sizes) == 1 and 0 not in sizes


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, list) and all(
            isinstance(item, str) and NUMBER.fullmatch(item) for item in value
        ):
            value = {str(position): item for position, item in enumerate(value)}
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name.strip()}.")
        else:
            yield prefix + name.strip(), _text(value)


def _text(value: Any) -> str:
    if value is None:
        return ""
    # Half of a surrogate pair is valid JSON, but could not be written out again.
    return (
        (value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        .encode(errors="replace")
        .decode()
    )
