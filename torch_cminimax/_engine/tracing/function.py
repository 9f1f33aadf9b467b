"""A trace of the user's code, the loss's gradient or the projection, that is never served stale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from torch_cminimax import _torch_internals
from torch_cminimax._engine.tracing.recording import NoValuesIntoPython, RecordedCall, Recording, tensors_in
from torch_cminimax._engine.tracing.rewrites import (
    CLAMPS,
    REWRITES,
    clamp_as_by_numbers,
    is_clamp_flat_at_its_edge,
)
from torch_cminimax._engine.tracing.tracer import Tracer, describe, replay, simplify, without_mutation
from torch_cminimax._engine.tracing.unsupported import Unsupported, is_users_call, users_call


@dataclass
class Source:
    """The function ``finish(users(prepare(tensors)))``. Only ``users`` can change from stage to stage."""

    prepare: Callable[[list[Tensor]], list[Tensor]]
    users: Callable[[list[Tensor]], Tensor]
    finish: Callable[[Tensor], list[Tensor]]
    examples: list[Tensor]
    params: list[Tensor]
    may_skip: bool = True
    """False if ``users`` has a mode of its own, which must see every call."""


class TracedFunction:
    """A graph from (params, examples, captured) to some tensors.

    ``captured`` holds what the code closes over, and its Python numbers, as of the last ``is_current``.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        prepared = source.prepare([example.clone() for example in source.examples])
        recording = Recording(lambda: source.users(prepared), [*source.params, *prepared], source.may_skip)
        # A recording does not see inside a backward pass or a scripted function. Those are traced anew each stage.
        self._recording = None if _has_custom_backward(recording, source.params) else recording
        try:
            tracer = self._trace()
        except _Unrecorded:
            self._recording = None
            tracer = self._trace()
        self._description = list(map(describe, tracer.graph.nodes))
        self.captured = tracer.captured
        self._keys = [id(tensor) for tensor in self.captured]
        self._numbers = recording.numbers
        self._graph = self._functional(tracer)
        self._require_repeatable()

    def __call__(
        self, tensors: Sequence[Tensor], captured: Sequence[Tensor], tracer: Tracer
    ) -> Sequence[Tensor]:
        return replay(self._graph, [*tensors, *captured], tracer)

    @cached_property
    def description(self) -> str:
        """Of the graph, and of what else decides how it is lowered."""
        nodes = [(describe(node), is_users_call(node.meta.get("origin", ""))) for node in self._graph.nodes]
        return repr((nodes, [tensor.device for tensor in self.captured]))

    @property
    def is_checked_by_tracing(self) -> bool:
        return self._recording is None

    def is_current(self) -> bool:
        recording = self._recording
        if recording is None:
            tracer = self._trace()
            self.captured = tracer.captured
            return list(map(describe, tracer.graph.nodes)) == self._description
        if not recording.still_holds() or any(map(_torch_internals.has_gradient_hooks, self._source.params)):
            return False
        if recording.captured:
            self.captured = [
                recording.captured.get(k, old) for k, old in zip(self._keys, self.captured, strict=True)
            ]
        if recording.numbers != self._numbers:
            self._numbers = recording.numbers
            self.captured[0] = self.captured[0].new_tensor(recording.numbers)
        return True

    def _trace(self) -> Tracer:
        source = self._source
        tracer = Tracer(captures_numbers=self._recording is None)
        for tensor in (*source.params, *source.examples):
            tracer.add_input(tensor)
        follower = _Follower(tracer, self._recording, source.examples[0].device)
        with tracer.active:
            prepared = source.prepare([example.clone() for example in source.examples])
            with follower:
                result = source.users(prepared)
            tracer.origin = "the backward pass"
            with NoValuesIntoPython():
                tracer.finish(source.finish(result))
        return tracer

    def _functional(self, tracer: Tracer) -> fx.Graph:
        params = self._source.params
        if any(tensor.layout != torch.strided for tensor in self.captured):
            raise Unsupported("it closes over a sparse tensor")
        if any(tensor.is_neg() for tensor in self.captured):
            raise Unsupported("it closes over a negated view; call resolve_neg() on it")
        if any(
            t.grad_fn is not None or _memory_of(t) in map(_memory_of, params)
            for t in self.captured
            if _memory_of(t)
        ):
            raise Unsupported("it reads a tensor that was made from a parameter outside loss_fn")
        outside = {_memory_of(tensor) for tensor in (*params, *self.captured)}
        for tensor, origin in tracer.written:
            if _memory_of(tensor) in outside - {0}:
                raise Unsupported(f"{origin} changes a parameter, buffer or closed-over tensor in place")
        return simplify(without_mutation(tracer.graph, tracer.inputs) if tracer.written else tracer.graph)

    def _require_repeatable(self) -> None:
        before = list(self.captured)
        if not self.is_current() or not all(map(_same_values, before, self.captured)):
            raise Unsupported("it differs from call to call, as with numbers drawn by Python or NumPy")


class _Unrecorded(Exception):
    """The function computes something that no recorded call shows."""


class _Follower(TorchFunctionMode):
    """Follows a recording during the trace: names each node's origin, and makes inputs of what may change."""

    def __init__(self, tracer: Tracer, recording: Recording | None, device: torch.device) -> None:
        super().__init__()
        self._tracer = tracer
        self._recording = recording
        self._is_clamp_flat = is_clamp_flat_at_its_edge()  # Asked now, or the question would be traced.
        if recording is not None:
            dtype = torch.float32 if device.type == "mps" else torch.float64
            self._calls = iter(recording.calls)
            self._numbers = tracer.add_input(torch.tensor(recording.numbers, dtype=dtype, device=device))
            tracer.captured.append(self._numbers)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        origin = self._tracer.origin = users_call(func)
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        clamps_to_numbers = False
        if self._recording is not None:
            call = next(self._calls, None)
            if call is None or call.func != func:
                raise _Unrecorded
            if call.makes_constant:
                return call.result
            args, kwargs = self._substitute(call, list(args), dict(kwargs), self._recording.recorded)
            clamps_to_numbers = name in CLAMPS and bool(call.numbers)
        if clamps_to_numbers and args[0].requires_grad and "out" not in kwargs:
            result = clamp_as_by_numbers(name, args, kwargs, self._is_clamp_flat)
        else:
            result = REWRITES.get(func, func)(*args, **kwargs)
        if isinstance(result, Tensor) and result.grad_fn is not None:
            result.grad_fn.register_prehook(
                lambda _: setattr(self._tracer, "origin", f"the gradient of {origin}")
            )
        return result

    def _substitute(
        self, call: RecordedCall, args: list[Any], kwargs: dict[str, Any], recorded: dict[int, Tensor]
    ) -> tuple[Any, Any]:
        # Tensors made from NumPy arrays are new objects in every run.
        swaps = {}
        for now, then in zip(tensors_in((args, kwargs)), tensors_in((call.args, call.kwargs)), strict=False):
            if id(then) in recorded and now is not then:
                if self._tracer.computed(now):
                    raise _Unrecorded
                swaps[id(now)] = then
        if swaps:
            args = [map_aggregate(arg, lambda x: swaps.get(id(x), x)) for arg in args]
            kwargs = {key: swaps.get(id(value), value) for key, value in kwargs.items()}
        for key, place in call.numbers.items():
            dtype = next(t.dtype for t in tensors_in(call.args) if t.is_floating_point())
            (args if isinstance(key, int) else kwargs)[key] = self._numbers[place].to(dtype)  # type: ignore[index]
        return args, kwargs


def _has_custom_backward(recording: Recording, params: list[Tensor]) -> bool:
    if any(map(_torch_internals.has_gradient_hooks, params)):
        return True
    if any(call.func is Tensor.register_hook for call in recording.calls):
        return True
    pending = [recording.result.grad_fn]
    seen = set()
    while pending:
        node = pending.pop()
        if _torch_internals.is_custom_backward(node):
            return True
        if node is not None and node not in seen:
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return False


def _memory_of(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _same_values(a: Tensor, b: Tensor) -> bool:
    return a is b or bool(((a == b) | (a != a)).all())
