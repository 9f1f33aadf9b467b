"""The notes on a file's rows, each with its columns and some of their values."""

from collections.abc import Iterable, Mapping

import numpy as np

from torch_cminimax.data._errors import counted, listing
from torch_cminimax.data._raw import RawTable

_MOST_COLUMNS = 8


def missing_note(table: RawTable, missing: Mapping[str, np.ndarray]) -> str:
    """``missing`` has the numbers of the rows that each column lacks. The columns that lack most come first."""
    if not missing:
        return ""
    names = sorted(missing, key=lambda name: -len(missing[name]))
    columns = ", ".join(table.sample(name, marked(table, [missing[name]])) for name in names[:_MOST_COLUMNS])
    more = f" and {listing(names[_MOST_COLUMNS:])}" if names[_MOST_COLUMNS:] else ""
    return (
        f"{counted(int(marked(table, missing.values()).sum()), 'row')} with missing cells: {columns}{more}. "
        "A number counts as the training mean, a category as one of its own, and a date as zeros"
    )


def lacking_note(table: RawTable, labels: list[str], fate: str) -> str:
    missing = {name: rows for name in labels if (rows := table.column(name).missing).any()}
    if not missing:
        return ""
    rows = np.flatnonzero(np.any(list(missing.values()), axis=0))
    return f"{counted(len(rows), 'row')} {fate} for want of {listing(missing)}: {table.lines_of(rows)}"


def weightless_note(table: RawTable, weightless: np.ndarray) -> str:
    rows = np.flatnonzero(weightless)
    return f"{counted(len(rows), 'row')} of weight 0 left out: {table.lines_of(rows)}" if len(rows) else ""


def unused_note(table: RawTable, names: Iterable[str], why: str) -> str:
    filled = {name: ~table.cells[name].missing for name in names if name in table.cells}
    samples = [table.sample(name, rows) for name, rows in filled.items() if rows.any()]
    more = f" and {len(samples) - _MOST_COLUMNS:,} more" * (len(samples) > _MOST_COLUMNS)
    return f"not used, as {why}: {', '.join(samples[:_MOST_COLUMNS])}{more}" if samples else ""


def marked(table: RawTable, numbers: Iterable[np.ndarray]) -> np.ndarray:
    """Which rows have any of these numbers."""
    marks = np.zeros(len(table), dtype=bool)
    for rows in numbers:
        marks[rows] = True
    return marks


def count_rows(marks: Iterable[np.ndarray | bool]) -> int:
    return int(np.any([np.asarray(rows) for rows in marks if np.any(rows)], axis=0).sum())
