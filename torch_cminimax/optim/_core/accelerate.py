"""Accelerate's wrapper of an optimizer forwards only torch's own members. This has it forward ours too."""

import sys
from typing import Any

from torch_cminimax.optim._core.setting import HasSettings, Setting


def extend_wrapper() -> None:
    """Around any other optimizer, the wrapper behaves as before."""
    if module := sys.modules.get("accelerate.optimizer"):
        module.AcceleratedOptimizer.__getattr__ = _read
        module.AcceleratedOptimizer.__setattr__ = _write


def _read(wrapper: object, name: str) -> Any:
    optimizer = vars(wrapper).get("optimizer")
    if isinstance(optimizer, HasSettings):
        return getattr(optimizer, name)
    return object.__getattribute__(wrapper, name)


def _write(wrapper: object, name: str, value: Any) -> None:
    optimizer = vars(wrapper).get("optimizer")
    is_setting = isinstance(getattr(type(optimizer), name, None), Setting)
    object.__setattr__(optimizer if is_setting else wrapper, name, value)
