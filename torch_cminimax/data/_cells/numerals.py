"""Numbers as people write them: decimal commas, thousands separators, currency and percent signs."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from torch_cminimax.data._cells.column import NUMBER, THOUSANDS_OR_DECIMALS, Column
from torch_cminimax.data._cells.number_column import NumberColumn

_TO_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_ACCOUNTANTS_MINUS = re.compile(r"\((.+)\)|(.+)-")
_DRESSED = re.compile(r"([+-]?)[$€£¥]?\s?([+-]?)([\d.,][\d.,'’\s]*?)([eE][+-]?\d+)?\s?([$€£¥%]?)")
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+)(?:[{mark}](\d*))?")
    for mark, group in (".,", ",.")
}
_LETTER = re.compile(r"[a-df-zA-DF-Z]")
_UNIT = re.compile(r"[$€£¥%]")
_SAMPLE = 200


def readings(text: str) -> dict[str, str]:
    """The plain spelling of a number under each decimal mark that makes sense of it."""
    if _LETTER.search(text):  # Only to be quick.
        return {}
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


def number_readings(column: Column) -> dict[int, dict[str, str]]:
    """By code, the readings of the cells that Python might misread, and of one that shows a decimal point."""
    if isinstance(column, NumberColumn):
        return {}
    codes = np.flatnonzero(np.isnan(column.values)).tolist()
    if "." in (joined := "\n".join(column.texts)):
        doubtful = set(THOUSANDS_OR_DECIMALS.findall(joined))
        codes += [code for code, text in enumerate(column.texts) if text in doubtful] if doubtful else []
        points = (code for code, text in enumerate(column.texts) if "." in text and text not in doubtful)
        codes += islice((code for code in points if not np.isnan(column.values[code])), 1)
    return {code: found for code in codes if (found := readings(column.texts[code]))}


def _are_numbers(column: Column) -> np.ndarray:
    """By code, in any notation."""
    numeric = ~np.isnan(column.values)
    numeric[list(column.parsed(number_readings))] = True
    return numeric


def holds_numbers(column: Column) -> bool:
    """Whether most of the filled cells are numbers."""
    if isinstance(column, NumberColumn):
        return column.mostly_numbers
    return bool(2 * (column.counts @ _are_numbers(column)) > column.counts @ (column.texts != ""))


def shows_decimal_commas(column: Column) -> bool:
    if isinstance(column, NumberColumn):
        return column.mark == ","
    if not any("," in text or text.count(".") > 1 for text in column.texts[:_SAMPLE]):
        return False
    found = [readings(text) for text in column.texts[:_SAMPLE] if text]
    return 2 * sum(map(bool, found)) > len(found) and any(list(ways) == [","] for ways in found)


def units(column: Column) -> list[str]:
    """The distinct ``unit_signs`` that say something, in the order of the rows."""
    if isinstance(column, NumberColumn):
        return [""] if (np.abs(column.numbers) > 0).any() else []
    signs = unit_signs(column)
    found = set(signs[column.counts > 0]) - {None}
    in_order = dict.fromkeys(signs[pd.unique(column.codes)]) if len(found) > 1 else found
    return [sign for sign in in_order if sign is not None]


def unit_signs(column: Column) -> np.ndarray:
    """By code, the currency or percent sign, or "". None where it says nothing: for a zero, or no number."""
    signs = np.full(len(column.texts), "", dtype=object)
    for code, ways in column.parsed(number_readings).items():
        signs[code] = unit[0] if (unit := _UNIT.search(column.texts[code])) else ""
        if not any(map(float, ways.values())):
            signs[code] = None
    signs[~_are_numbers(column) | (column.values == 0)] = None
    return signs
