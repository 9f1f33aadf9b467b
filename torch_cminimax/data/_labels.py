"""How a target or a protected attribute becomes numbers, and how predictions go back."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from torch_cminimax.data._column import NUMBER, key
from torch_cminimax.data._errors import DataError, listing, quoted, suggestion
from torch_cminimax.data._features import moments
from torch_cminimax.data._limits import MAX_CATEGORIES
from torch_cminimax.data._options import as_list
from torch_cminimax.data._table import Table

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
    def fit(cls, table: Table, column: str, standardize: bool) -> Self:
        remedy = "Regression needs numbers or two classes; see --target and --positive."
        numbers = table._numbers(column, remedy)
        return cls(column, *moments(numbers)) if standardize else cls(column)

    def encode(self, table: Table) -> np.ndarray:
        return (table._numbers(self.column, "The target was one in training.") - self.mean) / self.scale

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        return outputs * self.scale + self.mean

    def __str__(self) -> str:
        if (self.mean, self.scale) == (0, 1):
            return "numbers as they are"
        return f"standardized (mean {self.mean:.4g}, deviation {self.scale:.4g})"


@dataclass(frozen=True)
class Classes:
    """Labels as 0 to k - 1."""

    column: str
    labels: list[str]

    @classmethod
    def fit(cls, table: Table, column: str) -> Self:
        labels = table._column(column).categories(whole_file=True)
        where = f"{table.source}, column {quoted(column)}"
        if len(labels) < 2:
            raise DataError(f"{where} holds only {listing(labels)}; two or more classes are needed.")
        if len(labels) > MAX_CATEGORIES:
            raise DataError(f"{where}: {len(labels):,} classes, past the limit of {MAX_CATEGORIES:,}.")
        return cls(column, labels)

    def encode(self, table: Table) -> np.ndarray:
        return _known_positions(table, self.column, self.labels)

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        if outputs.ndim == 2 and outputs.shape[1] == len(self.labels):
            outputs = outputs.argmax(axis=1)
        if outputs.ndim != 1 or not np.isin(outputs, range(len(self.labels))).all():
            raise DataError(f"Expected {len(self.labels)} scores or one class number for each row.")
        return np.array(self.labels)[outputs.astype(np.int64)]

    def __str__(self) -> str:
        return f"{listing(self.labels, most=5)} as 0 to {len(self.labels) - 1}"


@dataclass(frozen=True)
class Split:
    """Two sides as +1 and -1: by the values listed, or by a ``rule`` such as ``>=40``."""

    column: str
    positive: list[str]
    negative: list[str]
    rule: str | None = None

    @classmethod
    def fit(cls, table: Table, column: str, choice: Choice | None, option: str) -> Self:
        values = table._column(column).categories(whole_file=True)
        where = f"{table.source}, column {quoted(column)}"
        if choice is None:
            if len(values) != 2:
                raise DataError(
                    f"{where} holds {listing(values)}, not two values. Say which is +1 with {option}, "
                    "as a value, a list, or a rule such as '>=40'."
                )
            # The later of the two, which makes +1 of 1, yes, true and >50K, unless the other is good news.
            choice = [max(reversed(values), key=lambda value: key(value) in _AFFIRMATIVE)]

        spelling = {key(value): value for value in values}
        if isinstance(choice, Sequence) and not isinstance(choice, str):
            chosen = as_list(choice)
        elif key(text := str(choice).strip()) in spelling:
            chosen = [text]
        elif _RULE.fullmatch(text):
            return cls(column, [], [], text)
        else:
            chosen = as_list(text)
        if len(values) == 1:  # An early file may not have met the other side yet.
            spelling = {key(value): value for value in chosen} | spelling
        for value in chosen or [""]:
            if key(value) not in spelling:
                raise DataError(f"{where} has no {quoted(value)} for {option}. {suggestion(value, values)}")
        positive = [spelling.pop(name) for name in dict.fromkeys(map(key, chosen))]
        if len(spelling) > MAX_CATEGORIES:
            raise DataError(f"{where}: {len(values):,} values, past the limit of {MAX_CATEGORIES:,}.")
        return cls(column, positive, list(spelling.values()))

    def encode(self, table: Table) -> np.ndarray:
        """The sides of a target. A third label is refused where training saw exactly two."""
        if len(self.positive) == len(self.negative) == 1:
            _known_positions(table, self.column, self.negative + self.positive)
        return self.sides(table)

    def sides(self, table: Table) -> np.ndarray:
        if self.rule and (rule := _RULE.fullmatch(self.rule)):
            numbers = table._numbers(self.column, f"The rule {self.rule} needs one.")
            return np.where(_COMPARISONS[rule[1]](numbers, float(rule[2])), 1.0, -1.0)
        return np.where(table._column(self.column).positions(self.positive) >= 0, 1.0, -1.0)

    def unseen(self, table: Table) -> np.ndarray:
        if self.rule:
            return np.zeros(len(table), dtype=bool)
        return table._column(self.column).positions(self.positive + self.negative) < 0

    @property
    def labels(self) -> list[str]:
        """What to call the -1 side and the +1 side."""
        positive = self.rule or " or ".join(self.positive)
        return [self.negative[0] if len(self.negative) == 1 else f"not {positive}", positive]

    def decode(self, outputs: np.ndarray) -> np.ndarray:
        return np.array(self.labels)[(outputs > 0).astype(np.int64)]

    def __str__(self) -> str:
        negative = listing(self.negative, most=4) or "the rest"
        return f"{self.rule or listing(self.positive, most=4)} as +1, {negative} as -1"


def _known_positions(table: Table, column: str, labels: list[str]) -> np.ndarray:
    positions = table._column(column).positions(labels)
    table._refuse(positions < 0, column, f"is none of the labels seen in training: {listing(labels)}.")
    return positions


def fit_target(
    table: Table, column: str, task: str, positive: Choice | None, scale: bool
) -> Quantity | Classes | Split:
    if task == "multiclass":
        if positive is not None:
            raise DataError("--positive does not apply to a multiclass task.")
        return Classes.fit(table, column)
    two_classes = len(table._column(column).categories(whole_file=True)) == 2
    if task == "binary" or two_classes or positive is not None:
        return Split.fit(table, column, positive, "--positive")
    return Quantity.fit(table, column, standardize=scale)
