"""Numbers as people write them: decimal commas, thousands separators, currency and percent signs."""

import re
from dataclasses import replace

import numpy as np

from torch_cminimax.data._column import NUMBER, Column
from torch_cminimax.data._table import Table

_TO_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_ACCOUNTANTS_MINUS = re.compile(r"\((.+)\)|(.+)-")
_DRESSED = re.compile(r"([+-]?)[$€£¥]?\s?([+-]?)([\d.,][\d.,'’\s]*?)([eE][+-]?\d+)?\s?([$€£¥%]?)")
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+)(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}


def readings(text: str) -> dict[str, str]:
    """The plain spelling of a number under each decimal mark that makes sense of it."""
    text = text.translate(_TO_ASCII)
    if negative := _ACCOUNTANTS_MINUS.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if not (dressed := _DRESSED.fullmatch(text)):
        return {}
    sign, inner_sign, digits, exponent, unit = dressed.groups("")
    found = {}
    for mark, pattern in _DIGITS.items():
        if parts := pattern.fullmatch(digits):
            whole, fraction = re.sub(r"\D", "", parts[1]), f".{parts[2]}" if parts[2] else ""
            plain = f"{sign}{inner_sign}{whole}{fraction}{exponent}{'e-2' if unit == '%' else ''}"
            if NUMBER.fullmatch(plain):
                found[mark] = plain
    return found


def is_numeric(text: str) -> bool:
    return bool(NUMBER.fullmatch(text) or readings(text))


def plain_numbers(table: Table, decimal: str | None) -> Table:
    """Respell the table's numbers the way Python does.

    ``1,234`` and ``1.234`` can be read two ways. They follow ``decimal``, else the other numbers of their column,
    else those of the file. With nothing to go by, a point is a decimal point and a comma is refused.
    """
    if decimal != "," and not any(_has_dressed_numbers(column) for column in table._cells.values()):
        return table
    spellings = {name: [readings(text) for text in column.texts] for name, column in table._cells.items()}
    spellings = {name: found for name, found in spellings.items() if _mostly(found, table._cells[name])}
    marks = {
        name: {mark for ways in found if len(ways) == 1 for mark in ways} for name, found in spellings.items()
    }
    marks_of_file = set().union(*marks.values())

    cells = dict(table._cells)
    for name, found in spellings.items():
        column = cells[name]
        evidence = {decimal} if decimal else marks[name] or marks_of_file
        if len(evidence) != 1:
            unclear = np.array([len(set(ways.values())) > 1 for ways in found]) & np.isnan(column.values)
            table._refuse(unclear[column.codes], name, "can be read two ways. Give --decimal '.' or ','.")
        mark = "," if evidence == {","} else "."
        texts = [_choose(ways, mark) or text for ways, text in zip(found, column.texts, strict=True)]
        cells[name] = Column.from_codes(column.codes, texts)
    notes = ["decimal commas (see --decimal)"] if "," in marks_of_file and decimal is None else []
    return replace(table, _cells=cells, notes=(*table.notes, *notes))


def _choose(ways: dict[str, str], mark: str) -> str:
    """The reading under the given mark, else the only one there is."""
    return ways.get(mark) or next(iter(ways.values()), "")


def _has_dressed_numbers(column: Column) -> bool:
    return any(map(readings, column.texts[np.isnan(column.values)]))


def _mostly(found: list[dict[str, str]], column: Column) -> bool:
    numeric = np.array([bool(ways) for ways in found])[column.codes]
    return bool(2 * numeric.sum() > (~column.missing).sum())
