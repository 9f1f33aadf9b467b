"""Files and named data sets as tensors. Importing this loads pandas and scikit-learn."""

import os
from collections import namedtuple
from collections.abc import Mapping
from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_cminimax.data import Encoding, Table, read


def read_table(
    source: str | os.PathLike[str], options: Mapping[str, Any] | None, like: Encoding | None = None
) -> Table:
    table = (like.read if like else read)(source, **(options or {}))
    rank_zero_info(repr(table))
    return table


def fit_encoding(table: Table, encoding: Encoding | Mapping[str, Any] | None) -> Encoding:
    if isinstance(encoding, Encoding):
        return encoding
    fitted = Encoding.fit(table, **{"task": "regression", **(encoding or {})})
    rank_zero_info(repr(fitted))  # It names the columns that were left out.
    return fitted


def encode(table: Table, encoding: Encoding) -> tuple[Tensor, ...]:
    rows = encoding.encode(table)
    for note in rows.notes:
        rank_zero_info(f"{table.source}: {note}")
    return namedtuple("Rows", rows.fields)(**rows.fields)
