"""Binds a traced step's inputs to a kernel, and runs it."""

import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

from torch_cminimax._engine.inputs import Argument
from torch_cminimax._engine.native.cache import kernel_for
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

WORK_PER_CALL = 2e8
"""Python sees Ctrl-C only between calls, so one call does about this many operations."""
FAULT, GIVEN = 0, 3
"""Places in a kernel's table of addresses."""


@dataclass(slots=True)
class Given(Argument):
    """A scalar, or the first of some consecutive rows, that each entry of a tape brings as one of its numbers."""

    place: int = 0


class Counted(Argument):
    """The step's own number t, as a row or as a tensor."""

    @classmethod
    def rows(cls) -> "Counted":
        return cls("rows", torch.zeros(1, dtype=torch.int64, device="cpu"))

    @classmethod
    def steps(cls) -> "Counted":
        return cls("tensor", torch.zeros(1, dtype=torch.int64, device="cpu"))


class Scratch:
    """Memory for what a kernel keeps only during a call. An engine's kernels share it."""

    def __init__(self) -> None:
        self.bytes = torch.empty(0, dtype=torch.uint8, device="cpu")

    def require(self, size: int) -> None:
        if size > len(self.bytes):
            self.bytes = self.bytes.new_empty(size)


class AddressTable:
    """The addresses for one call of a kernel, and the memory that they point to."""

    def __init__(self, addresses: int, numbers: int) -> None:
        self.fault, self.numbers = array("q", [0]), array("d", [0.0] * numbers)
        self.addresses = array("q", [0] * addresses)
        self.address = self.addresses.buffer_info()[0]
        self.tensors: list[Tensor] = []


class NativeLoop:
    """A kernel's inputs are: fault flag, constants, numbers, given numbers, fields, arguments and captured tensors."""

    def __init__(self, traced: TracedStep, arguments: Arguments, schema: Schema, scratch: Scratch) -> None:
        self._traced, self._scratch, program = traced, scratch, Program()
        self._numbers, self._given = (Buffer(0, torch.float64, varies=False) for _ in range(2))
        self._fields = [
            [Buffer(0, dtype, varies=False) for dtype in (*[torch.int64, torch.int32] * f.sparse, f.dtype)]
            for f in schema.fields
        ]
        fixed = [program.fault, program.constants_buffer, self._numbers, self._given]
        self._interface = Interface([*fixed, *(part for field in self._fields for part in field)], [], [])
        self._tensor_names: list[str] = []
        self._number_names: list[str] = []
        inputs = list(self._bind(program, arguments))
        for state, value in zip(self._interface.states, lower(traced.graph, inputs, program), strict=True):
            program.updates += program.stores(state, value, lambda p, shape=value.shape: flatten(p, shape))  # type: ignore[misc]
        loops = schedule(program)
        self.code, scratch_bytes = write_source(loops, self._interface)
        scratch.require(scratch_bytes)
        self.kernel, self.work = kernel_for(self.code), 1 + loops.work
        self._constants = array("d", program.constants)
        self._table = self.new_table()

    def _bind(self, program: Program, arguments: Arguments) -> Iterator[Value]:
        """A value for each of the graph's inputs."""
        nodes = iter(self._traced.graph.find_nodes(op="placeholder"))
        for _ in outputs_of(self._traced.graph):
            shape, dtype = _form(next(nodes))
            self._interface.states.append(Buffer(math.prod(shape), dtype, varies=True))
            yield Value.in_buffer(self._interface.states[-1], shape)
        for name, argument in arguments.items():
            if argument.kind == "rows":
                yield from self._batch(program, name, argument, [_form(next(nodes))[0] for _ in self._fields])
            elif argument.kind != "static":
                yield self._argument(program, name, argument, *_form(next(nodes)))
        for node in nodes:
            yield self._input(*_form(node))[0]

    def _argument(
        self, program: Program, name: str, argument: Argument, shape: Shape, dtype: torch.dtype
    ) -> Value:
        if isinstance(argument, Counted):
            return Value(shape, dtype, lambda _: inner_step())
        if isinstance(argument, Given):
            return Value.in_buffer(self._given, (), Index(argument.place)).to(dtype)
        if not isinstance(argument.value, Tensor):
            self._number_names.append(name)
            self._numbers.size += math.prod(shape)
            return Value.in_buffer(self._numbers, shape, Index(self._numbers.size - math.prod(shape))).to(
                dtype
            )
        self._tensor_names.append(name)
        value, buffer = self._input(shape, dtype, argument.per_step, argument.kind == "table")
        if argument.kind == "table":
            program.tables[value] = buffer
        return value

    def _input(
        self, shape: Shape, dtype: torch.dtype, per_step: bool = False, written: bool = False
    ) -> tuple[Value, Buffer]:
        buffer = Buffer(0, dtype, varies=written)
        self._interface.inputs.append(buffer)
        start = Index(0, {inner_step(): math.prod(shape)}) if per_step else None
        return Value.in_buffer(buffer, shape, start), buffer

    def _batch(self, program: Program, name: str, argument: Argument, shapes: list[Shape]) -> Iterator[Value]:
        """A batch is no copy, but a view of the history through the row numbers."""
        size = argument.value.shape[-1]
        if isinstance(argument, Counted | Given):
            first = self._argument(program, name, argument, (), torch.int64).at(())
            rows = Value((size,), torch.int64, lambda p: first + p[0].expr())
        else:
            self._tensor_names.append(name)
            rows, numbers = self._input((size,), torch.int64, argument.per_step)
        for parts, shape in zip(self._fields, shapes, strict=True):
            if len(parts) > 1:
                yield SparseRows(program, shape, rows, *parts)
                continue
            if argument.per_step and all(shape):
                self._interface.prefetches.append(Prefetch(parts[0], math.prod(shape[1:]), numbers, size))
            yield Value.in_buffer(parts[0], shape).view(
                shape, lambda p: (Index.of(rows.at(p[:1]), 0, UNBOUNDED), *p[1:])
            )

    def new_table(self) -> AddressTable:
        table = AddressTable(
            len(self._interface.inputs) + len(self._interface.states) + 1, self._numbers.size
        )
        own = table.fault, self._constants, table.numbers
        table.addresses[:GIVEN] = array("q", [memory.buffer_info()[0] for memory in own])
        return table

    def fill(
        self, table: AddressTable, state: list[Tensor], values: dict[str, Any], fields: list[Tensor]
    ) -> None:
        numbers: list[Any] = []
        for value in map(values.__getitem__, self._number_names):
            numbers += [value] if isinstance(value, float) else getattr(value, "values", value)
        if numbers:
            table.numbers[:] = array("d", numbers)
        given = [values[name] for name in self._tensor_names] + self._traced.captured()
        table.tensors = [*fields, *map(Tensor.contiguous, given), *state, self._scratch.bytes]
        table.addresses[GIVEN + 1 :] = array("q", map(Tensor.data_ptr, table.tensors))

    def __call__(
        self, state: list[Tensor], steps: int, arguments: Arguments, fields: list[Tensor], first: int = 0
    ) -> list[Tensor]:
        table, most = self._table, max(1, int(WORK_PER_CALL / self.work))
        state = [tensor.clone(memory_format=torch.contiguous_format) for tensor in state]
        self.fill(table, state, {name: argument.value for name, argument in arguments.items()}, fields)
        try:
            for start in range(first, first + steps, most):
                self.kernel(table.address, start, min(start + most, first + steps))
                require_no_fault(table)
        finally:
            table.tensors = []
        return state


def require_no_fault(table: AddressTable) -> None:
    if table.fault[0]:
        table.fault[0] = 0
        raise IndexError(
            "An index in the loss is out of range for some row: a label, an embedding id or a row "
            "number is negative or too large. Check those fields against the model's sizes, and drop the new "
            "rows with optimizer.discard_waiting()."
        )


def _form(node: fx.Node) -> tuple[Shape, torch.dtype]:
    return node.meta["shape"], node.meta["dtype"]
