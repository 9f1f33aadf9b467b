"""Which column is what: the user's choices, completed from the data set's defaults."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch_cminimax.data._errors import DataError, Refusals, quoted
from torch_cminimax.data._options import as_list
from torch_cminimax.data._raw import RawTable, fold

Names = str | int | Sequence[str | int]

_TARGET_NAMES = {"target", "label", "labels", "class", "y"}


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the table, with the default sides of the target and the protected one."""

    target: str
    protected: list[str]
    weight: str | None
    dropped: list[str]
    categorical: list[str]
    positive: str | None
    protected_group: str | None

    @property
    def labels(self) -> list[str]:
        return [name for name in (self.target, *self.protected, self.weight) if name is not None]

    def required(self, unknown_groups: bool) -> list[str]:
        """The columns that every row must have filled in."""
        return [name for name in self.labels if not (unknown_groups and name in self.protected)]

    @property
    def not_features(self) -> set[str]:
        return {*self.labels, *self.dropped}


def assign_roles(
    table: RawTable,
    target: str | int | None,
    protected: Names | None,
    weight: str | int | None,
    drop: Names | None,
    categorical: Names | None,
    fairness: bool,
    id_column: str | None,
) -> Roles:
    defaults = table.defaults
    if weight is not None:
        weight = table.find(weight, "--weight")
    target = table.find(_default_target(table, (weight, id_column)) if target is None else target, "--target")
    if protected is None and fairness:
        protected = defaults.protected
        if protected is None:
            raise DataError(f"Fairness needs a protected column of {table.source}. Name it with --protected.")
    protected = _find_all(table, protected, "--protected")
    if target in protected:
        raise DataError(f"Column {quoted(target)} cannot be both --target and --protected.")
    if weight is not None and weight in (target, *protected):
        raise DataError(
            f"Column {quoted(weight)} cannot be both --weight and the target or protected column."
        )
    if id_column in (target, *protected, weight or ""):
        raise DataError(
            f"Column {quoted(id_column)} cannot be both --id and the target, protected or weight column."
        )

    usual_target = fold(target) == fold(defaults.target or "")
    usual_protected = fold(defaults.protected or "") in map(fold, protected)
    usual_drop = defaults.drop + (defaults.drop_with_protected if usual_protected else ())
    dropped = [name for name in usual_drop if name not in (target, *protected, weight)]
    dropped += [name for name in _find_all(table, drop, "--drop") if name not in dropped]
    dropped += [id_column] if id_column and id_column not in dropped else []
    roles = Roles(
        target,
        protected,
        weight,
        dropped,
        [*_find_all(table, categorical, "--categorical"), *defaults.categorical],
        defaults.positive if usual_target else None,
        defaults.protected_group if usual_protected else None,
    )
    if target in roles.dropped:
        raise DataError(f"--drop names {quoted(target)}, which is the target. Choose another with --target.")
    if numbered := [name for name in roles.categorical if name not in table.cells]:
        raise DataError(f"--categorical does not apply to the numbered feature {numbered[0]}.")
    return roles


def _default_target(table: RawTable, taken: Sequence[str | None]) -> str:
    if not (columns := [name for name in table.columns if name not in taken]):
        raise DataError(f"{table.source} has features but no target. Add an array y, or give --target.")
    named = [name for name in columns if fold(name) in _TARGET_NAMES]
    return table.defaults.target or (named or columns)[-1]


def _find_all(table: RawTable, names: Names | None, option: str) -> list[str]:
    is_one = isinstance(names, str) and "," in names and fold(names) in map(fold, table.cells)
    wanted = [str(names)] if is_one else as_list(names)
    found, refusals = [], Refusals()
    for name in wanted:
        with refusals.about(name):
            found.append(table.find(name, option))
    refusals.raise_any()
    return list(dict.fromkeys(found))
