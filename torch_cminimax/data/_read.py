"""The one way in: tell a path from a name, and hand the content to the reader of its format."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from torch_cminimax.data._datasets.catalog import (
    DATASETS,
    MAIN_MEMBERS,
    NamedDataset,
    credited,
    lookup,
    misfit,
    recognize,
)
from torch_cminimax.data._datasets.fetch import fetch
from torch_cminimax.data._datasets.provided import make_matrix_games, make_wireless, read_bundled, read_mnist
from torch_cminimax.data._errors import DataError, listing, nearest
from torch_cminimax.data._formats.arff import looks_like_arff, read_arff
from torch_cminimax.data._formats.binary import read_excel, read_npz, read_parquet
from torch_cminimax.data._formats.delimited import read_delimited
from torch_cminimax.data._formats.files import File, load
from torch_cminimax.data._formats.json_lines import looks_like_json_lines, read_json_lines
from torch_cminimax.data._formats.libsvm import looks_like_libsvm, read_libsvm
from torch_cminimax.data._layout import Layout
from torch_cminimax.data._options import OPTIONS_OF_FORMAT, Options
from torch_cminimax.data._raw import RawTable
from torch_cminimax.data._table import Table

_BINARY_READERS = {"npz": read_npz, "parquet": read_parquet, "excel": read_excel}
_TEXT_READERS = {"libsvm": read_libsvm, "arff": read_arff, "jsonl": read_json_lines}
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
    date_order: str | None = None,
    charset: str | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
    columns: str | Sequence[str] | None = None,
    missing: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    keep_totals: bool | None = None,
) -> Table:
    """Read a file, or a data set by name. Everything is detected from the content; options overrule that.

    Args:
        source: A path, or a name from ``DATASETS``. A file that exists wins over a name.
        format: ``"csv"`` (any delimited text), ``"libsvm"``, ``"arff"``, ``"jsonl"``, ``"npz"``, ``"parquet"``
            or ``"excel"``.
        delimiter: The character between cells, or ``"tab"`` or ``"space"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/2024.
        charset: The text's character set, such as ``"cp1250"``.
        header: Whether the first row names the columns.
        skip_lines: How many lines stand above the header or first row.
        columns: Names for all the columns, in order.
        missing: More spellings of a missing cell, beside empty, ``?``, ``NA``, ``N/A``, ``NaN`` and ``null``.
        sheet: The sheet of a workbook, by name or by number from 1.
        member: The file to take from a zip archive.
        keep_totals: Whether to keep rows that seem to be the totals or averages of others.

    Raises:
        DataError: If the rows cannot be read, or could be read in more than one way. Cells are not
            judged until an ``Encoding`` uses their column.
    """
    options = Options(
        format,
        delimiter,
        decimal,
        charset,
        header,
        skip_lines,
        columns,
        missing,
        sheet,
        date_order,
        keep_totals,
    )
    return _read(source, options, member, None)


def read_later(
    source: str | os.PathLike[str], earlier: Layout, member: str | None = None, **options: Any
) -> Table:
    return _read(source, Options(**options), member, earlier)


def _read(
    source: str | os.PathLike[str], options: Options, member: str | None, earlier: Layout | None
) -> Table:
    path = Path(os.path.expanduser(source))
    if os.path.exists(path) and not path.is_dir():
        return Table(_read_file(replace(load(path, member, MAIN_MEMBERS), earlier=earlier), options))
    if dataset := lookup(os.fspath(source)):
        return Table(_read_dataset(dataset, options, member))
    if os.path.isdir(path):
        raise DataError(f"{path} is a folder. Give one file.")
    near = nearest(path.name, [*DATASETS, *glob.glob("*", root_dir=path.parent)])
    raise DataError(
        f"{path} is neither a file nor a named data set.{f' Nearest: {listing(near)}.' if near else ''}"
    )


def _read_file(file: File, options: Options) -> RawTable:
    format = options.format or file.binary_format()
    if format in _BINARY_READERS:
        _check_options(file, options, format)
        table = _BINARY_READERS[format](file, options)
    elif file.content(4) == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{file.source} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    elif charset := options.charset or file.evident_charset():
        table = _read_text(file, charset, format, options)
    else:
        try:
            table = _read_text(file, "utf-8", format, options)
        except DataError:
            if not file.has_only_other_accents():
                raise
            file.notes.append("not UTF-8, so read as Windows-1252 (see --charset)")
            table = _read_text(file, "windows-1252", format, options)
    return recognize(replace(table, options=options))


def _read_text(file: File, charset: str, format: str | None, options: Options) -> RawTable:
    format = format or _text_format(next(file.passages(charset)), options)
    _check_options(file, options, format)
    if format == "csv":
        return read_delimited(file, charset, options)
    return _TEXT_READERS[format](file, "".join(file.passages(charset)), options)


def _text_format(text: str, options: Options) -> str:
    if options.delimiter is not None:
        return "csv"
    # Whoever tells how to find the table in an ARFF file wants it read as delimited text.
    if looks_like_arff(text) and (options.skip_lines, options.header, options.columns) == (None, None, None):
        return "arff"
    if looks_like_json_lines(text):
        return "jsonl"
    return "libsvm" if looks_like_libsvm(text) else "csv"


def _check_options(file: File, options: Options, format: str) -> None:
    options.require_only({"format", *OPTIONS_OF_FORMAT[format]}, f"{file.source}, whose format is {format}")


def _read_dataset(dataset: NamedDataset, options: Options, member: str | None) -> RawTable:
    if dataset.file is None or dataset.url is None:
        options.require_only(set(), dataset.name)
        if member is not None:
            raise DataError(f"--member does not apply to {dataset.name}.")
        table = _PROVIDERS[dataset.name.split("-")[0]](dataset)
    else:
        own_member = PurePosixPath(dataset.file).name if dataset.url.endswith(".zip") else None
        path = fetch(dataset, partial(_fault_of_download, dataset, own_member))
        table = _read_file(load(path, member or (own_member if path.suffix == ".zip" else None)), options)
    return credited(table, dataset, renamed=bool(options.columns))


def _fault_of_download(dataset: NamedDataset, member: str | None, path: Path) -> str | None:
    try:
        return misfit(_read_file(load(path, member), Options()), dataset)
    except DataError as error:
        return str(error).replace(str(path), "the download").rstrip(".")
