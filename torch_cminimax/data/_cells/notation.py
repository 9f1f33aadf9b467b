"""Cells that can be read in several ways, such as ``2.400`` and ``01/02/2024``, and what settles them."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torch_cminimax.data._cells.column import NUMBER, Column, marker_numbers, to_number
from torch_cminimax.data._cells.dates import date_readings, holds_dates, usual_order
from torch_cminimax.data._cells.number_column import NumberColumn
from torch_cminimax.data._cells.numerals import holds_numbers, number_readings, unit_signs, units
from torch_cminimax.data._errors import Refusals, quoted
from torch_cminimax.data._raw import RawTable


class _Convention(NamedTuple):
    flag: str
    ways: dict[str, str]
    """Each value of the flag, in words."""
    readings: Callable[[Column], dict[int, dict[str, str]]]
    usual: Callable[[str, set[str]], str]
    """Which of the possible ways to read a cell when nothing else tells, or "" if that would be a guess."""
    doubt: str


_DECIMALS = _Convention(
    "--decimal",
    {".": "with a decimal point", ",": "with a decimal comma"},
    number_readings,
    lambda text, _: "." if NUMBER.fullmatch(text) else "",
    "can be read two ways. Give --decimal '.' or ','.",
)
_DATES = _Convention(
    "--date-order",
    {"dmy": "day first", "mdy": "month first", "ymd": "year first"},
    date_readings,
    usual_order,
    "does not tell day from month. Give --date-order dmy or mdy, or ymd for the year first.",
)


@dataclass
class Respelled:
    """A table whose numbers are spelled as Python does and whose dates as ISO does, and what came of that."""

    table: RawTable
    notation: "Notation"
    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    refusals: Refusals = field(default_factory=Refusals)


@dataclass(frozen=True)
class Notation:
    """How the training file writes its columns. It settles what a later file leaves open.

    Attributes:
        decimal: The decimal mark of each column of numbers, or "" while no cell has shown it.
        date_order: Likewise, the order of day, month and year in each column of dates.
        units: The currency and percent signs in each column of numbers, with "" for numbers without one.
    """

    decimal: dict[str, str]
    date_order: dict[str, str]
    units: dict[str, list[str]]

    @classmethod
    def infer(
        cls,
        table: RawTable,
        columns: Collection[str],
        dates: Collection[str] = (),
        labels: Collection[str] = (),
    ) -> Respelled:
        """Read these columns of a first file. ``dates`` may hold dates, and ``labels`` need not be numbers."""
        cells = _without_quotes(table, columns).cells
        date_order = {name: "" for name in columns if name in dates and holds_dates(name, cells[name])}
        decimal = {name: "" for name in columns if name not in date_order and holds_numbers(cells[name])}
        found = cls(decimal, date_order, {}).read(table, columns)
        if codes := [name for name in labels if name in found.refusals.by_column]:
            found = cls({name: "" for name in decimal if name not in codes}, date_order, {}).read(
                table, columns
            )
        return found

    def read(self, table: RawTable, columns: Collection[str]) -> Respelled:
        """Read these columns of any file. The notation that comes back has learned what was open."""
        options = table.options
        table = _spelled_where_needed(_without_quotes(table, columns), columns, self.decimal)
        found = Respelled(table, self)
        numbers = {name: self.decimal[name] for name in columns if name in self.decimal}
        dates = {name: self.date_order[name] for name in columns if name in self.date_order}
        signs = {name: _check_units(found, name, self.units.get(name, [])) for name in numbers}
        numbers = _settle(found, _DECIMALS, numbers, options.decimal, "." if table.is_typed else None)
        dates = _settle(found, _DATES, dates, options.date_order)
        for name in dates:
            _blank_other_words(found, name, table.cells[name])
        return replace(
            found, notation=Notation(self.decimal | numbers, self.date_order | dates, self.units | signs)
        )


def read_without_notation(table: RawTable, columns: Collection[str]) -> Respelled:
    """For an encoding of version 1, which saved none: each file goes by all of its own cells, quotes and all."""
    numbers = {
        name: "" for name, column in table.cells.items() if not table.is_typed and holds_numbers(column)
    }
    found = Respelled(_spelled_where_needed(table, columns, numbers), Notation({}, {}, {}))
    _settle(found, _DECIMALS, numbers, table.options.decimal)
    found.refusals.by_column = {
        name: why for name, why in found.refusals.by_column.items() if name in columns
    }
    return found


def _without_quotes(table: RawTable, columns: Iterable[str]) -> RawTable:
    missing = table.options.missing or ()
    return table.with_cells({name: table.cells[name].without_quotes(missing) for name in columns})


def _spelled_where_needed(table: RawTable, columns: Iterable[str], decimal: Mapping[str, str]) -> RawTable:
    """Bare numbers will do for a column of numbers whose decimal mark nothing contradicts."""
    cells = {}
    for name in columns:
        if isinstance(column := table.cells[name], NumberColumn):
            told = {decimal.get(name) or column.mark, table.options.decimal or column.mark}
            if name not in decimal or (column.mark and told != {column.mark}):
                cells[name] = column.spelled()
    return table.with_cells(cells)


def _possible_ways(convention: _Convention, column: Column) -> set[str]:
    if isinstance(column, NumberColumn) and column.mark:
        return {column.mark}
    return set(convention.ways).intersection(*column.parsed(convention.readings).values())


def _settle(
    found: Respelled,
    convention: _Convention,
    saved: Mapping[str, str],
    given: str | None,
    stated: str | None = None,
) -> dict[str, str]:
    """Respell the columns of ``saved``, and give it back with its gaps filled.

    A column goes by the flag, else its own cells, else the format, else the training file, else the file's other
    columns. In a file that plainly differs from the training file, the last two change places.
    """
    cells, every_way = found.table.cells, set(convention.ways)
    readings = {name: cells[name].parsed(convention.readings) for name in saved}
    possible = {name: _possible_ways(convention, cells[name]) for name in saved}
    of_file = every_way.intersection(*possible.values())
    differs = any(ways and saved[name] and saved[name] not in ways for name, ways in possible.items())

    markers = marker_numbers(found.table.options.missing or ())
    learned = dict(saved)
    columns = {}
    for name, own in possible.items():
        hints = [own, {stated or ""}, of_file if differs else set(), {saved[name]}, of_file]
        fitting = (ways for hint in hints if len(ways := hint & (own or every_way)) == 1)
        way = given or "".join(next(fitting, ""))
        way = way or _usual_way(found, convention, name, own)
        plain = {code: ways.get(way) or next(iter(ways.values())) for code, ways in readings[name].items()}
        plain |= {code: "" for code, text in plain.items() if markers and to_number(text) in markers}
        columns[name] = cells[name].respelled(plain)
        learned[name] = saved[name] or way
        if way:
            _note_exceptions(found, convention, name, way, way if given or stated else learned[name])
    found.table = found.table.with_cells(columns)
    return learned


def _note_exceptions(found: Respelled, convention: _Convention, name: str, way: str, expected: str) -> None:
    """Of cells that are read otherwise than their column is, and of a column read otherwise than expected."""
    table, column, words = found.table, found.table.cells[name], convention.ways
    if not (readings := column.parsed(convention.readings)):
        return
    if (rows := _rows(column, [code for code, ways in readings.items() if way not in ways])).any():
        found.notes.append(
            f"{table.sample(name, rows)} cannot be read {words[way]}, and is read the other way"
        )
    changed = [code for code, ways in readings.items() if way in ways and ways[way] != ways.get(expected)]
    if (rows := _rows(column, changed)).any():
        found.notes.append(
            f"{table.sample(name, rows)} is read {words[way]}, as this file shows, though the training file was "
            f"read {words[expected]} (see {convention.flag})"
        )


def _usual_way(found: Respelled, convention: _Convention, name: str, possible: set[str]) -> str:
    """With nothing to go by, take the usual way and say so, or refuse the cells that have none."""
    table, column = found.table, found.table.cells[name]
    doubtful = (
        code for code, ways in column.parsed(convention.readings).items() if len(set(ways.values())) > 1
    )
    usual = {code: convention.usual(column.texts[code], possible) for code in doubtful}
    with found.refusals.about(name):
        table.refuse(_rows(column, [code for code, way in usual.items() if not way]), name, convention.doubt)
    if way := max(usual.values(), default=""):
        example = quoted(column.written[next(iter(usual))].strip())
        found.guesses.append(
            f"{example} in {quoted(name)} could be read two ways, and is read {convention.ways[way]} "
            f"(see {convention.flag})"
        )
    return way


def _check_units(found: Respelled, name: str, saved: list[str]) -> list[str]:
    """Note a column whose numbers are not all of one unit. Gives the training file's units."""
    column = found.table.cells[name]
    here = units(column)
    together = {*here, *saved}
    if here and len(together if "%" in together else together - {""}) > 1:
        signs = unit_signs(column)[column.codes]
        examples = [
            f"{quoted(column.examples(signs == sign)[0])} ({_first_line(found.table, signs == sign)})"
            for sign in here
        ]
        trained = " and ".join(f"numbers in {sign}" if sign else "plain numbers" for sign in saved)
        found.notes.append(
            f"{quoted(name)} mixes units: {', '.join(examples)}"
            + f", where training had {trained}" * (set(here) != set(saved) and bool(saved))
            + ("; 1% is read as 0.01" if "%" in together else "; currencies are not converted")
        )
    return saved or here


def _blank_other_words(found: Respelled, name: str, written: Column) -> None:
    """A word among dates, such as "never", is a missing cell. A file of mostly words is refused."""
    dates = written.parsed(date_readings)
    codes = [code for code, text in enumerate(written.texts) if text and code not in dates]
    if 2 * (rows := _rows(written, codes)).sum() > (~written.missing).sum() and len(codes) > len(dates):
        with found.refusals.about(name):
            found.table.refuse(
                rows, name, "is no date or time, which this column held in training. See --missing."
            )
    found.table = found.table.with_cells({name: found.table.cells[name].respelled(dict.fromkeys(codes, ""))})


def _rows(column: Column, codes: list[int]) -> np.ndarray:
    return np.isin(column.codes, codes) if codes else np.zeros_like(column.missing)


def _first_line(table: RawTable, rows: np.ndarray) -> str:
    return table.lines_of(np.flatnonzero(rows)[:1])
