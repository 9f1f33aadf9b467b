"""Which column is what: the user's choices, completed from the data set's defaults."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch_cminimax.data._errors import DataError, quoted
from torch_cminimax.data._options import as_list
from torch_cminimax.data._table import Table, fold

Names = str | int | Sequence[str | int]

_TARGET_NAMES = {"target", "label", "labels", "class", "y"}


@dataclass(frozen=True)
class Roles:
    """Columns by their names in the table, with the default sides of the target and the protected one."""

    target: str
    protected: str | None
    dropped: list[str]
    categorical: list[str]
    positive: str | None
    protected_group: str | None

    @property
    def not_features(self) -> set[str]:
        return {self.target, *self.dropped, *filter(None, [self.protected])}


def assign_roles(
    table: Table,
    target: str | int | None,
    protected: str | int | None,
    drop: Names | None,
    categorical: Names | None,
    fairness: bool,
) -> Roles:
    defaults = table._defaults
    target = table._find(_default_target(table) if target is None else target, "--target")
    if protected is None and fairness:
        protected = defaults.protected
        if protected is None:
            raise DataError(f"Fairness needs a protected column of {table.source}. Name it with --protected.")
    if protected is not None:
        protected = table._find(protected, "--protected")
    if protected == target:
        raise DataError(f"Column {quoted(target)} cannot be both --target and --protected.")

    usual_target = fold(target) == fold(defaults.target or "")
    usual_protected = protected is not None and fold(protected) == fold(defaults.protected or "")
    usual_drop = defaults.drop + (defaults.drop_with_protected if usual_protected else ())
    dropped = [name for name in usual_drop if name not in (target, protected)]
    dropped += [name for name in _find_all(table, drop, "--drop") if name not in dropped]
    roles = Roles(
        target,
        protected,
        dropped,
        _find_all(table, categorical, "--categorical"),
        defaults.positive if usual_target else None,
        defaults.protected_group if usual_protected else None,
    )
    if target in roles.dropped:
        raise DataError(f"--drop names {quoted(target)}, which is the target. Choose another with --target.")
    if numbered := [name for name in roles.categorical if name not in table._cells]:
        raise DataError(f"--categorical does not apply to the numbered feature {numbered[0]}.")
    return roles


def _default_target(table: Table) -> str:
    if not table.columns:
        raise DataError(f"{table.source} has features but no target. Add an array y, or give --target.")
    named = [name for name in table.columns if fold(name) in _TARGET_NAMES]
    return table._defaults.target or (named or table.columns)[-1]


def _find_all(table: Table, names: Names | None, option: str) -> list[str]:
    wanted = [names] if isinstance(names, str) and names in table._cells else as_list(names)
    return list(dict.fromkeys(table._find(name, option) for name in wanted))
