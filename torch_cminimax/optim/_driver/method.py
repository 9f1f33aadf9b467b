"""What the driver knows of an optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch_cminimax._history import Retention
from torch_cminimax.optim._core.memory import State
from torch_cminimax.optim._core.run import Groups
from torch_cminimax.optim._core.stage import Stage


class MethodHooks(NamedTuple):
    state_type: type[State]
    prepare: Callable[[Stage, Any], None]
    update: Callable[[Stage, Any], object]
    settle: Callable[[Stage, Any], None]
    keeps_state: bool
    """False if every stage is to start from the memory alone."""
    drop_rows: Callable[[Stage], None]
    settings: dict[str, Any]
    groups: Groups
    retention: Callable[[], Retention]
    needs_order: Callable[[], bool]
    """Whether it may keep something for each row, and know nothing of rows that take others' places."""


class PreparedFor:
    """Tells whether anything has been set since a state was prepared."""

    def __init__(self, method: MethodHooks) -> None:
        # A rate in a tensor can change unseen.
        is_plain = all(isinstance(group["lr"], float | int) for group in method.groups)
        self._copies = is_plain and (dict(method.settings), [dict(group) for group in method.groups])

    def are_those_of(self, method: MethodHooks) -> bool:
        try:
            return self._copies == (method.settings, method.groups)
        except (RuntimeError, ValueError):  # A group holds another array than it did.
            return False


def is_ours(function: Callable[..., Any]) -> bool:
    """By where its code is, as ``functools.wraps`` copies the name of a module."""
    return getattr(function, "__globals__", {}).get("__name__", "").startswith("torch_cminimax.")
