"""What a later table adds to the features of a model that learns it, and whether its units are the same."""

from typing import Any

import numpy as np

from torch_cminimax.data._encoding.encoding import (
    Contents,
    Encoding,
    contents_of,
    learned_rows,
    with_later_rows,
)
from torch_cminimax.data._encoding.features import Number, OneHot
from torch_cminimax.data._encoding.labels import Quantity, new_values
from torch_cminimax.data._encoding.units import FEWEST_JUDGED, Magnitude
from torch_cminimax.data._errors import DataError, listing, quoted
from torch_cminimax.data._raw import RawTable
from torch_cminimax.data._table import Table

_FEW_CATEGORIES = 20
_MOST_ADDED_DENSE = 1000
"""Each added feature makes every row that is held longer."""
_OTHER_UNIT = 8.0
_OTHER_UNIT_OF_TARGET = 50.0
"""A target may drift a long way, and a model is there to follow it."""


def adapted(
    encoding: Encoding,
    table: Table,
    *,
    new_categories: bool,
    remedy: str | None,
    targets: bool = True,
    new_rows: Any = slice(None),
) -> Encoding:
    """The encoding that has taken note of the table's numbers, and perhaps has features for its new categories.

    A column in other units is refused with the ``remedy``, unless that is None.
    """
    rows = learned_rows(encoding, table, targets)
    contents = contents_of(encoding)
    known = {magnitude.column: magnitude for magnitude in contents.magnitudes}
    parts = [*contents.features, *[contents.target] * targets]
    strays = []
    for part in (part for part in parts if isinstance(part, Number | Quantity)):
        numbers = rows.column(part.column).numbers[new_rows]
        here = Magnitude.of(part.column, numbers)
        before = known.get(part.column)
        if _is_in_other_units(part, numbers, before, here):
            usual = before.middle if before else abs(part.mean)
            strays.append(
                f"{quoted(part.column)} is usually about {here.middle:.4g} in size, and was {usual:.4g}"
            )
        known[part.column] = before.joined(here) if before else here
    if strays and remedy is not None:
        raise DataError(
            f"{rows.source} seems to be in other units than the rows before it, which would ruin the model: "
            f"{'; '.join(strays[:8])}. Convert the numbers, or if they are right, {remedy}."
        )
    added = _with_new_categories(contents, rows, encoding.sparse) if new_categories else contents.added
    return with_later_rows(encoding, added, list(known.values()))


def new_categories(earlier: Encoding, later: Encoding) -> list[str]:
    return [
        f"new in {quoted(part.column)}: {listing(name or '?' for name in part.categories)}, each a feature from now on"
        for part in contents_of(later).added[len(contents_of(earlier).added) :]
    ]


def _is_in_other_units(
    part: Number | Quantity, numbers: np.ndarray, before: Magnitude | None, here: Magnitude
) -> bool:
    is_far = isinstance(part, Number) and part.scale != 1 and part.is_far_from(numbers)
    if before is None:  # Releases up to 0.2.0 kept only the mean and the deviation.
        return is_far and here.rows >= FEWEST_JUDGED and not here.rises
    factor = _OTHER_UNIT if isinstance(part, Number) else _OTHER_UNIT_OF_TARGET
    return before.excludes(here) and (is_far or before.is_off_by(factor, here))


def _with_new_categories(contents: Contents, rows: RawTable, sparse: bool) -> list[OneHot]:
    """Values that look like IDs stay unknown, as do those past the limit."""
    added = list(contents.added)
    for part in contents.features:
        if not isinstance(part, OneHot):
            continue
        new = new_values(rows, part.column, part.categories, whole_file=False)
        new += [""] * bool("" not in part.categories and rows.column(part.column).missing.any())
        features = len(new) + sum(len(earlier.categories) for earlier in added)
        if 0 < len(new) <= max(_FEW_CATEGORIES, len(rows) / 2) and (sparse or features <= _MOST_ADDED_DENSE):
            added.append(OneHot(part.column, new))
    return added
