"""The ids of an estimator's rows."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torch_cminimax._learner.frames import is_frame
from torch_cminimax._learner.ids import digest_of
from torch_cminimax.data._encoding.identity import USED, hash_cells
from torch_cminimax.data._formats.frames import table_from_frame
from torch_cminimax.optim._base import ContinualOptimizer, history_of


class LedgerEntry(NamedTuple):
    arrival: int
    digest: int


Ledger = dict[Hashable, LedgerEntry]
"""It may still list rows that have left a window or a reservoir, as looking for those takes a pass."""


def still_held(ledger: Ledger, ids: Iterable[Hashable], optimizer: ContinualOptimizer) -> Ledger:
    found = {name: ledger[name] for name in ids if name in ledger}
    history = history_of(optimizer)
    if not (found and history and history.retention):
        return found
    is_held = np.isin([entry.arrival for entry in found.values()], history.arrivals_held())
    return dict(compress(found.items(), is_held))


def row_digests(X: Any, columns: Iterable[np.ndarray]) -> list[int]:
    """The same for equal rows, whatever their dtypes, and whether dense or sparse."""
    others = np.array(list(columns), dtype=np.float64).T + 0.0
    return [digest_of(own + other.tobytes()) for own, other in zip(_row_bytes(X), others, strict=True)]


def _row_bytes(X: Any) -> Iterator[bytes]:
    if is_frame(X):
        table = table_from_frame("The frame", X, [], ())
        return (number.tobytes() for number in hash_cells(table, table.columns, ())[USED])
    if not scipy.sparse.issparse(X):
        return (row.nonzero()[0].tobytes() + row[row != 0].tobytes() for row in X)
    X = scipy.sparse.csr_array(X, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    places = X.indices.astype(np.intp)
    return (places[start:stop].tobytes() + X.data[start:stop].tobytes() for start, stop in pairwise(X.indptr))
