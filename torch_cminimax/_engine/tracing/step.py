"""One inner step, with the loss's gradients inside it, as a single graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

from torch_cminimax._engine import randomness
from torch_cminimax._engine.inputs import Argument, State, Step
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.function import Source, TracedFunction
from torch_cminimax._engine.tracing.tracer import Tracer, simplify
from torch_cminimax._engine.tracing.unsupported import failing_as_unsupported

_PROJECTION = 0


class Traces:
    """The traces of one objective: its gradient for each batch size, and its projection."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._functions: dict[int, TracedFunction] = {}
        self._checked: set[TracedFunction] = set()
        self._constraints: list[Any] = []

    def begin_stage(self) -> None:
        self._checked.clear()

    def gradient(self, rows: int) -> TracedFunction:
        return self._get(rows)

    def projection(self) -> TracedFunction:
        return self._get(_PROJECTION)

    def are_current(self, used: dict[int, TracedFunction]) -> bool:
        if self._checked.issuperset(used.values()):
            return True
        with failing_as_unsupported("tracing", runs_users_code=True):
            return all(self._get(key) is function for key, function in used.items())

    def keyed(self, functions: list[TracedFunction]) -> dict[int, TracedFunction]:
        keys = {function: key for key, function in self._functions.items()}
        return {keys[function]: function for function in functions}

    def example_rows(self, rows: int) -> list[Tensor]:
        objective = self.objective
        return [field[[0] * rows].to(objective.space.device) for field in objective.first_row]

    def _get(self, key: int) -> TracedFunction:
        function = self._functions.get(key)
        if function in self._checked:
            return function
        if function is None or not (self._cannot_have_changed(key) or function.is_current()):
            self._functions.pop(key, None)
            with randomness.seeded(0, self.objective.space.device):
                function = self._functions[key] = TracedFunction(self._source(key))
        if key == _PROJECTION:
            self._constraints = [group.constraint for group in self.objective.space.groups]
        self._checked.add(function)
        return function

    def _cannot_have_changed(self, key: int) -> bool:
        space = self.objective.space
        return (
            key == _PROJECTION
            and all(
                group.constraint is known
                for group, known in zip(space.groups, self._constraints, strict=True)
            )
            and space.has_only_built_in_constraints
        )

    def _source(self, key: int) -> Source:
        objective, space = self.objective, self.objective.space
        if key == _PROJECTION:
            return Source(list, lambda tensors: space.project(tensors[0]), lambda z: z, [space.read()], [])
        return Source(
            prepare=lambda fields: [objective.serve(field) for field in fields],
            users=lambda fields: objective.loss_fn(objective.history.schema.build(fields)),
            finish=lambda loss: space.operator(objective.gradients(loss)),
            examples=self.example_rows(key),
            params=objective.params,
        )


@dataclass
class TracedStep:
    """A graph from (state, arguments, captured) to the next state.

    An argument of rows is one input for each field of its batch, and a static argument is none.
    """

    graph: fx.Graph
    calls: int
    functions: dict[int, TracedFunction]
    constants: list[Tensor]
    examples: list[Tensor]

    def captured(self) -> list[Tensor]:
        return [
            tensor for function in self.functions.values() for tensor in function.captured
        ] + self.constants


class _TracingOracle:
    def __init__(self, traces: Traces, tracer: Tracer, captured: dict[TracedFunction, list[Tensor]]) -> None:
        self._traces, self._tracer, self._captured = traces, tracer, captured
        self.calls = 0

    def __call__(self, z: Tensor, rows: Any) -> Tensor:
        space, count = self._traces.objective.space, len(rows[0])
        self.calls += count
        return self._run(self._traces.gradient(count), [*space.unflatten(z.to(space.model_dtype)), *rows])

    def difference(self, z: Tensor, w: Tensor, rows: Any) -> Tensor:
        return self(z, rows) - self(w, rows)

    def project(self, z: Tensor) -> Tensor:
        return self._run(self._traces.projection(), [z])

    def _run(self, function: TracedFunction, tensors: list[Tensor]) -> Tensor:
        return function(tensors, self._captured[function], self._tracer)


def trace_step(
    traces: Traces, step: Step, state: State, arguments: dict[str, Argument], keeps: Callable[[Any], bool]
) -> TracedStep:
    space, tracer = traces.objective.space, Tracer(keeps)
    batch_sizes = sorted({a.value.shape[-1] for a in arguments.values() if a.kind == "rows"})
    functions = [
        *map(traces.gradient, batch_sizes),
        *([traces.projection()] if traces.objective.projects else []),
    ]

    def add(tensor: Tensor) -> Tensor:
        return tracer.add_input(tensor.detach().contiguous().clone())

    def add_argument(argument: Argument) -> Any:
        value = argument.value[0] if argument.per_step else argument.value
        match argument.kind:
            case "static":
                return value
            case "rows":
                return [add(field) for field in traces.example_rows(len(value))]
        return add(torch.as_tensor(value, dtype=getattr(value, "dtype", space.dtype), device=space.device))

    state = add(state) if isinstance(state, Tensor) else tuple(map(add, state))
    inputs = {name: add_argument(argument) for name, argument in arguments.items()}
    captured = {function: [tracer.add_input(t.detach()) for t in function.captured] for function in functions}
    oracle = _TracingOracle(traces, tracer, captured)
    with torch.no_grad(), tracer.active:
        inputs |= {name: space.spread(inputs[name]) for name, a in arguments.items() if a.kind == "groups"}
        result = step(oracle, state, **inputs)
    graph = tracer.finish([result] if isinstance(result, Tensor) else result)
    return TracedStep(simplify(graph), oracle.calls, traces.keyed(functions), tracer.captured, tracer.inputs)
