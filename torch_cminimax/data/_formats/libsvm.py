"""The LIBSVM (svmlight) format: scikit-learn's parser, after mending what it would reject."""

import io
import re
from typing import TYPE_CHECKING

import numpy as np

from torch_cminimax.data._cells.column import NUMBER, Column
from torch_cminimax.data._errors import DataError, quoted
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._limits import MAX_FEATURES, MAX_MAGNITUDE
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import Defaults, RawTable

if TYPE_CHECKING:
    import scipy.sparse

_LABEL = rf"{NUMBER.pattern}|\d+(?:,\d+)+|[^\s\d:,;|][^\s:,;|]*"
_ROW = re.compile(rf"\s*(?:(?:{_LABEL})\s+)?(?:qid:\S+\s+)?-?\d+: *[^\s:,;|]+(?:\s|$)", re.IGNORECASE)
_QUERY = re.compile(r"\bqid:\S+")


def looks_like_libsvm(text: str) -> bool:
    """Whether, of the first lines with more than a lone label, most are ``label index:value ...``."""
    lines = (line.partition("#")[0] for line in text[:100_000].split("\n"))
    telling = [line for line in lines if re.search(r"\S[\s:,;]+\S", line)][:100]
    return 2 * sum(bool(_ROW.match(line)) for line in telling) >= max(len(telling), 1)


def read_libsvm(file: File, text: str, options: Options) -> RawTable:
    if "qid:" in text:
        text = _QUERY.sub("", text)
        file.notes.append("qid values are not used")
    numbers, labels, rows = [], [], []
    skipped = options.skip_lines or 0
    for number, line in enumerate(text.split("\n")[skipped:], start=skipped + 1):
        if line := line.partition("#")[0].strip():
            first = line.split(maxsplit=1)[0]
            label = "" if ":" in first else first
            numbers.append(number)
            labels.append(label)
            rows.append(line[len(label) :])
    if not rows:
        raise DataError(f"{file.source} has no rows.")

    try:
        matrix = _parse(rows)
    except (ValueError, OverflowError):
        matrix = _parse(
            [_mend(row, f"{file.source}, line {n}") for n, row in zip(numbers, rows, strict=True)]
        )
    table = RawTable(
        file.source,
        {"label": Column.of(np.array(labels, dtype=object))},
        np.array(numbers),
        tuple(file.notes),
        matrix=matrix,
        first_feature=0 if (matrix.indices == 0).any() else 1,
        defaults=Defaults(target="label"),
        is_typed=True,
    )
    _check_labels(table, labels)
    check_matrix(table)
    return table


def check_matrix(table: RawTable) -> None:
    """Refuse numbered features that are too many or not finite."""
    assert table.matrix is not None
    table.refuse_entry(table.matrix.indices > MAX_FEATURES, f"past the limit of {MAX_FEATURES:,} features.")
    usable = np.abs(table.matrix.data) <= MAX_MAGNITUDE
    table.refuse_entry(~usable, "the value is NaN, infinite or too large for float32.")


def _parse(rows: list[str]) -> "scipy.sparse.csr_array":
    import scipy.sparse  # Not above, as these take a second to load.
    from sklearn.datasets import load_svmlight_file

    # The labels are kept apart, in their own spelling, so the parser gets a zero for each.
    content = "".join(f"0 {row}\n" for row in rows).encode()
    matrix, _ = load_svmlight_file(io.BytesIO(content), zero_based=True)
    return scipy.sparse.csr_array(matrix)


def _mend(row: str, where: str) -> str:
    """Sort a row's features and close up ``9: .25``, or say what is wrong with it."""
    values: dict[int, str] = {}
    for pair in re.sub(r":\s+(?=[^\s:]+(\s|$))", ":", row).split():
        index, _, value = pair.partition(":")
        if not re.fullmatch(r"[0-9]{1,30}", index) or not value:
            raise DataError(f"{where}: {quoted(pair)} is not index:value.")
        if int(index) > MAX_FEATURES:
            raise DataError(f"{where}, feature {index}: past the limit of {MAX_FEATURES:,} features.")
        if not NUMBER.fullmatch(value):
            raise DataError(f"{where}, feature {index}: {quoted(value)} is not a number.")
        if int(index) in values:
            raise DataError(f"{where}, feature {index}: given twice.")
        values[int(index)] = value
    return " ".join(f"{index}:{values[index]}" for index in sorted(values))


def _check_labels(table: RawTable, labels: list[str]) -> None:
    several = np.array(["," in label for label in labels])
    table.refuse(several, "label", "is several labels; multi-label files are not supported.")
    for row, label in enumerate(labels):
        if label.casefold() == "nan":
            raise DataError(f"{table.where(row)}: the label is NaN.")
    if table.column("label").mostly_numbers:
        table.numbers("label", "Most labels in this file are numbers.")
