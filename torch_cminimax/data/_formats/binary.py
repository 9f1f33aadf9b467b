"""The formats that are not text: ``.npz``, Parquet and Excel."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._errors import DataError, listing, quoted, suggestion
from torch_cminimax.data._formats.body import SAMPLE_ROWS
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.frames import table_from_frame
from torch_cminimax.data._formats.grid import table_from_rows
from torch_cminimax.data._formats.libsvm import check_matrix
from torch_cminimax.data._formats.totals import without_totals
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import Defaults, RawTable

_MATRIX_NAMES = ("x", "features", "data")
_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "_is_array"}


def read_npz(file: File, options: Options) -> RawTable:
    import scipy.sparse  # Not above, as it is slow to load.

    content = file.content()
    with _reading(file, "an .npz file of plain arrays"):
        arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        if {"format", "shape", "data"} <= arrays.keys():  # Written by scipy.sparse.save_npz.
            arrays = {name: array for name, array in arrays.items() if name not in _SPARSE_PARTS}
            arrays["X"] = scipy.sparse.load_npz(io.BytesIO(content))
    matrices = [name for name, array in arrays.items() if array.ndim > 1]
    if len(matrices) > 1:
        matrices = [name for name in matrices if name.casefold() in _MATRIX_NAMES] or matrices
    if len(matrices) != 1:
        raise DataError(
            f"{file.source} needs one array of rows by features, X. It holds {listing(arrays) or 'none'}."
        )
    matrix = arrays.pop(matrices[0])
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"{file.source}: {quoted(matrices[0])} holds {matrix.dtype}, not real numbers.")
    rows = matrix.shape[0]
    for name, array in arrays.items():
        if array.shape not in ((rows,), (rows, 1)):
            raise DataError(
                f"{file.source}: {quoted(name)} has shape {array.shape}, but there are {rows:,} rows."
            )
    return table_from_arrays(file.source, matrix, arrays, file.notes)


def table_from_arrays(
    source: str, matrix: Any, columns: Mapping[str, np.ndarray], notes: list[str]
) -> RawTable:
    """A table whose features, numbered from 1, are the flattened rows of a dense or sparse array."""
    import scipy.sparse

    if 0 in matrix.shape:
        raise DataError(f"{source} is empty.")
    rows = matrix.shape[0]
    stored = scipy.sparse.csr_array(matrix.reshape(rows, -1).astype(np.float64))
    stored.sum_duplicates()
    shifted = (stored.data, stored.indices + 1, stored.indptr)
    table = RawTable(
        source,
        {name: Column.of(_native(array.ravel())) for name, array in columns.items()},
        np.arange(1, rows + 1),
        tuple(notes),
        matrix=scipy.sparse.csr_array(shifted, shape=(rows, stored.shape[1] + 1)),
        exact_width=True,
        is_typed=True,
        line_word="row",
        defaults=Defaults(target=next(iter(columns)) if len(columns) == 1 else None),
    )
    check_matrix(table)
    return table


def _native(array: np.ndarray) -> np.ndarray:
    """The array in a type that pandas can hash."""
    return array.astype(str) if array.dtype.kind == "S" else array.astype(array.dtype.newbyteorder("="))


def read_parquet(file: File, options: Options) -> RawTable:
    content = file.content()
    with _reading(file, "Parquet"):
        # Whole numbers stay whole.
        frame = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return without_totals(table_from_frame(file.source, frame, file.notes, options.missing or []), options)


def read_excel(file: File, options: Options) -> RawTable:
    try:
        import openpyxl  # noqa: F401
    except ImportError:
        raise DataError(
            f'Reading {file.source} needs openpyxl: pip install "torch-cminimax[excel]"'
        ) from None
    content = file.content()
    with _reading(file, "an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and other things without data.
        with pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
            sheets = pd.read_excel(book, sheet_name=None, header=None, dtype=object, na_filter=False)
            widths = {name: _code_widths(book.book[name]) for name in sheets}
    sheet = _choose_sheet(file, sheets, options.sheet)
    frame = sheets[sheet]
    for position in frame.columns.intersection(list(widths[sheet])):
        width = widths[sheet][position]
        frame[position] = np.array(
            [f"{cell:0{width}}" if type(cell) is int else cell for cell in frame[position]], dtype=object
        )
    rows = [
        (number, [_cell_text(cell) for cell in row]) for number, row in enumerate(frame.to_numpy(), start=1)
    ]
    table = table_from_rows(file, rows[options.skip_lines :], options, line_word="row")
    shown = {_cell_text(cell): str(cell) for cell in frame.to_numpy().flat if isinstance(cell, float)}
    return table.with_cells(
        {name: column.rewritten(lambda text: shown.get(text, text)) for name, column in table.cells.items()}
    )


def _code_widths(sheet: Any) -> dict[int, int]:
    """By position, the columns that a format such as ``00000`` shows with leading zeros."""
    return {
        position: len(cell.number_format)
        for row in sheet.iter_rows(max_row=SAMPLE_ROWS)
        for position, cell in enumerate(row)
        if re.fullmatch("00+", cell.number_format or "")
    }


def _choose_sheet(file: File, sheets: dict[str, pd.DataFrame], wanted: str | int | None) -> str:
    names = list(sheets)
    if wanted is None:
        # A sheet with one column is a cover or a read-me.
        tables = [name for name in names if sheets[name].shape[1] > 1] or names[:1]
        if len(tables) > 1:
            raise DataError(f"{file.source} has several sheets: {listing(tables)}. Choose one with --sheet.")
        if len(names) > 1:
            file.notes.append(f"sheet {quoted(tables[0])} of {len(names)} (see --sheet)")
        return tables[0]
    choices = {str(number): name for number, name in enumerate(names, start=1)}
    choices |= {name.casefold(): name for name in names}
    if str(wanted).casefold() not in choices:
        raise DataError(f"{file.source} has no --sheet {quoted(wanted)}. {suggestion(str(wanted), names)}")
    return choices[str(wanted).casefold()]


def _cell_text(cell: object) -> str:
    text = str(cell)
    # A fourth decimal keeps a true number such as 1.234 from being taken for thousands.
    return f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text


@contextmanager
def _reading(file: File, kind: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # These libraries raise all kinds of error for a damaged file.
        raise DataError(f"{file.source} cannot be read as {kind}: {error}") from error
