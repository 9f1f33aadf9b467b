"""A problem's encoding and sizes, from the first file and from later ones."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch_cminimax._checks import MOST_GROUPS
from torch_cminimax._learner.sizes import Sizes, by_class_number, growing_sizes, grows
from torch_cminimax._lookup import predicts
from torch_cminimax.data import Encoding, Table
from torch_cminimax.data._cells.column import key
from torch_cminimax.data._encoding.encoding import with_weights_as_counts
from torch_cminimax.data._encoding.later import with_new_categories
from torch_cminimax.data._errors import listing, suggestion
from torch_cminimax.data._raw import RawTable
from torch_cminimax.problems import Problem


def first_encoding(table: Table, kind: type[Problem], options: Mapping[str, Any], **columns: Any) -> Encoding:
    """``options`` are the problem's, and ``columns`` those of ``Encoding.fit``."""
    if not predicts(kind):  # Its rows are quantities of the game itself, such as a channel's noise.
        columns.setdefault("scale", False)
    if not grows(kind):
        return Encoding.fit(table, task=kind.task, fairness="protected" in kind.fields, **columns)
    task = "classification" if kind.task == "multiclass" else kind.task
    loss_needs_groups = options.get("objective") == "worst_group"
    encoding = Encoding.fit(
        table,
        task=task,
        fairness=bool(options.get("fairness")) or loss_needs_groups,
        number_groups=True,
        _unknown_groups=not loss_needs_groups,
        **columns,
    )
    return with_weights_as_counts(encoding)


def later_encoding(encoding: Encoding, rows: RawTable, kind: type[Problem]) -> Encoding:
    """With the new categories of these ``learned_rows``, if the problem can take them."""
    return with_new_categories(encoding, rows) if grows(kind) else encoding


def first_sizes(kind: type[Problem], encoding: Encoding, rows: int, options: Mapping[str, Any]) -> Sizes:
    wanted = inspect.signature(kind).parameters
    sizes = {"features": encoding.width, "classes": len(encoding.classes or ()), "rows": rows}
    return {name: size for name, size in sizes.items() if name in wanted} | later_sizes(
        kind, encoding, options
    )


def later_sizes(kind: type[Problem], encoding: Encoding, options: Mapping[str, Any]) -> Sizes:
    """Those that a later file can change."""
    if not grows(kind):
        return {}
    classes = encoding.classes if encoding.task == "classification" else None
    if (groups := len(encoding.groups or ())) > MOST_GROUPS:
        raise ValueError(
            f"The protected column {encoding.protected!r} has {groups:,} groups, past the limit of "
            f"{MOST_GROUPS}. Make two of them with --protected-group, as a list of values or a rule such as '>=40'."
        )
    sizes = growing_sizes(encoding.width, classes, groups, encoding.weight is not None)
    if classes is None:
        return sizes
    if options.get("fairness") and len(classes) != 2:
        remedy = (
            "Mend the labels, or start a run that sets one against the rest"
            if classes[1:]
            else "Name the positive one"
        )
        raise ValueError(
            f"--fairness needs two classes, and {encoding.target!r} has {listing(classes)}. {remedy} with --positive."
        )
    if isinstance(weights := options.get("class_weight"), dict):
        _require_classes(weights, classes)
        weights = by_class_number(weights, classes, lambda label: key(str(label)))
    if isinstance(weights, list):
        sizes["class_weight"] = weights + [1.0] * (sizes["classes"] - len(weights))
    return sizes


def _require_classes(named: Mapping[Any, float], classes: list[str]) -> None:
    for label in map(str, named):
        if key(label) not in map(key, classes):
            raise ValueError(
                f"--class-weight names {label!r}, which is no class. {suggestion(label, classes)}"
            )
