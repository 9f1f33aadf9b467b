"""The torch calls that a Python function makes, by which a trace of it is known to be current.

A trace freezes Python values. So each stage runs the function again, with every torch call answered from
the recording instead of computed, and compares the arguments. That is exact, and quicker than a forward pass.
"""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from numbers import Real
from operator import is_, length_hint
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from torch_cminimax._engine.checks.watch import refuse_what_cannot_work
from torch_cminimax._engine.tracing.unsupported import Unsupported, users_call

# These take a scalar tensor wherever they take a number, which can then change without a new trace.
_ARITHMETIC = {"add", "radd", "iadd", "sub", "rsub", "isub", "mul", "rmul", "imul", "div", "rdiv", "idiv"}
_ARITHMETIC |= {"truediv", "rtruediv", "itruediv", "clamp", "clip", "clamp_min", "clamp_max", "where"}
_ARITHMETIC |= {"lt", "le", "gt", "ge"}
_NEVER_LOWERED = _ARITHMETIC | {"pow", "square", "sum", "mean", "squeeze", "get"}  # By autocast.
_FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
_TO_PYTHON = {"item", "tolist", "numpy"}
_TO_PYTHON |= {
    f"__{name}__" for name in ("bool", "float", "int", "index", "complex", "array", "contains", "dlpack")
}

ResultT = TypeVar("ResultT")
_LISTENER: ContextVar["Recording | _Check | None"] = ContextVar("listener", default=None)


@dataclass(slots=True)
class RecordedCall:
    func: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any
    numbers: dict[int | str, int]
    """For each argument that is read at run time, its place in ``Recording.numbers``."""
    makes_constant: bool
    autocast: bool | None
    """Whether autocast was on, for a call that it could affect."""
    signature: tuple[Any, ...] = ()
    arguments: tuple[Any, ...] = ()
    """With ``signature``, the call again in the form that is quickest to compare."""

    def __post_init__(self) -> None:
        self.signature = self.func, len(self.args), tuple(self.kwargs)
        self.arguments = *self.args, *self.kwargs.values()


@dataclass(slots=True)
class _Span:
    """Consecutive calls that are the same as long as their ``inputs`` are."""

    start: int
    length: int
    inputs: list[Any]
    result: Any
    numbers: dict[int, float]
    """Those that differ from the recorded ones with these inputs."""


def determined_by(inputs: list[Any], compute: Callable[[], ResultT]) -> ResultT:
    """``compute()``, whose torch calls depend on nothing but which objects ``inputs`` are. A check can then skip it."""
    listener = _LISTENER.get()
    return compute() if listener is None else listener.span(inputs, compute)


class _Changed(BaseException):
    """Stops the run; not an ``Exception``, which the user's code might catch."""


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


class Recording(TorchFunctionMode):
    """One run of ``function``, whose only tensors besides those it closes over are ``given``.

    Attributes:
        numbers: The current values of the Python numbers in its arithmetic.
        captured: By the id of each recorded tensor that came from outside, the one that stands there now.
    """

    def __init__(self, function: Callable[[], Any], given: Sequence[Tensor], may_skip: bool) -> None:
        super().__init__()
        self.calls: list[RecordedCall] = []
        self.numbers: list[float] = []
        self.captured: dict[int, Tensor] = {}
        self._device = given[0].device
        self.device_type = self._device.type if torch.amp.is_autocast_available(self._device.type) else "cpu"
        self._function = function
        self._known = {id(tensor) for tensor in given}
        self._uses: Counter[int] = Counter()
        self.spans: list[_Span] = []
        self.result = _run_under(self, function, may_skip)
        self.recorded_numbers = self.numbers
        self.recorded = self.captured
        self._forms = list(map(_form, self.captured.values()))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").strip("_")
        refuse_what_cannot_work(func, kwargs)
        data = (args[1:] if name == "new_tensor" else args, kwargs)
        makes_constant = name in _FROM_DATA and not any(
            isinstance(x, Tensor) for x in (*data[0], *kwargs.values())
        )
        if converts_to_python(func) or (makes_constant and list(tensors_in(data))):
            raise _reads_value(func)
        for tensor in tensors_in((args, kwargs)):
            if id(tensor) not in self._known:
                self.captured[id(tensor)] = tensor
                self._uses[id(tensor)] += 1
        frozen_args = _frozen(args)
        frozen_kwargs = _frozen(kwargs)
        result = func(*args, **kwargs)
        if makes_constant:
            self.captured[id(result)] = result
        self._known |= {id(tensor) for tensor in tensors_in(result)} - self.captured.keys()
        numbers = self._lift(args, kwargs) if name in _ARITHMETIC else {}
        autocast = None if name in _NEVER_LOWERED else torch.is_autocast_enabled(self.device_type)
        self.calls.append(
            RecordedCall(func, frozen_args, frozen_kwargs, result, numbers, makes_constant, autocast)
        )
        return result

    def span(self, inputs: list[Any], compute: Callable[[], ResultT]) -> ResultT:
        start = len(self.calls)
        result = compute()
        self.spans.append(_Span(start, len(self.calls) - start, inputs, result, {}))
        return result

    def _lift(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[int | str, int]:
        places: dict[int | str, int] = {}
        # The numbers will lie on the model's device, where arithmetic on the host cannot read them.
        if any(tensor.is_floating_point() and tensor.device == self._device for tensor in tensors_in(args)):
            for key, value in _by_key(args, kwargs).items():
                if _is_number(value) and (isinstance(key, int) or key in ("min", "max")):
                    places[key] = len(self.numbers)
                    self.numbers.append(float(value))
        return places

    def still_holds(self) -> bool:
        """Whether the function would make the same calls now. Brings ``numbers`` and ``captured`` up to date."""
        check = _Check(self)
        try:
            result = _run_under(check, self._function, bool(self.spans))
        except _Changed:
            return False
        if result is not self.result or next(check.calls, None) is not None:
            return False
        if check.replacements and any(uses != self._uses[key] for key, uses in check.replacements.items()):
            return False  # One tensor has become two.
        self.numbers = check.numbers
        self.captured = check.captured
        return list(map(_form, self.captured.values())) == self._forms


class _Check(TorchFunctionMode):
    def __init__(self, recording: Recording) -> None:
        self.calls = iter(recording.calls)
        self.numbers = recording.recorded_numbers
        self.captured = recording.recorded
        self.replacements: dict[int, int] = {}
        self._recording = recording
        self._spans = iter(recording.spans)
        self._device_type = recording.device_type

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = next(self.calls, None)
        names = tuple(kwargs) if kwargs else ()
        if call is None or (func, len(args), names) != call.signature:
            raise _Changed
        if call.autocast is not None and torch.is_autocast_enabled(self._device_type) != call.autocast:
            raise _Changed
        if call.makes_constant:
            self.captured = self.captured | {id(call.result): func(*args, **(kwargs or {}))}
        elif not all(map(is_, arguments := (*args, *kwargs.values()) if names else args, call.arguments)):
            self._compare(call, arguments)
        return call.result

    def span(self, inputs: list[Any], compute: Callable[[], ResultT]) -> ResultT:
        span = next(self._spans, None)
        if span is None or span.start + length_hint(self.calls) != len(self._recording.calls):
            raise _Changed
        numbers = self.numbers
        captured = self.captured
        if len(inputs) == len(span.inputs) and all(map(is_, inputs, span.inputs)):
            next(islice(self.calls, span.length, span.length), None)
            if span.numbers:
                self.numbers = [span.numbers.get(place, number) for place, number in enumerate(numbers)]
            return span.result
        result = compute()
        if self.captured is captured:
            span.inputs = inputs
            span.numbers = {place: now for place, now in enumerate(self.numbers) if now != numbers[place]}
        return result

    def _compare(self, call: RecordedCall, arguments: Sequence[Any]) -> None:
        for key, now, then in zip(
            (*range(len(call.args)), *call.kwargs), arguments, call.arguments, strict=True
        ):
            if now is then:
                continue
            if key in call.numbers and _is_number(now):
                if now != then:
                    self.numbers = list(self.numbers)
                    self.numbers[call.numbers[key]] = float(now)
            elif not self._same(now, then):
                raise _Changed

    def _same(self, now: Any, then: Any) -> bool:
        if now is then:
            return True
        if isinstance(then, Tensor):
            return isinstance(now, Tensor) and self._replace(then, now)
        if type(now) is not type(then):
            return False
        if isinstance(then, tuple | list):
            return len(now) == len(then) and all(map(self._same, now, then))
        return np.array_equal(now, then) if isinstance(then, np.ndarray) else bool(now == then)

    def _replace(self, then: Tensor, now: Tensor) -> bool:
        key = id(then)
        if key not in self.captured or id(now) in self._recording._known:
            return False
        if key in self.replacements and self.captured[key] is not now:
            return False
        self.captured = self.captured | {key: now}
        self.replacements[key] = self.replacements.get(key, 0) + 1
        return True


def _run_under(mode: Recording | _Check, function: Callable[[], Any], has_spans: bool) -> Any:
    token = _LISTENER.set(mode if has_spans else None)
    try:
        with mode:
            return function()
    finally:
        _LISTENER.reset(token)


class NoValuesIntoPython(TorchFunctionMode):
    """For a backward pass, whose Python code, from a hook or an ``autograd.Function``, no recording sees."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if converts_to_python(func):
            raise _reads_value(func)
        kwargs = kwargs or {}
        if func is not torch.autograd.grad or kwargs.get("materialize_grads"):
            return func(*args, **kwargs)
        # Given edges and no tensors, the call does not come back here, so the mode can stay on during it.
        outputs, inputs = ([get_gradient_edge(tensor) for tensor in tensors] for tensors in args)
        with self:
            return func(outputs, inputs, **kwargs)


def converts_to_python(func: Any) -> bool:
    return getattr(func, "__name__", "") in _TO_PYTHON


def _reads_value(func: Any) -> Unsupported:
    return Unsupported(f"{users_call(func)} reads a tensor's value into Python, as an if on a tensor does")


def _by_key(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[int | str, Any]:
    return dict(enumerate(args)) | kwargs


def _is_number(value: Any) -> bool:
    return type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))


def _form(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device, tensor.requires_grad, tensor.layout


def _frozen(value: Any) -> Any:
    """A copy of the parts of ``value`` that Python code could change in place."""
    if type(value) is dict:
        return {key: _frozen(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_frozen, value))
    return copy.copy(value) if isinstance(value, np.ndarray) else value
