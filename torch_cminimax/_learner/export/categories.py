"""Inputs of text as positions among a column's categories, under the spellings that the encoding accepts."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from torch_cminimax._learner.export.graph import ML, OnnxGraph
from torch_cminimax.data._cells.column import EXACT_BELOW, MISSING, key, marker_numbers, to_number

_SPACE = r"[\s\v\pZ]"
_PER_PATTERN = 256
"""Runtimes limit a pattern's size."""


def category_positions(graph: OnnxGraph, cells: str, categories: list[str], missing: Collection[str]) -> str:
    """As ``Column.positions``, with -1 for an unseen category. ``missing`` has the user's own spellings."""
    blanks = [*map(_escaped, sorted({*MISSING, *missing})), *map(_number, marker_numbers(missing))]
    of_blank = categories.index("") if "" in categories else -1
    alike = graph("Where", _is_any(graph, cells, blanks), of_blank, _by_key(graph, cells, categories))
    places = list(range(len(categories)))
    exact = graph(
        "LabelEncoder", cells, domain=ML, keys_strings=categories, values_int64s=places, default_int64=-1
    )
    return graph("Where", graph("Less", exact, 0), alike, exact)


def _by_key(graph: OnnxGraph, cells: str, categories: list[str]) -> str:
    """ONNX folds case only by the server's locale, so patterns do it: one for each bit of the position plus 1."""
    numbers = {key(category): number for number, category in enumerate(categories, start=1)}
    patterns = {number: _spellings(categories[number - 1]) for number in numbers.values()}
    found: Any = -1
    for bit in range(len(categories).bit_length()):
        chosen = [pattern for number, pattern in patterns.items() if number >> bit & 1]
        for start in range(0, len(chosen), _PER_PATTERN):
            matches = _is_any(graph, cells, chosen[start : start + _PER_PATTERN])
            found = graph("Add", found, graph("Mul", graph.cast(matches, np.int64), 1 << bit))
    return graph("Where", graph("Less", found, len(categories)), found, -1)


def _is_any(graph: OnnxGraph, cells: str, patterns: Iterable[str]) -> str:
    either = "|".join(patterns)
    return graph("RegexFullMatch", cells, pattern=f"(?i){_SPACE}*(?:{either}|'(?:{either})'){_SPACE}*")


def _spellings(category: str) -> str:
    """A pattern for the texts that share its ``key``."""
    if abs(number := to_number(key(category))) < EXACT_BELOW and not category.endswith("."):
        return _number(number)
    stems = key(category), category.lower().removesuffix(".") or category
    forms = {unicodedata.normalize(form, stem) for stem in stems for form in ("NFC", "NFD")}
    return "|".join(_escaped(form) + r"\.?" for form in sorted(forms))


def _number(number: float) -> str:
    whole, _, fraction = np.format_float_positional(abs(number)).partition(".")
    sign = "-" if number < 0 else r"\+?" if number else "[+-]?"
    return rf"{sign}0*{whole.lstrip('0')}\.{fraction}0*" if fraction else rf"{sign}0*{whole}(?:\.0*)?"


def _escaped(text: str) -> str:
    return f"{_SPACE}+".join(map(re.escape, text.split()))
