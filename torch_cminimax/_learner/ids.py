"""Rows by their ids: which are new, which replace others, and which are held already."""

import hashlib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, Self

import numpy as np
import pandas as pd

from torch_cminimax.data._cells.column import EXACT_BELOW

_WHOLE_WITH_POINT = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0+")
COUNTS = ("new", "replaced", "unchanged", "removed", "unlabelled", "repeated")


def plain_id(value: Any) -> Hashable:
    """What the spellings of one id share, such as 7, 7.0 and "7", but not "007". None if it is missing."""
    if isinstance(value, str):
        whole = _WHOLE_WITH_POINT.fullmatch(text := value.strip())
        return whole[1] if whole else text or None
    if isinstance(value, int | np.integer):
        return str(int(value))
    if isinstance(value, tuple):
        parts = tuple(map(plain_id, value))
        return None if None in parts else parts
    if not isinstance(value, Hashable):
        raise TypeError(f"An id must be hashable, as numbers, texts and tuples are, and one is {value!r}.")
    if pd.isna(value):
        return None
    if isinstance(value, float) and abs(value) >= EXACT_BELOW:
        raise ValueError(f"The id {value!r} is a float that has lost digits. Give ids as integers or texts.")
    return plain_id(str(value)) if isinstance(value, Number) else value


def plain_ids(given: Any) -> list[Hashable]:
    """Of a column of any kind, or of a single id. Several columns make tuples."""
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        given = [given]
    elif len(getattr(given, "shape", ())) == 2:
        given = [tuple(row) if len(row) > 1 else row[0] for row in np.asarray(given, dtype=object).tolist()]
    elif isinstance(given, np.ndarray) and given.dtype.kind == "M":
        given = pd.Series(given)  # NumPy would give nanoseconds.
    elif hasattr(given, "tolist"):
        given = given.tolist()
    ids = list(map(plain_id, given))
    if None in ids:
        raise ValueError(f"The id at position {ids.index(None)} is missing. Give every row one.")
    return ids


def digest_of(content: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), signed=True)


@dataclass(frozen=True)
class Revision:
    """What some rows change.

    Attributes:
        fresh: By id, the number of each row that is to be learned.
        outdated: The ids whose rows held must go.
        counts: How many rows there are of each kind in ``COUNTS``.
    """

    fresh: dict[Hashable, int]
    outdated: list[Hashable]
    counts: dict[str, int]


@dataclass(frozen=True)
class NamedRows:
    """The ``rows`` that count, by id and in order: of those with a label, each id's last."""

    rows: dict[Hashable, int]
    unlabelled: int
    repeated: int

    @classmethod
    def of(cls, ids: Sequence[Hashable], is_labelled: np.ndarray) -> Self:
        labelled = np.flatnonzero(is_labelled).tolist()
        last = {ids[row]: row for row in labelled}
        rows = {ids[row]: row for row in sorted(last.values())}
        return cls(rows, len(ids) - len(labelled), len(labelled) - len(rows))

    def mask(self, size: int) -> np.ndarray:
        counts = np.zeros(size, dtype=bool)
        counts[list(self.rows.values())] = True
        return counts

    def against(self, held: Mapping[Hashable, int], digests: Mapping[int, int]) -> Revision:
        """``held`` has digests by id, and ``digests`` by row. A row without one weighs nothing."""
        changed = {name: row for name, row in self.rows.items() if held.get(name) != digests.get(row)}
        fresh = {name: row for name, row in changed.items() if row in digests}
        outdated = [name for name in changed if name in held]
        removed = len(changed) - len(fresh)
        replaced = len(outdated) - removed
        unchanged = len(self.rows) - len(changed)
        counts = len(fresh) - replaced, replaced, unchanged, removed, self.unlabelled, self.repeated
        return Revision(fresh, outdated, dict(zip(COUNTS, counts, strict=True)))
