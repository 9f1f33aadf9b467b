"""The options that settle what a reader cannot tell from a file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields

from torch_cminimax.data._errors import DataError, quoted, suggestion

_GRID = {"header", "skip_lines", "columns", "decimal", "date_order", "missing", "keep_totals"}
OPTIONS_OF_FORMAT = {
    "csv": _GRID | {"delimiter", "charset"},
    "excel": _GRID | {"sheet"},
    "libsvm": {"charset", "skip_lines"},
    "npz": set(),
    "parquet": {"missing", "date_order", "keep_totals"},
    "arff": {"charset", "missing", "date_order"},
    "jsonl": {"charset", "skip_lines", "missing", "date_order", "keep_totals"},
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def as_list(items: str | int | Iterable[str | int] | None) -> list[str]:
    """Take one item, several, or several in one comma-separated string, as a command line gives them."""
    if isinstance(items, str):
        items = items.split(",") if items else []
    elif items is not None and not isinstance(items, Iterable):
        items = [items]
    return [str(item).strip() for item in items or []]


@dataclass
class Options:
    """The keywords of ``read``, which documents them. None leaves the matter to the reader."""

    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    charset: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    columns: Sequence[str] | None = None
    missing: Sequence[str] | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    keep_totals: bool | None = None

    def __post_init__(self) -> None:
        self.columns, self.missing = as_list(self.columns) or None, as_list(self.missing) or None
        if self.format is not None and self.format not in OPTIONS_OF_FORMAT:
            raise DataError(
                f"--format {quoted(self.format)} is unknown. {suggestion(self.format, OPTIONS_OF_FORMAT)}"
            )
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise DataError(f"--delimiter is one character, tab or space, not {quoted(self.delimiter)}.")
        if self.decimal not in (None, ".", ","):
            raise DataError(f"--decimal is '.' or ',', not {quoted(self.decimal)}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise DataError(f"--date-order is dmy, mdy or ymd, not {quoted(self.date_order)}.")
        if self.skip_lines is not None and self.skip_lines < 0:
            raise DataError(f"--skip-lines cannot be negative, and is {self.skip_lines}.")

    def require_only(self, allowed: set[str], what: str) -> None:
        for option in fields(self):
            if option.name not in allowed and getattr(self, option.name) is not None:
                raise DataError(f"--{option.name.replace('_', '-')} does not apply to {what}.")
