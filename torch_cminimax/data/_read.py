"""The one way in: tell a path from a name, and hand the content to the reader of its format."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from torch_cminimax.data._binary import read_excel, read_npz, read_parquet
from torch_cminimax.data._catalog import DATASETS, MAIN_MEMBERS, NamedDataset, lookup, recognize
from torch_cminimax.data._delimited import read_delimited
from torch_cminimax.data._errors import DataError, listing, nearest
from torch_cminimax.data._fetch import fetch
from torch_cminimax.data._files import File, load
from torch_cminimax.data._libsvm import looks_like_libsvm, read_libsvm
from torch_cminimax.data._options import OPTIONS_OF_FORMAT, Options, as_list
from torch_cminimax.data._provided import make_matrix_games, make_wireless, read_bundled, read_mnist
from torch_cminimax.data._table import Table

_BINARY_READERS = {"npz": read_npz, "parquet": read_parquet, "excel": read_excel}
_PROVIDERS = {
    "sklearn": read_bundled,
    "mnist": read_mnist,
    "wireless": make_wireless,
    "matrix": make_matrix_games,
}


def read(
    source: str | os.PathLike[str],
    *,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    charset: str | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
    columns: str | Sequence[str] | None = None,
    missing: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
) -> Table:
    """Read a file, or a data set by name. Everything is detected from the content; options overrule that.

    Args:
        source: A path, or a name from ``DATASETS``. A file that exists wins over a name.
        format: ``"csv"`` (any delimited text), ``"libsvm"``, ``"npz"``, ``"parquet"`` or ``"excel"``.
        delimiter: The character between cells, or ``"tab"`` or ``"space"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        charset: The text's character set, such as ``"cp1250"``.
        header: Whether the first row names the columns.
        skip_lines: How many lines stand above the header or first row.
        columns: Names for all the columns, in order.
        missing: More spellings of a missing cell, beside empty, ``?``, ``NA``, ``N/A``, ``NaN`` and ``null``.
        sheet: The sheet of a workbook, by name or by number from 1.
        member: The file to take from a zip archive.

    Raises:
        DataError: If the rows cannot be read, or could be read in more than one way.
    """
    names, blanks = as_list(columns) or None, as_list(missing) or None
    options = Options(format, delimiter, decimal, charset, header, skip_lines, names, blanks, sheet)
    path = Path(os.path.expanduser(source))
    if os.path.exists(path) and not path.is_dir():
        return _read_file(load(path, member, MAIN_MEMBERS), options)
    if dataset := lookup(os.fspath(source)):
        return _read_dataset(dataset, options, member)
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder. Give one file.")
    near = nearest(path.name, [*DATASETS, *glob.glob("*", root_dir=path.parent)])
    raise DataError(
        f"{path} is neither a file nor a named data set.{f' Nearest: {listing(near)}.' if near else ''}"
    )


def _read_file(file: File, options: Options) -> Table:
    format = options.format or file.binary_format()
    if format in _BINARY_READERS:
        _check_options(file, options, format)
        return recognize(_BINARY_READERS[format](file, options))
    text = file.text(options.charset)
    if format is None:
        format = "libsvm" if options.delimiter is None and looks_like_libsvm(text) else "csv"
    _check_options(file, options, format)
    return recognize((read_libsvm if format == "libsvm" else read_delimited)(file, text, options))


def _check_options(file: File, options: Options, format: str) -> None:
    options.require_only({"format", *OPTIONS_OF_FORMAT[format]}, f"{file.source}, whose format is {format}")


def _read_dataset(dataset: NamedDataset, options: Options, member: str | None) -> Table:
    if dataset.file is None or dataset.url is None:
        options.require_only(set(), dataset.name)
        if member is not None:
            raise DataError(f"--member does not apply to {dataset.name}.")
        table = _PROVIDERS[dataset.name.split("-")[0]](dataset)
    else:
        path = fetch(dataset)
        if path.suffix == ".zip":
            member = member or PurePosixPath(dataset.file).name
        table = _read_file(load(path, member), options)
    # Under the user's own column names, the set's defaults would name columns that are not there.
    defaults = table._defaults if options.columns else dataset._defaults
    return replace(table, notes=(f"data by {dataset.credit}", *table.notes), _defaults=defaults)
