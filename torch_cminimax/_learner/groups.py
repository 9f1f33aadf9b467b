"""The groups of ``sensitive_features``, which are told apart as a file's protected columns are."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from torch_cminimax._checks import MOST_GROUPS
from torch_cminimax._errors import warn
from torch_cminimax._learner.frames import is_frame
from torch_cminimax.data._cells.column import Column, is_missing, key
from torch_cminimax.data._encoding.groups import Combinations
from torch_cminimax.data._encoding.supervision import encode_groups
from torch_cminimax.data._errors import listing
from torch_cminimax.data._raw import RawTable, fold

_MISSING = "(missing)"
"""What stands for a missing value where those rows have a group of their own, as they had in release 0.2.0."""


@dataclass(frozen=True)
class SensitiveGroups:
    """``values`` has each group as it was first given, and ``names`` the columns' names once a frame has given them."""

    values: list[Hashable] = field(default_factory=list)
    names: list[str] | None = None
    combinations: Combinations | None = None

    def extended(self, given: Any, kept: np.ndarray) -> tuple[Self, np.ndarray]:
        """With the new groups of the rows that ``kept`` marks. Also gives those rows' groups, with -1 for unknown."""
        names, cells = _columns_of(given)
        if len(cells) != len(kept):
            raise ValueError(
                f"sensitive_features must give a group for each of the {len(kept)} rows, and has {len(cells)}."
            )
        cells = cells[kept][:, self._places(names, cells.shape[1])]
        is_single = len(cells) == 1 and (self.names or not names)
        spellings = list(map(repr, self.values))
        if self.combinations and is_single and (spelling := repr(_shown(cells[0]))) in spellings:
            members = self.combinations.members  # A table of one row takes longer to make than a stage.
            return self, np.array([members.index(members[spellings.index(spelling)])])
        if self.combinations and is_single and not self._missing and pd.isna(cells).any():
            return self, np.array([-1])
        table = _table_of(cells, self._missing)
        before = self.combinations or Combinations.of(table.columns)
        after = before.extended(table)
        if len(after.members) > MOST_GROUPS:
            raise ValueError(
                f"There can be at most {MOST_GROUPS} groups, and sensitive_features gives {len(after.members):,}. "
                "Merge the small ones."
            )
        if not after.members and len(cells) > 1:
            warn("sensitive_features is missing in every row so far, so the bound holds for no one yet.")
        _look_for_respelling(before, after, table)
        numbers = encode_groups(after, table)
        new = [_shown(cells[np.argmax(numbers == k)]) for k in range(len(before.members), len(after.members))]
        return type(self)(self.values + new, self.names or names, after), numbers

    @classmethod
    def of_values(cls, values: list[Hashable]) -> Self:
        """Release 0.2.0 kept only these, and may have one group under two spellings."""
        table = _table_of(_columns_of(values)[1], _MISSING)
        known = Combinations.of(table.columns).extended(table)
        members = [known.members[k] for k in known.encode(table)]
        return cls(values, None, Combinations(known.columns, known.values, members))

    @property
    def _missing(self) -> str:
        """The text of a missing value: an empty cell, unless such rows already have a group."""
        known = self.combinations.values if self.combinations else []
        return _MISSING if any(_MISSING in values for values in known) else ""

    def _places(self, names: list[str] | None, width: int) -> list[int]:
        """Where each of the first call's columns is. Several with names are matched by those."""
        if self.combinations and width != (known := len(self.combinations.columns)):
            raise ValueError(
                f"sensitive_features has {width} columns, and had {known} before. Give the same ones."
            )
        if names is None or self.names is None or names == self.names:
            return list(range(width))
        if sorted(map(fold, names)) != sorted(map(fold, self.names)):
            raise ValueError(
                f"sensitive_features has the columns {listing(names)}, and had {listing(self.names)} before. "
                "Give the same ones."
            )
        return [[*map(fold, names)].index(fold(name)) for name in self.names]


def _columns_of(given: Any) -> tuple[list[str] | None, np.ndarray]:
    """Any names, and the cells as rows of objects."""
    if isinstance(given, Mapping) or is_frame(given):
        names = list(given if isinstance(given, Mapping) else given.columns)
        return [*map(str, names)], np.column_stack([_objects(given[name]) for name in names])
    if getattr(given, "ndim", 1) > 1:
        return None, np.asarray(given, dtype=object).reshape(len(given), -1)
    cells = _objects(given)
    widths = {len(cell) if isinstance(cell, tuple | list) else 0 for cell in cells}
    if len(widths) == 1 and 0 not in widths:
        return None, np.column_stack([_objects(column) for column in zip(*cells, strict=True)])
    return None, cells[:, None]


def _objects(values: Any) -> np.ndarray:
    if isinstance(dtype := getattr(values, "dtype", None), np.dtype) and dtype.kind == "M":
        values = pd.Series(values)  # NumPy would give nanoseconds.
    elif isinstance(dtype, np.dtype) and dtype == np.float32:
        values = np.asarray(values).astype(str).astype(np.float64)  # Its 0.1 is 0.1.
    return np.fromiter(values.tolist() if hasattr(values, "tolist") else values, dtype=object)


def _table_of(cells: np.ndarray, missing: str) -> RawTable:
    columns = {}
    for number, values in enumerate(cells.T):
        codes, distinct = pd.factorize(values)
        texts = [_text(value) or missing for value in distinct]
        columns[str(number)] = Column.of(np.array([*texts, missing], dtype=object)[codes])
    return RawTable("sensitive_features", columns, np.arange(len(cells)), line_word="row")


def _text(value: Any) -> str:
    text = str(value).strip()
    text = {"true": "1", "false": "0"}.get(text.casefold(), text)
    # A word such as NA is a value here, since Python has its own ways to say that one is missing.
    return f"({text})" if text == _MISSING or (text and is_missing(text)) else text


def _shown(row: np.ndarray) -> Hashable:
    values = tuple(None if pd.isna(cell) is True else cell for cell in row)
    return values if len(values) > 1 else values[0]


def _look_for_respelling(before: Combinations, after: Combinations, table: RawTable) -> None:
    """Groups may well arrive one after another, so values that are all new are only refused in another's column."""
    known = [set(map(key, values)) - {_MISSING} for values in before.values]
    for place, name in enumerate(table.columns if before.members != after.members else ()):
        values = [value for value in table.column(name).categories() if value != _MISSING]
        keys = set(map(key, values))
        if not known[place] or not keys or keys & known[place]:
            continue
        if any(keys <= other for other in known):
            raise ValueError(
                f"Column {place} of sensitive_features holds {listing(values)}, as another did before. Give the "
                "columns in the same order each time, or as a frame with names."
            )
        if len(keys) == len(known[place]) > 1:
            warn(
                f"sensitive_features holds {listing(values)}, and none of the earlier {listing(before.values[place])}. "
                "They count as new groups. If they are other spellings, start again with one spelling."
            )
