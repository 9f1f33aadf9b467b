"""What a later table adds to the features of a model that learns it, and whether its units are the same."""

from typing import Any

import numpy as np

from torch_cminimax.data._cells.column import key
from torch_cminimax.data._encoding.choice import FEW_CATEGORIES
from torch_cminimax.data._encoding.encoding import (
    Encoding,
    contents_of,
    learned_rows,
    with_later_rows,
)
from torch_cminimax.data._encoding.features import Number, OneHot
from torch_cminimax.data._encoding.labels import Quantity, new_values
from torch_cminimax.data._encoding.units import in_same_units
from torch_cminimax.data._errors import listing, quoted
from torch_cminimax.data._raw import RawTable
from torch_cminimax.data._table import Table

_MOST_ADDED_DENSE = 1000
"""Each added feature makes every row that is held longer."""


def with_units_noted(
    encoding: Encoding, rows: RawTable, remedy: str | None, *, targets: bool = True, among: Any = slice(None)
) -> Encoding:
    """After some of the ``learned_rows``. Other units are refused with the ``remedy``, unless that is None."""
    contents = contents_of(encoding)
    parts = [*contents.features, contents.target] if targets else contents.features
    amounts = [part for part in parts if isinstance(part, Number | Quantity)]
    columns = ((part, rows.column(part.column).numbers[among]) for part in amounts)
    magnitudes = in_same_units(contents.magnitudes, columns, rows.source, remedy)
    return with_later_rows(encoding, contents.added, magnitudes)


def with_new_categories(encoding: Encoding, rows: RawTable) -> Encoding:
    """Those of the ``learned_rows``. Values that look like IDs stay unknown, as do those past the limit."""
    contents = contents_of(encoding)
    added = list(contents.added)
    for part in (part for part in contents.features if isinstance(part, OneHot)):
        new = _new_categories_of(part, rows)
        has_room = (
            encoding.sparse or len(new) + sum(len(each.categories) for each in added) <= _MOST_ADDED_DENSE
        )
        if has_room and 0 < len(new) <= max(FEW_CATEGORIES, len(rows) / 2):
            added.append(OneHot(part.column, new))
    return with_later_rows(encoding, added, contents.magnitudes)


def new_categories(earlier: Encoding, later: Encoding) -> list[str]:
    return [
        f"new in {quoted(part.column)}: {listing(name or '?' for name in part.categories)}, each a feature from now on"
        for part in contents_of(later).added[len(contents_of(earlier).added) :]
    ]


def unseen_categories(encoding: Encoding, table: Table) -> dict[str, np.ndarray]:
    """For each category that has no feature yet, its rows among those that ``encode`` gives."""
    rows = learned_rows(encoding, table)
    found: dict[str, np.ndarray] = {}
    for part in (part for part in contents_of(encoding).features if isinstance(part, OneHot)):
        new = _new_categories_of(part, rows)
        positions = rows.column(part.column).positions(new)
        order = np.argsort(positions, kind="stable")
        _, *by_category = np.split(order, np.searchsorted(positions[order], range(len(new))))
        found |= {_identity(part, name): numbers for name, numbers in zip(new, by_category, strict=True)}
    return found


def later_features(encoding: Encoding) -> dict[str, int]:
    """The feature of each later category, which is named as by ``unseen_categories``."""
    names = [_identity(part, name) for part in contents_of(encoding).added for name in part.categories]
    return {name: number for number, name in enumerate(names, start=encoding.width - len(names))}


def _identity(part: OneHot, category: str) -> str:
    return f"{part.column}={key(category)}"


def _new_categories_of(part: OneHot, rows: RawTable) -> list[str]:
    new = new_values(rows, part.column, part.categories, whole_file=False)
    return new + [""] * bool("" not in part.categories and rows.column(part.column).missing.any())
