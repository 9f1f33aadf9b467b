"""Calls that no loss may make, stopped as they are made."""

import inspect
from collections.abc import Callable
from typing import Any

from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_cminimax._errors import NotAMeanError


def refuse_what_cannot_work(func: Callable[..., Any], kwargs: dict[str, Any]) -> None:
    """For every torch function mode that a loss runs under."""
    if func is functional.batch_norm and kwargs.get("training"):
        raise NotAMeanError(
            "The loss uses BatchNorm in training mode, which makes each row's loss depend on the other rows. "
            "Train with ReplayAdam, which takes nn.BatchNorm layers that track running statistics. Or call "
            ".eval() on the layers, or use LayerNorm or GroupNorm."
        )
    if func is functional.l1_loss and "weight" not in kwargs and _l1_loss_has_weights():
        raise NotAMeanError(
            "F.l1_loss(weight=...) loses its weights when the optimizer watches the loss, and its mean divides "
            "by them and not by the rows. Write (weight * (input - target).abs()).mean()."
        )


def _l1_loss_has_weights() -> bool:
    """torch does not hand this one argument to a mode, so it has to be read from the call itself."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is functional.l1_loss.__code__ and frame.f_locals.get("weight") is not None:
            return True
        frame = frame.f_back
    return False


class Watch(TorchFunctionMode):
    """Stops BatchNorm before it changes its running statistics."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        refuse_what_cannot_work(func, kwargs or {})
        return func(*args, **(kwargs or {}))
