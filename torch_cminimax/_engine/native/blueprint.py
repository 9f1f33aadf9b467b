"""A traced step as a kernel's source, with all that a caller must know of it. The disk cache holds these too."""

import json
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, fx

from torch_cminimax._engine.inputs import Argument
from torch_cminimax._engine.native import cache
from torch_cminimax._engine.native.expressions import UNBOUNDED, Buffer, Index, inner_step
from torch_cminimax._engine.native.lowering import lower
from torch_cminimax._engine.native.program import Program
from torch_cminimax._engine.native.schedule import schedule
from torch_cminimax._engine.native.source import Interface, Prefetch, write_source
from torch_cminimax._engine.native.sparse import SparseRows
from torch_cminimax._engine.native.values import Shape, Value, flatten
from torch_cminimax._engine.tracing.engine import Arguments
from torch_cminimax._engine.tracing.step import TracedStep
from torch_cminimax._engine.tracing.tracer import outputs_of
from torch_cminimax._history.schema import Schema


class Given(Argument):
    """A scalar, or the first of some consecutive rows, that is one of the kernel's numbers."""

    @classmethod
    def rows(cls, count: int) -> "Given":
        return cls("rows", torch.arange(count, device="cpu"))

    @classmethod
    def wide_number(cls) -> "Given":
        return cls("tensor", torch.zeros((), dtype=torch.float64, device="cpu"))


class Counted(Argument):
    """The step's own number t, as a row or as a tensor."""

    @classmethod
    def rows(cls) -> "Counted":
        return cls("rows", torch.zeros(1, dtype=torch.int64, device="cpu"))

    @classmethod
    def steps(cls) -> "Counted":
        return cls("tensor", torch.zeros(1, dtype=torch.int64, device="cpu"))


class Blueprint(NamedTuple):
    """A kernel's addresses are those of: fault flag, constants, numbers, fields, arguments, captured tensors, states
    and scratch memory."""

    code: str
    calls: int
    gradients: int
    work: float
    scratch_bytes: int
    constants: list[float]
    addresses: int
    first_argument: int
    tensor_names: list[str]
    number_names: list[str]


def recalled(key: str) -> Blueprint | None:
    entry = cache.read(f"{key}.step")
    return None if entry is None else Blueprint(*json.loads(entry))


def remember(key: str, blueprint: Blueprint) -> None:
    cache.write(f"{key}.step", json.dumps(blueprint).encode())


def blueprint_of(traced: TracedStep, arguments: Arguments, schema: Schema) -> Blueprint:
    program = Program()
    inputs = _GraphInputs(program, schema)
    interface = inputs.interface
    first_argument = len(interface.inputs)
    outputs = lower(traced.graph, list(inputs.bind(traced.graph, arguments)), program)
    for state, value in zip(interface.states, outputs, strict=True):
        program.updates += program.stores(state, value, lambda p, shape=value.shape: flatten(p, shape))  # type: ignore[misc]
    loops = schedule(program)
    code, scratch_bytes = write_source(loops, interface)
    return Blueprint(
        code=code,
        calls=traced.calls,
        gradients=traced.gradients,
        work=1 + loops.work,
        scratch_bytes=scratch_bytes,
        constants=list(map(float, program.constants)),
        addresses=len(interface.inputs) + len(interface.states) + 1,
        first_argument=first_argument,
        tensor_names=inputs.tensor_names,
        number_names=inputs.number_names,
    )


class _GraphInputs:
    """Gives each input of a graph its place in the kernel's interface."""

    def __init__(self, program: Program, schema: Schema) -> None:
        self._program = program
        self._numbers = Buffer(0, torch.float64, varies=False)
        self._fields = [
            [Buffer(0, dtype, varies=False) for dtype in (*[torch.int64, torch.int32] * f.sparse, f.dtype)]
            for f in schema.fields
        ]
        fixed = [program.fault, program.constants_buffer, self._numbers]
        self.interface = Interface([*fixed, *(part for field in self._fields for part in field)], [], [])
        self.tensor_names: list[str] = []
        self.number_names: list[str] = []

    def bind(self, graph: fx.Graph, arguments: Arguments) -> Iterator[Value]:
        """A value for each of the graph's inputs."""
        nodes = iter(graph.find_nodes(op="placeholder"))
        for _ in outputs_of(graph):
            shape, dtype = _form(next(nodes))
            self.interface.states.append(Buffer(math.prod(shape), dtype, varies=True))
            yield Value.in_buffer(self.interface.states[-1], shape)
        for name, argument in arguments.items():
            if argument.kind == "rows":
                yield from self._batch(name, argument, [_form(next(nodes))[0] for _ in self._fields])
            elif argument.kind != "static":
                yield self._argument(name, argument, *_form(next(nodes)))
        for node in nodes:
            yield self._input(*_form(node))[0]

    def _argument(self, name: str, argument: Argument, shape: Shape, dtype: torch.dtype) -> Value:
        if isinstance(argument, Counted):
            return Value(shape, dtype, lambda _: inner_step())
        if isinstance(argument, Given) or not isinstance(argument.value, Tensor):
            self.number_names.append(name)
            self._numbers.size += math.prod(shape)
            return Value.in_buffer(self._numbers, shape, Index(self._numbers.size - math.prod(shape))).to(
                dtype
            )
        self.tensor_names.append(name)
        value, buffer = self._input(shape, dtype, argument.per_step, argument.kind == "table")
        if argument.kind == "table":
            self._program.tables[value] = buffer
        return value

    def _input(
        self, shape: Shape, dtype: torch.dtype, per_step: bool = False, written: bool = False
    ) -> tuple[Value, Buffer]:
        buffer = Buffer(0, dtype, varies=written)
        self.interface.inputs.append(buffer)
        start = Index(0, {inner_step(): math.prod(shape)}) if per_step else None
        return Value.in_buffer(buffer, shape, start), buffer

    def _batch(self, name: str, argument: Argument, shapes: list[Shape]) -> Iterator[Value]:
        """A batch is no copy, but a view of the history through the row numbers."""
        size = argument.value.shape[-1]
        if isinstance(argument, Counted | Given):
            first = self._argument(name, argument, (), torch.int64).at(())
            rows = Value((size,), torch.int64, lambda p: first + p[0].expr())
        else:
            self.tensor_names.append(name)
            rows, numbers = self._input((size,), torch.int64, argument.per_step)
        for parts, shape in zip(self._fields, shapes, strict=True):
            if len(parts) > 1:
                yield SparseRows(self._program, shape, rows, *parts)
                continue
            if argument.per_step and all(shape):
                self.interface.prefetches.append(Prefetch(parts[0], math.prod(shape[1:]), numbers, size))
            yield Value.in_buffer(parts[0], shape).view(
                shape, lambda p: (Index.of(rows.at(p[:1]), 0, UNBOUNDED), *p[1:])
            )


def _form(node: fx.Node) -> tuple[Shape, torch.dtype]:
    return node.meta["shape"], node.meta["dtype"]
