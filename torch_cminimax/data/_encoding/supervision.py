"""The columns that are no features: the target, the protected attribute and the weight."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from torch_cminimax.data._encoding.features import Findings
from torch_cminimax.data._encoding.groups import Combinations
from torch_cminimax.data._encoding.labels import (
    Choice,
    Classes,
    Quantity,
    Split,
    Weight,
    new_values,
    usual_positive,
)
from torch_cminimax.data._encoding.roles import Roles
from torch_cminimax.data._errors import DataError, Refusals, listing, quoted
from torch_cminimax.data._raw import RawTable

Groups = Classes | Split | Combinations

_FEW_CLASSES = 20


@dataclass(frozen=True)
class Supervision:
    target: Quantity | Classes | Split
    protected: Groups | None
    weight: Weight | None

    @property
    def parts(self) -> list[Quantity | Classes | Split | Weight]:
        """One for each column."""
        return [part for part in (self.target, *_by_column(self.protected), self.weight) if part]

    @property
    def columns(self) -> list[str]:
        return [part.column for part in self.parts]

    def encode(self, rows: RawTable, refusals: Refusals, dtype: torch.dtype) -> dict[str, Any]:
        """The tensors by their names in ``Encoded``."""
        fields = {}
        for name, part in vars(self).items():
            if part is None:
                continue
            with refusals.about(part.column):
                if name == "protected":
                    _require_known_group(rows, part)
                values = encode_groups(part, rows) if name == "protected" else part.encode(rows)
                tensor = torch.from_numpy(values).to(dtype if values.dtype.kind == "f" else torch.int64)
                rows.refuse(~tensor.isfinite().numpy(), part.column, f"is too large for {dtype} once scaled.")
                fields["group" if name == "protected" and tensor.dtype == torch.int64 else name] = tensor
        return fields

    def findings(self, rows: RawTable) -> list[Findings]:
        return [part.findings(rows) for part in self.parts if isinstance(part, Split)]

    def extended(self, table: RawTable, *, classes: bool, new_groups: bool) -> Self:
        if self.protected and not new_groups:
            _require_known_group(table, self.protected)
        target = self.target.extended(table) if classes and isinstance(self.target, Classes) else self.target
        return replace(self, target=target, protected=self.protected and self.protected.extended(table))

    def extends(self, earlier: Self) -> bool:
        return all(map(_continues, vars(self).values(), vars(earlier).values()))

    def additions(self, earlier: Self) -> list[str]:
        """Notes on the classes and groups that ``extended`` added."""
        notes = []
        for kind, old, new in (
            ("class", earlier.target, self.target),
            ("group", earlier.protected, self.protected),
        ):
            if old != new and isinstance(old, Groups) and isinstance(new, Groups):
                added = listing(new.known[len(old.known) :])
                fate = (
                    f"a {kind} of its own"
                    if not isinstance(new, Split)
                    else f"counted as {quoted(old.labels[0])}"
                )
                notes.append(
                    f"new in {quoted(new.column)}, beside {listing(old.known)}: {added}, each {fate} from now on"
                )
        return notes


def columns_of(groups: Groups | None) -> list[str]:
    return [part.column for part in _by_column(groups)]


def encode_groups(groups: Groups, table: RawTable) -> np.ndarray:
    """Each row's side or number. The number is -1 if any of its protected cells is missing."""
    encode = groups.sides if isinstance(groups, Split) else groups.encode
    is_known = ~np.any([table.column(name).missing for name in columns_of(groups)], axis=0)
    if is_known.all():
        return encode(table)
    numbers = np.full(len(table), -1, dtype=np.int64)
    numbers[is_known] = encode(table[is_known])
    return numbers


def fit_supervision(
    table: RawTable,
    roles: Roles,
    refusals: Refusals,
    *,
    task: str,
    positive: Choice | None,
    group: Choice | None,
    number_groups: bool | None,
    scale: bool,
    weight: Weight | None,
) -> Supervision:
    """Raises all refusals so far, if there are any."""
    if positive is None and task in ("binary", "classification"):
        positive = roles.positive
    if number_groups is None:
        number_groups = task == "classification"
    with refusals.about(roles.target):
        target = _fit_target(
            table, roles.target, task, positive, scale, weight.encode(table) if weight else None
        )
    with refusals.about(" & ".join(roles.protected)):
        protected = _fit_groups(table, roles, group, number_groups)
    refusals.raise_any()
    return Supervision(target, protected, weight)


def _fit_target(
    table: RawTable, column: str, task: str, positive: Choice | None, scale: bool, weights: np.ndarray | None
) -> Quantity | Classes | Split:
    if task == "classification":
        return _fit_classes(table, column, positive)
    if task == "multiclass":
        if positive is not None:
            raise DataError("--positive does not apply to a multiclass task.")
        return Classes.fit(table, column)
    two_classes = table.column(column).count_categories(3, whole_file=True) == 2
    if task == "binary" or two_classes or positive is not None:
        return Split.fit(table, column, positive, "--positive")
    return Quantity.fit(table, column, scale, weights)


def _fit_classes(table: RawTable, column: str, positive: Choice | None) -> Classes | Split:
    """Of two classes the positive one is 1. With more, ``positive`` sets it against the rest."""
    if positive is not None:
        split = Split.fit(table, column, positive, "--positive")
        if len(split.positive) == len(split.negative) == 1:
            return Classes(column, split.labels)
        return replace(split, numbered=True)
    labels, cells = Classes.fit(table, column, least=1).labels, table.column(column)
    are_measured = cells.mostly_numbers and (np.nan_to_num(cells.numbers, posinf=0, neginf=0) % 1).any()
    if len(labels) > _FEW_CLASSES and (
        are_measured or 2 * len(cells.categories()) > len(table) > _FEW_CLASSES
    ):
        raise DataError(
            f"{table.source}, column {quoted(column)} holds {listing(labels, most=3)}, which look like no classes. "
            "Give --problem regression, another --target, or a rule such as --positive '>=40'."
        )
    if len(labels) == 2:
        labels = sorted(labels, key=usual_positive(labels).__eq__)
    return Classes(column, labels)


def _fit_groups(table: RawTable, roles: Roles, choice: Choice | None, numbered: bool) -> Groups | None:
    if not roles.protected:
        if choice is not None:
            raise DataError("--protected-group needs --protected.")
        return None
    if len(roles.protected) > 1:
        if not numbered or choice is not None:
            raise DataError(
                "The combinations of several --protected columns are more than two sides. Name one column, or "
                "take --problem classification or regression without --protected-group."
            )
        return Combinations.of(roles.protected).extended(table)
    (column,) = roles.protected
    if numbered and choice is None:
        return Classes.fit(table, column, least=0)
    choice = roles.protected_group if choice is None else choice
    return replace(Split.fit(table, column, choice, "--protected-group"), numbered=numbered)


def _by_column(groups: Groups | None) -> list[Classes | Split]:
    return [*groups.parts] if isinstance(groups, Combinations) else [groups] if groups else []


def _require_known_group(table: RawTable, protected: Groups) -> None:
    """A file in which no value of a protected column is known has most likely respelt them all."""
    for groups in _by_column(protected):
        values = table.column(groups.column).categories(whole_file=True)
        if groups.known and values and new_values(table, groups.column, groups.known) == values:
            raise DataError(
                f"{table.source}: the protected column {quoted(groups.column)} holds {listing(values)}, and none of "
                f"training's {listing(groups.known)}. Spell them as in training, or if they are new groups, give "
                "--new-groups (in Python, encoding.extended(table, new_groups=True))."
            )


def _continues(later: object, earlier: object) -> bool:
    if isinstance(later, Classes) and isinstance(earlier, Classes):
        return replace(later, labels=later.labels[: len(earlier.labels)]) == earlier
    if isinstance(later, Combinations) and isinstance(earlier, Combinations):
        return (later.columns, later.labels[: len(earlier.members)]) == (earlier.columns, earlier.labels)
    if isinstance(later, Split) and isinstance(earlier, Split):
        return replace(later, negative=earlier.negative) == earlier
    return later == earlier
