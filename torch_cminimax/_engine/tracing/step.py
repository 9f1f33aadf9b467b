"""One inner step, with the loss's gradients inside it, as a single graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import is_
from typing import Any

import torch
from torch import Tensor, fx

from torch_cminimax import _torch_internals
from torch_cminimax._engine import randomness
from torch_cminimax._engine.inputs import Argument, Step, Tensors
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.function import Source, TracedFunction
from torch_cminimax._engine.tracing.tallies import Tallies
from torch_cminimax._engine.tracing.tracer import Tracer, simplify
from torch_cminimax._engine.tracing.unsupported import failing_as_unsupported
from torch_cminimax._engine.tracing.upkeep import CHECK_BY_TRACING, Upkeep
from torch_cminimax._engine.tracing.weighted import weighted_source
from torch_cminimax._history import Batch
from torch_cminimax._history.sparse import as_csr, select_rows

Key = tuple[str, int]
"""What is traced, and for how many rows: a "gradient", a "weighted" one, a "prediction" or the projection."""
_PROJECTION = "projection", 0
ONE_ROW = "gradient", 1


class Traces:
    """The traces of one objective: its gradient for each batch size, and its projection."""

    def __init__(self, objective: Objective, is_native: bool) -> None:
        self.objective = objective
        self.upkeep = Upkeep()
        self.predict: Callable[[Batch], Any] | None = None
        self.tallies = Tallies(objective.loss_of_served)
        self._is_native = is_native
        self._functions: dict[Key, TracedFunction] = {}
        self._checked: set[TracedFunction] = set()
        self._promise: object = None
        self._vouched: set[TracedFunction] = set()  # The gradients checked under that promise.
        self._fixed_constraints: list[Any] | None = None
        """Those that the projection was traced with, if none of them can change."""

    def begin_stage(self) -> None:
        # Whoever has the optimizer can put a hook on a parameter, unknown to the loss's owner.
        has_hooks = any(map(_torch_internals.has_gradient_hooks, self.objective.params))
        promise = None if has_hooks else self.objective.promise
        if promise is None or promise is not self._promise:
            self._vouched.clear()
        self._promise = promise
        self._checked = self._vouched.copy()
        known = self._fixed_constraints
        if known is not None and all(map(is_, known, self._constraints())) and _PROJECTION in self._functions:
            self._checked.add(self._functions[_PROJECTION])

    def are_current(self, used: dict[Key, TracedFunction]) -> bool:
        if self._checked.issuperset(used.values()):
            return True
        with failing_as_unsupported("tracing", runs_users_code=True):
            return list(map(self.get, used)) == list(used.values())

    def needed_by(self, step: Step, arguments: dict[str, Argument]) -> dict[Key, TracedFunction]:
        batch_sizes = sorted({a.value.shape[-1] for a in arguments.values() if a.kind == "rows"})
        is_weighted = any(a.kind == "weights" for a in arguments.values())
        kind = "weighted" if is_weighted else "prediction" if step is predict_rows else "gradient"
        keys = [(kind, rows) for rows in batch_sizes] + [_PROJECTION] * self.objective.projects
        return {key: self.get(key) for key in keys}

    def description(self, functions: dict[Key, TracedFunction]) -> Any:
        """All but the step and its arguments on which a step's trace depends, as plain values."""
        objective = self.objective
        space = self.objective.space
        return (
            {key: function.description for key, function in functions.items()},
            [tuple(field) for field in objective.history.schema.fields],
            [param.shape for param in space.params],
            [group.span for group in space.groups],
            (space.model_dtype, torch.get_default_dtype(), objective.takes_sparse),
        )

    def captured(self) -> list[Tensor]:
        return [tensor for function in self._functions.values() for tensor in function.captured]

    def example_rows(self, rows: int) -> list[Tensor]:
        objective = self.objective
        fields = []
        indices = torch.zeros(rows, dtype=torch.int64, device="cpu")
        for field, kind in zip(objective.first_row, objective.history.schema.fields, strict=True):
            stays_sparse = kind.sparse and self._is_native and objective.takes_sparse
            fields.append(
                select_rows(as_csr(field) if stays_sparse else field, indices).to(objective.space.device)
            )
        return fields

    def get(self, key: Key) -> TracedFunction:
        function = self._functions.get(key)
        if function in self._checked:
            return function
        if function is not None and function.is_checked_by_tracing:
            self.upkeep.spent += CHECK_BY_TRACING
        if function is None or not function.is_current():
            self._functions.pop(key, None)
            with randomness.seeded(0, self.objective.space.device):
                function = self._functions[key] = TracedFunction(self._source(key))
        if key == _PROJECTION:
            is_fixed = self.objective.space.has_only_built_in_constraints
            self._fixed_constraints = self._constraints() if is_fixed else None
        elif key[0] == "gradient":
            self._vouched.add(function)
        self._checked.add(function)
        return function

    def _constraints(self) -> list[Any]:
        return [group.options["constraint"] for group in self.objective.space.groups]

    def _source(self, key: Key) -> Source:
        objective = self.objective
        space = self.objective.space
        if key == _PROJECTION:
            return Source(list, lambda tensors: space.project(tensors[0]), lambda z: [z], [space.read()], [])
        kind = key[0]
        examples = self.example_rows(key[1])
        if kind == "prediction":
            return Source(list, self._predict, lambda result: [result.detach()], examples, objective.params)
        if kind == "weighted":
            return weighted_source(objective, examples)
        tallies = Tallies(objective.loss_of_served)
        is_tallied = key == ONE_ROW and self._is_native and objective.is_tallied
        if key == ONE_ROW:
            self.tallies = tallies
        return Source(
            prepare=lambda fields: [objective.serve(field) for field in fields],
            users=tallies.loss if is_tallied else objective.loss_of_served,
            finish=lambda loss: [space.operator(objective.gradients(loss)), *tallies.joined()],
            examples=examples,
            params=objective.params,
        )

    def _predict(self, fields: list[Tensor]) -> Tensor:
        assert self.predict is not None
        return self.predict(self.objective.history.schema.build(fields))


@dataclass
class TracedStep:
    """A graph from (state, arguments, captured) to the next state.

    An argument of rows is one input for each field of its batch, and a static argument is none.
    """

    graph: fx.Graph
    calls: int
    gradients: int
    """The batches that those calls come in."""
    functions: dict[Key, TracedFunction]
    constants: list[Tensor]
    devices: set[torch.device]

    def captured(self) -> list[Tensor]:
        return [
            tensor for function in self.functions.values() for tensor in function.captured
        ] + self.constants


class _TracingOracle:
    def __init__(self, traces: Traces, tracer: Tracer, captured: dict[TracedFunction, list[Tensor]]) -> None:
        self._traces = traces
        self._tracer = tracer
        self._captured = captured
        self.calls = self.gradients = 0

    def __call__(self, z: Tensor, rows: Any) -> Tensor:
        return self._gradient("gradient", z, rows)[0]

    def difference(self, z: Tensor, w: Tensor, rows: Any) -> Tensor:
        return self(z, rows) - self(w, rows)

    def weighted(self, z: Tensor, rows: Any, weights: Tensor) -> tuple[Tensor, Tensor]:
        operator, sizes = self._gradient("weighted", z, [*rows, weights])
        return operator, sizes

    def tallies(self, z: Tensor, rows: Any) -> Tensor:
        return self._on_rows("gradient", z, rows)[1]

    def predict(self, z: Tensor, rows: Any) -> Tensor:
        return self._on_rows("prediction", z, rows)[0]

    def project(self, z: Tensor) -> Tensor:
        return self._run(_PROJECTION, [z])[0]

    def _gradient(self, kind: str, z: Tensor, rows: Any) -> Sequence[Tensor]:
        self.calls += rows[0].shape[0]
        self.gradients += 1
        return self._on_rows(kind, z, rows)

    def _on_rows(self, kind: str, z: Tensor, rows: Any) -> Sequence[Tensor]:
        space = self._traces.objective.space
        return self._run((kind, rows[0].shape[0]), [*space.unflatten(z.to(space.model_dtype)), *rows])

    def _run(self, key: Key, tensors: list[Tensor]) -> Sequence[Tensor]:
        function = self._traces.get(key)
        return function(tensors, self._captured[function], self._tracer)


def predict_rows(
    oracle: Any, state: tuple[Tensor], *, table: Tensor, rows: Tensor, slot: Tensor
) -> tuple[Tensor]:
    """The step that evaluates ``Traces.predict`` at z, which is its state."""
    table[slot] = oracle.predict(state[0], rows)[None]
    return state


def trace_step(
    traces: Traces, step: Step, state: Tensors, arguments: dict[str, Argument], keeps: Callable[[Any], bool]
) -> TracedStep:
    space = traces.objective.space
    tracer = Tracer(keeps)
    functions = traces.needed_by(step, arguments)

    def add(tensor: Tensor) -> Tensor:
        return tracer.add_input(
            (tensor.contiguous() if tensor.layout == torch.strided else tensor).detach().clone()
        )

    def add_argument(argument: Argument) -> Any:
        value = argument.value[0] if argument.per_step else argument.value
        match argument.kind:
            case "static":
                return value
            case "rows":
                return [add(field) for field in traces.example_rows(len(value))]
        dtype = value.dtype if isinstance(value, Tensor) else space.dtype  # NumPy's floats have one too.
        return add(torch.as_tensor(value, dtype=dtype, device=space.device))

    state = add(state) if isinstance(state, Tensor) else tuple(map(add, state))
    inputs = {name: add_argument(argument) for name, argument in arguments.items()}
    captured = {
        function: [tracer.add_input(t.detach()) for t in function.captured] for function in functions.values()
    }
    oracle = _TracingOracle(traces, tracer, captured)
    with torch.no_grad(), tracer.active:
        inputs |= {name: space.spread(inputs[name]) for name, a in arguments.items() if a.kind == "groups"}
        result = step(oracle, state, **inputs)
    graph = tracer.finish([result] if isinstance(result, Tensor) else result)
    return TracedStep(
        simplify(graph),
        oracle.calls,
        oracle.gradients,
        functions,
        tracer.captured,
        {tensor.device for tensor in tracer.inputs},
    )
