"""Data frames, from Parquet or from a user, whose columns have types of their own."""

import sys
from collections.abc import Collection
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_cminimax.data._cells.column import EXACT_BELOW, Column, marker_numbers
from torch_cminimax.data._cells.number_column import NumberColumn
from torch_cminimax.data._errors import DataError
from torch_cminimax.data._formats.grid import distinct_names
from torch_cminimax.data._limits import check_width
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import RawTable

_UNUSABLE: dict[str, Any] = {
    "lists": list | tuple | set | frozenset | np.ndarray,
    "records": dict,
    "binary data": bytes | bytearray,
    "durations": timedelta | np.timedelta64 | pd.DateOffset,
    "complex numbers": complex | np.complexfloating,
}
_NO_CELLS = Column.of(np.empty(0))


def as_pandas(frame: Any) -> pd.DataFrame:
    """A pandas frame as it is, or a Polars frame converted."""
    if isinstance(frame, pd.DataFrame):
        return frame
    # Whoever holds a Polars frame has imported Polars.
    if (polars := sys.modules.get("polars")) and isinstance(frame, polars.DataFrame):
        return frame.to_pandas()
    remedy = " Call its collect() first." * hasattr(frame, "collect")
    raise DataError(f"Expected a pandas or Polars DataFrame, not a {type(frame).__name__}.{remedy}")


def table_from_frame(
    source: str, frame: pd.DataFrame, notes: list[str], missing: Collection[str]
) -> RawTable:
    """One row for each of the frame's, without its index. Later changes to the frame do not reach it."""
    if frame.empty:
        raise DataError(f"{source} has no {'columns' if len(frame) else 'rows'}.")
    check_width(source, len(frame.columns))
    options = Options(missing=list(missing))
    names = [str(name).strip() or str(number) for number, name in enumerate(frame.columns, start=1)]
    cells = {
        name: _column(series, options.missing or ())
        for name, (_, series) in zip(distinct_names(names, notes), frame.items(), strict=True)
    }
    lines = np.arange(1, len(frame) + 1)
    return RawTable(source, cells, lines, tuple(notes), line_word="row", options=options, is_typed=True)


def _column(series: pd.Series, missing: Collection[str]) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _column(series.sparse.to_dense(), missing)
    if isinstance(dtype, pd.CategoricalDtype):
        return replace(Column.of(series, missing), unusable=_unusable(dtype.categories))
    if dtype.kind in "iuf":
        return _numbers(series, missing)
    if isinstance(dtype, pd.StringDtype) or (dtype.kind in "bM" and not isinstance(dtype, pd.ArrowDtype)):
        return Column.of(series, missing)
    if dtype.kind == "m":
        return replace(Column.of(series, missing), unusable="durations")
    cells = series.astype(object)
    if pd.api.types.infer_dtype(filled := cells.dropna()) in ("floating", "mixed-integer-float"):
        return _numbers(cells.where(cells.notna(), np.nan).astype(np.float64), missing)
    # Lists and records cannot be hashed; as text they can still be dropped by name.
    return replace(Column.of(cells.map(str, na_action="ignore"), missing), unusable=_unusable(filled))


def _unusable(cells: Any) -> str:
    types = set(map(type, cells))
    return next(
        (kind for kind, bases in _UNUSABLE.items() if any(issubclass(one, bases) for one in types)), ""
    )


def _numbers(series: pd.Series, missing: Collection[str]) -> Column:
    numbers = series.to_numpy(np.float64, copy=True, na_value=np.nan)
    if series.dtype.kind == "f" and series.dtype.itemsize < 8:
        # The float32 that is written 0.1 means 0.1, as it would in a text file.
        numbers = pa.array(numbers.astype(np.float32)).cast("string").cast("float64").to_numpy().copy()
    if (np.abs(numbers) >= EXACT_BELOW).any():
        return Column.of(series, missing)
    if (zeros := np.flatnonzero(numbers == 0)).size:  # 0.0 and -0.0 are one cell, as in a spelled column.
        numbers[zeros] = numbers[zeros[0]]
    if markers := marker_numbers(missing):
        numbers[np.isin(numbers, markers)] = np.nan
    cells = series.to_numpy(copy=True) if isinstance(series.dtype, np.dtype) else series.array.copy()
    if cells.dtype.kind == "f" and cells.dtype.itemsize == 2:  # pandas cannot hash float16.
        cells = numbers
    blank = np.isnan(numbers)
    others = Column.of(cells[blank], missing) if blank.any() else _NO_CELLS
    return NumberColumn(numbers, None, others, partial(Column.of, cells, missing))
