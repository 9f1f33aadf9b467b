"""Data frames as features, encoded as a file's columns are."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_cminimax._errors import warn
from torch_cminimax.data import DataError, Encoding, Table
from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._encoding.encoding import contents_of, learned_rows
from torch_cminimax.data._encoding.features import Numbered
from torch_cminimax.data._encoding.later import with_new_categories, with_units_noted
from torch_cminimax.data._formats.binary import table_from_arrays
from torch_cminimax.data._formats.frames import as_pandas, table_from_frame
from torch_cminimax.data._options import as_list
from torch_cminimax.data._raw import Defaults

_TARGET = "(y)"
_WEIGHT = "(sample_weight)"
_IN_PLACE_OF_FLAGS = {
    "name it in --categorical": "give it the dtype category",
    "--categorical": "the dtype category",
    "--drop": "DataFrame.drop",
    "--missing": "DataFrame.replace",
    "Give --date-order": "Convert it with pandas.to_datetime, as its order may be",
}


def is_frame(data: Any) -> bool:
    polars = sys.modules.get("polars")
    return isinstance(data, pd.DataFrame) or (
        polars is not None and isinstance(data, polars.DataFrame | polars.LazyFrame)
    )


def table_of(frame: Any, encoding: Encoding, missing: Any = None) -> Table:
    """Columns that are merely numbered go by position, as those of a file without a header do."""
    frame = as_pandas(frame)
    if isinstance(contents_of(encoding).features[0], Numbered):
        return Table(table_from_arrays("The frame", frame.to_numpy(np.float64), {}, []))
    raw = table_from_frame("The frame", frame, [], as_list(missing))
    is_counted = list(frame.columns) == list(range(frame.shape[1]))
    is_numbered = pd.api.types.is_integer_dtype(frame.columns) and not contents_of(encoding).layout.has_header
    return Table(replace(raw, has_header=not (is_counted or is_numbered)))


def holds_only_numbers(frame: Any) -> bool:
    """Whether it is an array with names: no text, category, date or missing value."""
    frame = as_pandas(frame).infer_objects()
    return all(map(pd.api.types.is_numeric_dtype, frame.dtypes)) and not frame.isna().any(axis=None)


def _for_frames(message: str) -> str:
    for flag, way in _IN_PLACE_OF_FLAGS.items():
        message = message.replace(flag, way)
    return message


@contextmanager
def _in_terms_of_frames() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(_for_frames(str(error))) from None


@dataclass(frozen=True)
class FrameEncoding:
    """An ``Encoding`` of which only the features are used."""

    encoding: Encoding
    columns: list[Any]

    @classmethod
    @_in_terms_of_frames()
    def fit(cls, frame: pd.DataFrame, weight: np.ndarray) -> Self:
        raw = table_from_frame("The frame", frame, [], ())
        kinds = zip(raw.columns, frame.dtypes, strict=True)
        declared = [name for name, kind in kinds if isinstance(kind, pd.CategoricalDtype)]
        raw = raw.with_cells({_TARGET: Column.of(np.zeros(len(frame))), _WEIGHT: Column.of(weight)})
        table = Table(replace(raw, defaults=Defaults(categorical=raw.defaults.categorical)))
        encoding = Encoding.fit(
            table, task="regression", target=_TARGET, weight=_WEIGHT, categorical=declared
        )
        _warn(*table.notes, *contents_of(encoding).notes)
        return cls(encoding, list(frame.columns))

    @_in_terms_of_frames()
    def table(self, frame: pd.DataFrame | Table) -> Table:
        return frame if isinstance(frame, Table) else Table(table_from_frame("The frame", frame, [], ()))

    @_in_terms_of_frames()
    def extended(self, table: Table, remedy: str | None) -> Self:
        rows = learned_rows(self.encoding, table, targets=False)
        encoding = with_units_noted(self.encoding, rows, remedy, targets=False)
        return replace(self, encoding=with_new_categories(encoding, rows))

    def as_frame(self, data: Any) -> pd.DataFrame:
        """An array's columns are taken to be those of the first frame."""
        if is_frame(data):
            return as_pandas(data)
        cells = np.asarray(data, dtype=object)
        if cells.shape[1:] != (len(self.columns),):
            raise ValueError(f"X has the shape {cells.shape}. Give a frame with the columns {self.columns}.")
        return pd.DataFrame(cells, columns=self.columns).infer_objects()

    @_in_terms_of_frames()
    def encode(self, frame: pd.DataFrame | Table, to_learn: bool) -> Tensor:
        """Missing cells are in the nature of frames, as are new categories among rows to predict."""
        rows = self.encoding.encode(self.table(frame), targets=False, dtype=torch.float64)
        notes = rows.notes[bool(rows.missing_rows) :]
        _warn(*(note for note in notes if to_learn or not note.startswith("not seen in training")))
        return rows.features


def _warn(*notes: str) -> None:
    for note in notes:
        warn(f"In X, {_for_frames(note)}")
