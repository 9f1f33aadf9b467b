"""A step that reads and assigns a state's fields, in the form that engines take: from tensors to tensors."""

from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax import _torch_internals
from torch_cminimax._engine.inputs import Argument, Oracle, PerGroup, Step
from torch_cminimax._engine.space import Space
from torch_cminimax._tensors import uploaded
from torch_cminimax.optim._core.memory import State, Variable, fields_holding

_FIELD = "state."
"""What the name of an argument starts with, if it is a field that the step only reads."""


class StateStep(NamedTuple):
    on_tensors: Step
    changes: tuple[str, ...]
    """The fields that are its state."""
    reads: dict[str, tuple[str, str]]
    """For each argument that is a field, that field and the argument's kind."""

    def changed(self, state: State) -> tuple[Tensor, ...]:
        return tuple(getattr(state, name) for name in self.changes)

    def read(self, state: State, space: Space) -> dict[str, Argument]:
        """Unlike other inputs, fields keep their dtype."""
        return {
            argument: Argument(kind, tensor_of(getattr(state, name), space))
            for argument, (name, kind) in self.reads.items()
        }

    def write(self, state: State, values: tuple[Tensor, ...]) -> None:
        for name, value in zip(self.changes, values, strict=True):
            setattr(state, name, value)


_KNOWN: dict[Any, StateStep] = {}


def state_step(step: Step, state: State, arguments: dict[str, Argument], space: Space) -> StateStep:
    """The fields are found by taking the step once, on copies and with an oracle that evaluates nothing."""
    forms = (a.value if a.kind == "static" else a.kind for a in arguments.values())
    key = step, type(state), space.size, *fields_holding(state, PerGroup), *arguments, *forms
    if key not in _KNOWN:
        trial = _StandIn(state, space)
        result = step(_Blank(), trial, **{name: example_of(a, space) for name, a in arguments.items()})
        if isinstance(result, Tensor | tuple):
            raise TypeError(f"{step!r} was given a State, and returned a value. Write state.z = ... instead.")
        changes, reads = trial.fields_used(step)
        kinds = {name: "groups" if isinstance(getattr(state, name), PerGroup) else "tensor" for name in reads}
        fields = {_FIELD + name: (name, kind) for name, kind in kinds.items()}
        _KNOWN[key] = StateStep(_on_tensors(step, changes, reads), changes, fields)
    return _KNOWN[key]


def tensor_of(value: Any, space: Space) -> Tensor:
    """What a field holds, which may be a ``PerGroup``."""
    if type(value) is not PerGroup:
        return value
    numbers: Any = value.values
    return numbers if isinstance(numbers, Tensor) else uploaded(numbers, space.dtype, space.device)


def example_of(argument: Argument, space: Space) -> Any:
    """What the first step gets, but a copy of a table."""
    if argument.kind == "table":
        return argument.value.clone()
    value = argument.value[0] if argument.per_step else argument.value
    return space.spread(value) if argument.kind == "groups" else value


@cache  # Engines know a step by its identity.
def _on_tensors(step: Step, changes: tuple[str, ...], reads: tuple[str, ...]) -> Step:
    def tensor_step(oracle: Oracle, old: tuple[Tensor, ...], **inputs: Any) -> tuple[Tensor, ...]:
        fields = dict(zip(changes, old, strict=True)) | {name: inputs.pop(_FIELD + name) for name in reads}
        state = SimpleNamespace(**fields)
        step(oracle, state, **inputs)
        return tuple(getattr(state, name).to(fields[name].dtype) for name in changes)

    tensor_step.__name__ = getattr(step, "__name__", "step")
    return tensor_step


class _StandIn:
    """Stands in for a state, and notes which fields are used."""

    def __init__(self, state: State, space: Space) -> None:
        self._state = state
        self._space = space
        self._given: dict[str, Tensor] = {}

    def __getattr__(self, name: str) -> Tensor:
        if name not in self._given:
            if not isinstance(getattr(type(self._state), name, None), Variable):
                raise TypeError(
                    f"A step uses state.{name}, which is no field. It sees no property or method."
                )
            value = getattr(self._state, name)
            if not isinstance(value, Tensor | PerGroup):
                raise TypeError(
                    f"A step uses state.{name}, which is {type(value).__name__}. It sees only the fields that hold "
                    "a tensor or a PerGroup; give it other values as inputs."
                )
            tensor = tensor_of(value, self._space)
            self._given[name] = tensor.clone() if tensor is value else self._space.spread(tensor)
        return self._given[name]

    def fields_used(self, step: Step) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Those that were assigned, and those that were only read."""
        changes = tuple(name for name in vars(self) if not name.startswith("_"))
        if not changes:
            raise TypeError(
                f"{step!r} was given a State and assigned none of its fields. Write state.z = ... in it."
            )
        for name in changes:
            old = self.__getattr__(name)
            if (
                not isinstance(getattr(self._state, name), Tensor)
                or getattr(vars(self)[name], "shape", 0) != old.shape
            ):
                raise TypeError(f"A step must leave state.{name} a tensor of the shape that it had.")
        for name, tensor in self._given.items():
            if _torch_internals.edits_of(tensor):
                raise TypeError(
                    f"A step changes state.{name} in place, which a failed stage could not undo. "
                    f"Write state.{name} = state.{name} + ..., and not += or add_."
                )
        return changes, tuple(name for name in self._given if name not in changes)


class _Blank:
    def __call__(self, z: Tensor, rows: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def difference(self, z: Tensor, w: Tensor, rows: Tensor) -> Tensor:
        return torch.zeros_like(z)

    def project(self, z: Tensor) -> Tensor:
        return z.clone()
