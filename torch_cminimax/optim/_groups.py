"""Checks of parameter groups."""

import math
from typing import Any

from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._setting import Setting


def check_rate(group: dict[str, Any]) -> dict[str, Any]:
    """``group``, in which "lr" is now a number: with "auto_lr", a multiplier of the automatic step size."""
    lr = group["lr"]
    if isinstance(lr, str) and lr == "auto":
        group["lr"], group["auto_lr"] = 1.0, True
    elif group.get("initial_lr", 1.0) != 1.0:  # From OneCycleLR or CyclicLR, whose rates are absolute.
        group["auto_lr"] = False
    elif not (isinstance(lr, float) and 0 <= lr < math.inf):
        _checks.either("auto", _checks.non_negative)("lr", lr.item() if isinstance(lr, Tensor) else lr)
    return group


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
    return check_rate({"auto_lr": False} | group)
