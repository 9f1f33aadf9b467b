"""Inputs of text as positions among a column's categories, under the spellings that the encoding accepts."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from torch_cminimax._errors import warn
from torch_cminimax._learner.export.graph import ML, OnnxGraph
from torch_cminimax.data._cells.column import EXACT_BELOW, MISSING, is_missing, key, marker_numbers, to_number

_SPACE = r"[\s\xa0]"
_MOST_PATTERN_BYTES = 10_000
"""With more, RE2 may run out of memory, and is then a hundred times as slow."""


def category_positions(graph: OnnxGraph, cells: str, categories: list[str], missing: Collection[str]) -> str:
    """As ``Column.positions``, with -1 for an unseen category. ``missing`` has the user's own spellings."""
    numbers = {key(category): number for number, category in enumerate(categories)}
    patterns = {number: _pattern(categories[number]) for number in numbers.values()}
    alike: Any = -1
    if len("".join(patterns.values()).encode()) <= _MOST_PATTERN_BYTES:
        alike = _matching(graph, cells, patterns)
    else:
        warn(
            f"The column {cells!r} has so many categories that the file knows each only as in training, and in "
            "lower, upper or title case. Trim the spaces of the cells that you give it."
        )
    blanks = [*map(_escaped, sorted({*MISSING, *missing})), *map(_number, marker_numbers(missing))]
    alike = graph("Where", _is_any(graph, cells, blanks), numbers.get("", -1), alike)
    listed = {text: number for number, category in enumerate(categories) for text in _usual_forms(category)}
    listed |= {category: number for number, category in enumerate(categories)}
    table = {"keys_strings": [*listed], "values_int64s": [*listed.values()], "default_int64": -1}
    found = graph("LabelEncoder", cells, domain=ML, **table)
    return graph("Where", graph("Less", found, 0), alike, found)


def _usual_forms(category: str) -> list[str]:
    forms = category.lower(), category.upper(), category.title(), key(category)
    return [f"'{category}'", *(form for form in forms if key(form) == key(category) and not is_missing(form))]


def _matching(graph: OnnxGraph, cells: str, patterns: dict[int, str]) -> str:
    """ONNX folds case only by the server's locale, so patterns do it: one for each bit of the position plus 1."""
    last = max(patterns)
    found: Any = -1
    for bit in range((last + 1).bit_length()):
        if chosen := [pattern for number, pattern in patterns.items() if (number + 1) >> bit & 1]:
            matches = graph.cast(_is_any(graph, cells, chosen), np.int64)
            found = graph("Add", found, graph("Mul", matches, 1 << bit))
    return graph("Where", graph("Greater", found, last), -1, found)


def _is_any(graph: OnnxGraph, cells: str, patterns: Iterable[str]) -> str:
    return graph("RegexFullMatch", cells, pattern=f"(?i){_SPACE}*(?:{'|'.join(patterns)}){_SPACE}*")


def _pattern(category: str) -> str:
    """For the texts that share its ``key``."""
    if abs(number := to_number(key(category))) < EXACT_BELOW:
        return _number(number)
    stems = key(category), category.lower().removesuffix(".") or category
    forms = {unicodedata.normalize(form, stem) for stem in stems for form in ("NFC", "NFD")}
    return "|".join(_escaped(form) + r"\.?" * bool(form) for form in sorted(forms))


def _number(number: float) -> str:
    whole, _, fraction = np.format_float_positional(abs(number)).partition(".")
    sign = "-" if number < 0 else r"\+?" if number else "[+-]?"
    return rf"{sign}0*{whole.lstrip('0')}\.{fraction}0*" if fraction else rf"{sign}0*{whole}(?:\.0*)?"


def _escaped(text: str) -> str:
    return f"{_SPACE}+".join(map(re.escape, text.split()))
