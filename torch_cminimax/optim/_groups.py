"""Parameter groups: their checks, and the step sizes that they ask for."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.space import Group
from torch_cminimax.optim._setting import Setting


def step_sizes(groups: list[Group], automatic: Callable[[], Sequence[float]]) -> list[float]:
    """Each group's step size. ``automatic`` gives what "auto" stands for in each, and is called only if needed."""
    options = [_check_rate(group.options) for group in groups]
    found = automatic() if any(group["auto_lr"] for group in options) else [1.0] * len(options)
    return [
        float(group["lr"]) * (size if group["auto_lr"] else 1.0)
        for group, size in zip(options, found, strict=True)
    ]


def _check_rate(group: dict[str, Any]) -> dict[str, Any]:
    """``group``, in which "lr" is now a number: with "auto_lr", a multiplier of the automatic step size."""
    lr = group["lr"]
    # A scheduler notes the rate that it starts from. Any but 1 is a size, as with OneCycleLR, and no multiplier.
    is_scheduled_size = group.get("initial_lr", 1.0) != 1.0
    if isinstance(lr, str) and lr == "auto":
        if is_scheduled_size:
            raise ValueError(
                "A group's lr cannot become 'auto' while a scheduler sets its size. Give it a number, or drop "
                "the scheduler and delete the group's 'initial_lr'."
            )
        group["lr"], group["auto_lr"] = 1.0, True
    elif not (isinstance(lr, float) and 0 <= lr < math.inf):
        _checks.either("auto", _checks.non_negative)("lr", lr.item() if isinstance(lr, Tensor) else lr)
    if is_scheduled_size:
        group["auto_lr"] = False
    return group


def drop_repeated_params(group: dict[str, Any]) -> None:
    """A tied parameter is one variable."""
    first_place: dict[int, int] = {}
    for place, param in enumerate(group["params"]):
        first_place.setdefault(id(param), place)
    for key in group.keys() & {"params", "param_names"}:
        group[key] = [group[key][place] for place in first_place.values()]


def check_group(group: dict[str, Any], method: Any) -> dict[str, Any]:
    for key in group:
        if key in ("momentum", "weight_decay") or isinstance(getattr(method, key, None), Setting):
            raise ValueError(
                f"A parameter group cannot set {key!r}; it takes lr, maximize and constraint. Give settings "
                "to the optimizer itself, and put weight decay into the loss."
            )
        if key in ("maximise", "maximized", "max", "constraints", "learning_rate"):
            raise ValueError(
                f"A parameter group has the key {key!r}. The keys are lr, maximize and constraint."
            )
    _checks.flag("maximize", group["maximize"])
    constraint, needed = group["constraint"], "project" if method.projects else "linear_minimizer"
    if constraint is not None and (isinstance(constraint, type) or not hasattr(constraint, needed)):
        raise TypeError(
            f"constraint must be an object with {needed}(), such as L2Ball(1.0), got {constraint!r}."
        )
    return _check_rate({"auto_lr": False} | group)
