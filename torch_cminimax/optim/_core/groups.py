"""Parameter groups: their checks, and the step sizes that they ask for."""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.space import Group, Space
from torch_cminimax.optim._core.setting import Setting

_OF_EVERY_GROUP = {"params", "lr", "maximize", "constraint"}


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


def diameter(group: dict[str, Any]) -> float:
    """Of the set that holds a parameter group's trainable parameters."""
    params = [p for p in group["params"] if p.requires_grad and p.numel()]
    like = params[0] if len(params) == 1 else torch.empty(sum(p.numel() for p in params), device="meta")
    return math.inf if group["constraint"] is None else float(group["constraint"].diameter(like))


def player_diameter(groups: Iterable[dict[str, Any]], maximize: bool) -> float:
    return math.hypot(*(diameter(group) for group in groups if group["maximize"] == maximize))


def regularization(space: Space, epsilon: float) -> list[float]:
    """For each group, the strength of the operator of ε‖x − x₀‖² / 8D², with D its player's diameter."""
    squared = {False: 0.0, True: 0.0}
    for group in space.groups:
        squared[group.maximize] += diameter(group.options) ** 2
    if math.inf in squared.values():
        raise ValueError(
            "gap_epsilon needs bounded sets. Give every group a constraint, such as L2Ball or Simplex."
        )
    return [epsilon / (4 * squared[group.maximize] or 1.0) for group in space.groups]


def drop_repeated_params(group: dict[str, Any]) -> None:
    """A tied parameter is one variable."""
    first_place: dict[int, int] = {}
    for place, param in enumerate(group["params"]):
        first_place.setdefault(id(param), place)
    for key in group.keys() & {"params", "param_names"}:
        group[key] = [group[key][place] for place in first_place.values()]


@cache
def _without_effect(method: type) -> set[str]:
    """Options that look as if a group could set them: the method's own, and those of torch's optimizers."""
    ours = [base for base in method.__mro__ if base.__module__.startswith("torch_cminimax.")]
    others = [base for base in method.__mro__ if base not in ours]
    if any(vars(base).keys() & {"update_state", "run_stage", "rates", "automatic_lr"} for base in others):
        kinds = ours  # A method from outside may read keys of its own.
    else:
        kinds = [*method.__mro__, *(kind for kind in vars(torch.optim).values() if isinstance(kind, type))]
    # By their code, as a signature fails in Python 3.14 on an annotation that only a type checker can resolve.
    constructors = [inspect.unwrap(vars(kind)["__init__"]) for kind in kinds if "__init__" in vars(kind)]
    codes = [each.__code__ for each in constructors if inspect.isfunction(each)]
    options = {name for code in codes for name in inspect.getargs(code).args[1:]}
    return (options | {"momentum", "weight_decay"}) - _OF_EVERY_GROUP


def check_group(group: dict[str, Any], method: Any, own_keys: Collection[str]) -> dict[str, Any]:
    """``own_keys`` are the options that this method lets a group set, besides those of every method."""
    for key in group.keys() - own_keys:
        if key in _without_effect(method) or isinstance(getattr(method, key, None), Setting):
            decay = "" if "weight_decay" in own_keys else ", and put weight decay into the loss"
            raise ValueError(
                f"A parameter group cannot set {key!r}; it takes {', '.join(['lr', *own_keys])}, maximize and "
                f"constraint. Give settings to the optimizer itself{decay}."
            )
        if key in ("maximise", "maximized", "max", "constraints", "learning_rate"):
            raise ValueError(
                f"A parameter group has the key {key!r}. The keys are lr, maximize and constraint."
            )
    _checks.flag("maximize", group["maximize"])
    _checks.non_negative("least_smoothness", group.get("least_smoothness", 0.0))
    constraint, needed = group["constraint"], "project" if method.projects else "linear_minimizer"
    if constraint is not None and (isinstance(constraint, type) or not hasattr(constraint, needed)):
        raise TypeError(
            f"constraint must be an object with {needed}(), such as L2Ball(1.0), got {constraint!r}."
        )
    return _check_rate({"auto_lr": False} | group)
