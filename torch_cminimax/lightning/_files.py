"""Files and named data sets as tensors. Importing this loads pandas and scikit-learn."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_cminimax.data import Encoding, Table, read


class Rows(NamedTuple):
    features: Tensor
    target: Tensor


class ProtectedRows(NamedTuple):
    features: Tensor
    target: Tensor
    protected: Tensor


def read_table(source: str | os.PathLike[str], options: Mapping[str, Any] | None) -> Table:
    table = read(source, **(options or {}))
    rank_zero_info(repr(table))
    return table


def fit_encoding(table: Table, encoding: Encoding | Mapping[str, Any] | None) -> Encoding:
    if isinstance(encoding, Encoding):
        return encoding
    return Encoding.fit(table, **{"task": "regression", **(encoding or {})})


def encode(table: Table, encoding: Encoding) -> Rows | ProtectedRows:
    rows = encoding.encode(table)
    for note in rows.notes:
        rank_zero_info(f"{table.source}: {note}")
    assert rows.target is not None
    if rows.protected is None:
        return Rows(rows.features, rows.target)
    return ProtectedRows(rows.features, rows.target, rows.protected)
