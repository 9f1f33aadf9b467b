"""Which column is what: the user's choices, completed from the data set's defaults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ._errors import DataError, counted, listing, nearest, quoted
from ._options import as_list
from ._table import Table, fold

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
    if drop is None:
        usual = defaults.drop + (defaults.drop_with_protected if usual_protected else ())
        drop = [name for name in usual if name not in (target, protected)]
    roles = Roles(
        target,
        protected,
        _find_all(table, drop, "--drop"),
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


def align(
    table: Table, trained: list[str], needed: list[str], target: str, by_position: bool
) -> tuple[Table, list[str]]:
    """Give a later file's columns the names they had in training; also return those that are new.

    Columns are matched by name. Where the training file (`by_position`) or this one has no header, they
    are matched by position, and this one may lack the target.
    """
    known = {fold(name): name for name in trained}
    names = [known.get(fold(name), name) for name in table.columns]
    absent = [name for name in needed if name not in names]
    if not table._has_header or (absent and by_position):
        names = trained if len(names) == len(trained) else [name for name in trained if name != target]
        if len(names) != len(table.columns):
            raise DataError(
                f"{table.source} has {counted(len(table.columns), 'column')}, where training had {len(trained)} "
                "with the target. Without a header to match them by, name them with --columns."
            )
        absent = [name for name in needed if name not in names]
    new = [name for name in names if fold(name) not in known]
    if absent:
        near = nearest(absent[0], new)
        raise DataError(
            f"{table.source} has no column {listing(absent)}, which training used."
            + (f" Nearest: {listing(near)}." if near else "")
        )
    return replace(table, _cells=dict(zip(names, table._cells.values(), strict=True))), new
