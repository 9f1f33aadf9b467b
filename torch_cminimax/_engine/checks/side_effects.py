"""Keeps the optimizer's calls of the loss, on old rows and at trial points, out of the user's logs and metrics.

A LightningModule or a torchmetrics metric is found as the loss calls it, and is muted during every later call.
"""

import copy
import logging
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn

Method = Callable[..., Any]


class _Found(BaseException):
    """Stops a call before it has any effect; not an ``Exception``, which the user's code might catch."""


class _Shadow:
    """Takes a method's place for one thread. Others, such as one that serves predictions, get the method."""

    def __init__(self, owner: object, name: str, stand_in: Method) -> None:
        self._owner, self._name, self._stand_in = owner, name, stand_in
        self._method, self._thread = getattr(owner, name), threading.get_ident()
        self._was_own = name in vars(owner)
        vars(owner)[name] = self

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return (self._stand_in if threading.get_ident() == self._thread else self._method)(*args, **kwargs)

    def remove(self) -> None:
        if self._was_own:
            vars(self._owner)[self._name] = self._method
        else:
            del vars(self._owner)[self._name]


class _BatchValue:
    """Stands in for calling a metric, which would give its value on the batch and also update it."""

    def __init__(self, metric: nn.Module) -> None:
        from lightning_utilities import apply_to_collection

        self._map = partial(apply_to_collection, dtype=Tensor)
        detached: dict[int, Any] = {}  # A metric keeps its last value, and deepcopy refuses one with a graph.
        for part in metric.modules():
            self._map(vars(part), function=lambda x: detached.setdefault(id(x), x.detach().clone()))
        self.twin: Any = copy.deepcopy(metric, detached)
        self.computes = True
        self.blank: Any = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self.computes:
            return self.blank
        self.twin.reset()
        value = self.twin(*args, **kwargs)
        if self.blank is None:
            self.blank = self._map(
                value, function=lambda x: torch.full_like(x, math.nan, dtype=torch.float32)
            )
        return value


class SideEffects:
    def __init__(self) -> None:
        self._stand_ins: list[tuple[object, str, Method]] = []
        self._known: dict[int, object] = {}

    def muted(self, loss_fn: Method, batch: Any) -> Tensor:
        if not self._stand_ins:
            return loss_fn(batch)
        shadows = [_Shadow(*entry) for entry in self._stand_ins]
        try:
            return loss_fn(batch)
        finally:
            for shadow in reversed(shadows):
                shadow.remove()

    def find(self, evaluate: Callable[[], float]) -> None:
        """Run ``evaluate``, which calls the loss through ``muted``, and mute what it would log to or update."""
        for value in self._values():
            value.computes = True
        while True:
            try:
                with _hearing_calls(self._hear):
                    loss = evaluate()
                break
            except _Found as found:
                self._mute(*found.args)
        # A metric's own arithmetic is slow and cannot be traced, so it gives NaN unless that reaches the loss.
        for value in self._values():
            if value.blank is not None:
                value.computes = False
                value.computes = not _stays_alike(evaluate, loss)

    def _values(self) -> list[_BatchValue]:
        return [stand_in for *_, stand_in in self._stand_ins if isinstance(stand_in, _BatchValue)]

    def _hear(self, frame: FrameType, event: str, _: object) -> None:
        code = frame.f_code
        if event != "call" or "self" not in (*code.co_varnames[:1], *code.co_freevars):
            return
        owner = frame.f_locals.get("self")
        if id(owner) in self._known or not (_is_metric(owner) or _is_lightning_module(owner)):
            return
        if code.co_name not in ("__init__", "__setstate__"):
            raise _Found(owner)
        self._known[id(owner)] = owner  # The loss made it, for this call alone.

    def _mute(self, owner: nn.Module) -> None:
        if not getattr(owner, "update_called", True):
            logging.getLogger("torch_cminimax").warning(
                "loss_fn uses a %s. The optimizer's calls do not update it, as they are on old rows and at trial "
                "points. To measure each new batch, call loss_fn(batch) yourself before step().",
                type(owner).__name__,
            )
        for part in [part for part in owner.modules() if id(part) not in self._known]:
            self._known[id(part)] = part
            if _is_lightning_module(part):
                self._stand_ins += [(part, "log", _nothing), (part, "log_dict", _nothing)]
            elif _is_metric(part):
                value = _BatchValue(part)
                self._known |= {id(inner): inner for inner in value.twin.modules()}
                self._stand_ins += [
                    (part, "update", _nothing),
                    (part, "reset", _nothing),
                    (part, "forward", value),
                ]


def _nothing(*_: Any, **__: Any) -> None:
    pass


def _is_metric(value: object) -> bool:
    library = sys.modules.get("torchmetrics")
    return library is not None and issubclass(type(value), (library.Metric, library.MetricCollection))


def _is_lightning_module(value: object) -> bool:
    library = sys.modules.get("lightning.pytorch")
    return library is not None and issubclass(type(value), library.LightningModule)


def _stays_alike(evaluate: Callable[[], float], loss: float) -> bool:
    try:
        return evaluate() == loss
    except (RuntimeError, ValueError, IndexError):
        return False


@contextmanager
def _hearing_calls(hear: Callable[[FrameType, str, Any], None]) -> Iterator[None]:
    """Neither library has a hook that comes before the effect, so this takes one that Python has for profilers."""
    if "torchmetrics" not in sys.modules:  # Lightning imports it too.
        yield
        return
    hooks: Any = (sys.setprofile, None) if sys.getprofile() is None else (sys.settrace, sys.gettrace())
    install, before = hooks
    install(hear)
    try:
        yield
    finally:
        install(before)
