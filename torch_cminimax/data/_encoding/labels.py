"""How a target, a protected attribute or a weight becomes numbers, and how predictions go back."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torch_cminimax.data._cells.column import NUMBER, key
from torch_cminimax.data._encoding.features import Findings, moments, unseen_note
from torch_cminimax.data._errors import DataError, listing, quoted, suggestion
from torch_cminimax.data._limits import MAX_CATEGORIES
from torch_cminimax.data._options import as_list
from torch_cminimax.data._raw import RawTable

Choice = str | int | float | Sequence[str | int]

_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
_RULE = re.compile(rf"([<>]=?)\s*({NUMBER.pattern})")
_AFFIRMATIVE = {"approved", "accepted", "granted", "good", "pass", "passed", "ja", "win"}


@dataclass(frozen=True)
class Quantity:
    """A numeric target, less ``mean`` and divided by ``scale``."""

    column: str
    mean: float = 0.0
    scale: float = 1.0

    @classmethod
    def fit(cls, table: RawTable, column: str, standardize: bool, weights: np.ndarray | None) -> Self:
        remedy = (
            "Regression needs numbers or two classes; see --target, --positive and --problem classification."
        )
        numbers = table.numbers(column, remedy)
        return cls(column, *moments(numbers, weights)) if standardize else cls(column)

    def encode(self, table: RawTable) -> np.ndarray:
        return (table.numbers(self.column, "The target was one in training.") - self.mean) / self.scale

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        return outputs * self.scale + self.mean

    def __str__(self) -> str:
        if (self.mean, self.scale) == (0, 1):
            return "numbers as they are"
        return f"standardized (mean {self.mean:.4g}, deviation {self.scale:.4g})"


@dataclass(frozen=True)
class Weight:
    """How much each row counts, against the training rows' ``mean``.

    If it ``counts_rows``, a weight of k is k copies of the row, and so a row of weight 0 is left out.
    """

    column: str
    mean: float = 1.0
    counts_rows: bool = False

    @classmethod
    def fit(cls, table: RawTable, column: str) -> Self:
        if not (mean := float(cls(column).encode(table).mean())):
            raise DataError(f"{table.source}, column {quoted(column)}: every --weight is 0.")
        return cls(column, mean)

    def encode(self, table: RawTable) -> np.ndarray:
        numbers = table.numbers(self.column, "A --weight must be one.")
        table.refuse(numbers < 0, self.column, "is negative, which a --weight cannot be.")
        return numbers / self.mean

    def __str__(self) -> str:
        return "so many copies of the row" if self.counts_rows else f"divided by its mean, {self.mean:.4g}"


@dataclass(frozen=True)
class Classes:
    """Labels, of classes or groups, as 0 to k - 1."""

    column: str
    labels: list[str]

    @classmethod
    def fit(cls, table: RawTable, column: str, least: int = 2) -> Self:
        found = cls(column, []).extended(table)
        if len(found.labels) < least:
            raise DataError(
                f"{table.source}, column {quoted(column)} holds only {listing(found.labels)}; "
                "two or more classes are needed."
            )
        return found

    def extended(self, table: RawTable) -> Self:
        """With the file's new labels after the known ones."""
        labels = self.labels + new_values(table, self.column, self.labels)
        if len(labels) > MAX_CATEGORIES:
            where = f"{table.source}, column {quoted(self.column)}"
            raise DataError(f"{where}: {len(labels):,} classes, past the limit of {MAX_CATEGORIES:,}.")
        return replace(self, labels=labels)

    @property
    def known(self) -> list[str]:
        return self.labels

    def encode(self, table: RawTable) -> np.ndarray:
        return _known_positions(table, self.column, self.labels)

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        return _decode_classes(self.labels, outputs)

    def __str__(self) -> str:
        if not self.labels:
            return "no values yet"
        return f"{listing(self.labels, most=5)} as 0{f' to {len(self.labels) - 1}' * (len(self.labels) > 1)}"


@dataclass(frozen=True)
class Split:
    """Two sides as +1 and -1: by the values listed, or by a ``rule`` such as ``>=40``.

    Where they are ``numbered`` like classes, the sides are 1 and 0.
    """

    column: str
    positive: list[str]
    negative: list[str]
    rule: str | None = None
    numbered: bool = False

    @classmethod
    def fit(cls, table: RawTable, column: str, choice: Choice | None, option: str) -> Self:
        key_of = table.column(column).key_of
        values = table.column(column).categories(whole_file=True)
        where = f"{table.source}, column {quoted(column)}"
        if choice is None:
            if len(values) != 2:
                raise DataError(
                    f"{where} holds {listing(values)}, not two values. Say which is +1 with {option}, "
                    "as a value, a list, or a rule such as '>=40'."
                )
            choice = [usual_positive(values)]

        spelling = {key_of(value): value for value in values}
        if isinstance(choice, Sequence) and not isinstance(choice, str):
            chosen = as_list(choice)
        elif key_of(text := str(choice).strip()) in spelling:
            chosen = [text]
        elif _RULE.fullmatch(text):
            return cls(column, [], [], text)
        else:
            chosen = as_list(text)
        if len(values) < 2:  # An early file may not have met the other side yet.
            spelling = {key_of(value): value for value in chosen} | spelling
        for value in chosen or [""]:
            if key_of(value) not in spelling:
                raise DataError(f"{where} has no {quoted(value)} for {option}. {suggestion(value, values)}")
        positive = [spelling.pop(name) for name in dict.fromkeys(map(key_of, chosen))]
        if len(spelling) > MAX_CATEGORIES:
            raise DataError(f"{where}: {len(values):,} values, past the limit of {MAX_CATEGORIES:,}.")
        return cls(column, positive, list(spelling.values()))

    def encode(self, table: RawTable) -> np.ndarray:
        """The sides of a target. A third label is refused where training saw exactly two."""
        if len(self.positive) == len(self.negative) == 1 and not self.numbered:
            _known_positions(table, self.column, self.negative + self.positive)
        return self.sides(table)

    def sides(self, table: RawTable) -> np.ndarray:
        if self.rule and (rule := _RULE.fullmatch(self.rule)):
            numbers = table.numbers(self.column, f"The rule {self.rule} needs one.")
            is_positive = _COMPARISONS[rule[1]](numbers, float(rule[2]))
        else:
            is_positive = table.column(self.column).positions(self.positive) >= 0
        return is_positive.astype(np.int64) if self.numbered else np.where(is_positive, 1.0, -1.0)

    def extended(self, table: RawTable) -> Self:
        """With the file's new values on the negative side."""
        new = [] if self.rule else new_values(table, self.column, self.known)
        return replace(self, negative=self.negative + new)

    @property
    def known(self) -> list[str]:
        return self.positive + self.negative

    def findings(self, table: RawTable) -> Findings:
        if self.rule:
            return Findings()
        cells = table.column(self.column)
        unseen = (cells.positions(self.known) < 0) & ~cells.missing
        fate = f"counts as {quoted(self.labels[0])}"
        return Findings(unseen=unseen, note=unseen_note(table, self.column, unseen, self.known, fate))

    @property
    def labels(self) -> list[str]:
        """What to call the -1 side and the +1 side."""
        positive = self.rule or " or ".join(self.positive)
        return [self.negative[0] if len(self.negative) == 1 else f"not {positive}", positive]

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        if self.numbered:
            return _decode_classes(self.labels, outputs)
        return np.array(self.labels)[(outputs > 0).astype(np.int64)]

    def __str__(self) -> str:
        negative = listing(self.negative, most=4) or "the rest"
        one, other = ("1", "0") if self.numbered else ("+1", "-1")
        return f"{self.rule or listing(self.positive, most=4)} as {one}, {negative} as {other}"


def usual_positive(values: list[str]) -> str:
    """The later of the two, which makes +1 of 1, yes, true and >50K, unless the other is good news."""
    return max(reversed(values), key=lambda value: key(value) in _AFFIRMATIVE)


def new_values(table: RawTable, column: str, known: list[str], whole_file: bool = True) -> list[str]:
    cells = table.column(column)
    keys = set(map(cells.key_of, known))
    return [value for value in cells.categories(whole_file=whole_file) if cells.key_of(value) not in keys]


def _decode_classes(labels: list[str], outputs: np.ndarray) -> np.ndarray:
    # A model has two scores even while only one class is known.
    if outputs.ndim == 2 and outputs.shape[1] in (len(labels), max(len(labels), 2)):
        outputs = outputs[:, : len(labels)].argmax(axis=1)
    if outputs.ndim != 1 or not np.isin(outputs, range(len(labels))).all():
        raise DataError(f"Expected {len(labels)} scores or one class number for each row.")
    return np.array(labels)[outputs.astype(np.int64)]


def _known_positions(table: RawTable, column: str, labels: list[str]) -> np.ndarray:
    positions = table.column(column).positions(labels)
    remedy = "New ones join only with --problem classification (in Python, by encoding.extended)."
    table.refuse(
        positions < 0, column, f"is none of the labels seen in training: {listing(labels)}. {remedy}"
    )
    return positions
