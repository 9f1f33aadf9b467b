"""Binds a traced step's inputs to a kernel, and runs it."""

import ctypes
import math
from collections.abc import Iterator

import torch
from torch import Tensor, fx

from torch_cminimax._engine import randomness
from torch_cminimax._engine.inputs import Argument, Oracle
from torch_cminimax._engine.native.cache import kernel_for
from torch_cminimax._engine.native.expressions import UNBOUNDED, Buffer, Index, inner_step
from torch_cminimax._engine.native.lowering import is_supported, lower
from torch_cminimax._engine.native.program import Program
from torch_cminimax._engine.native.schedule import schedule
from torch_cminimax._engine.native.source import Interface, Prefetch, write_source
from torch_cminimax._engine.native.values import Shape, Value, flatten
from torch_cminimax._engine.tracing.engine import Arguments, Loop, TracingEngine
from torch_cminimax._engine.tracing.step import TracedStep
from torch_cminimax._engine.tracing.tracer import outputs_of
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._history import RowNumbers, in_blocks
from torch_cminimax._history.schema import Schema

# Python sees Ctrl-C only between calls, so one call does about this many operations.
_WORK_PER_CALL = 2e8
_SUMMED_ROWS = 1 << 16


class NativeLoop:
    """A kernel's inputs are, in order: fault flag, constants, numbers, fields, arguments and captured tensors."""

    def __init__(self, traced: TracedStep, arguments: Arguments, schema: Schema) -> None:
        self._traced, self._schema = traced, schema
        program, self._numbers = Program(), Buffer(0, torch.float64, varies=False)
        self._fields = [Buffer(0, field.dtype, varies=False) for field in schema.fields]
        self._interface = Interface(
            [program.fault, program.constants_buffer, self._numbers, *self._fields], [], []
        )
        inputs = list(self._bind(program, arguments))
        for state, value in zip(self._interface.states, lower(traced.graph, inputs, program), strict=True):
            program.updates += program.stores(state, value, lambda p, shape=value.shape: flatten(p, shape))  # type: ignore[misc]
        loops = schedule(program)
        self.code = write_source(loops, self._interface)
        self._kernel = kernel_for(self.code)
        self._constants = (ctypes.c_double * len(program.constants))(*program.constants)
        self._steps_per_call = max(1, int(_WORK_PER_CALL / (1 + loops.work)))

    def _bind(self, program: Program, arguments: Arguments) -> Iterator[Value]:
        """A value for each of the graph's inputs."""
        nodes = iter(self._traced.graph.find_nodes(op="placeholder"))
        for _ in outputs_of(self._traced.graph):
            shape, dtype = _form(next(nodes))
            self._interface.states.append(Buffer(math.prod(shape), dtype, varies=True))
            yield Value.in_buffer(self._interface.states[-1], shape)
        for argument in arguments.values():
            if argument.kind == "rows":
                yield from self._batch(argument, [_form(next(nodes))[0] for _ in self._fields])
            elif isinstance(argument.value, Tensor) and argument.kind != "static":
                value, buffer = self._input(*_form(next(nodes)), argument.per_step, argument.kind == "table")
                if argument.kind == "table":
                    program.tables[value] = buffer
                yield value
            elif argument.kind != "static":
                shape, dtype = _form(next(nodes))
                yield Value.in_buffer(self._numbers, shape, Index(self._numbers.size)).to(dtype)
                self._numbers.size += math.prod(shape)
        for node in nodes:
            yield self._input(*_form(node))[0]

    def _input(
        self, shape: Shape, dtype: torch.dtype, per_step: bool = False, written: bool = False
    ) -> tuple[Value, Buffer]:
        buffer = Buffer(0, dtype, varies=written)
        self._interface.inputs.append(buffer)
        start = Index(0, {inner_step(): math.prod(shape)}) if per_step else None
        return Value.in_buffer(buffer, shape, start), buffer

    def _batch(self, argument: Argument, shapes: list[Shape]) -> Iterator[Value]:
        """A batch is no copy, but a view of the history through the row numbers."""
        size = argument.value.shape[-1]
        rows, numbers = self._input((size,), torch.int64, argument.per_step)
        for field, shape in zip(self._fields, shapes, strict=True):
            if argument.per_step and all(shape):
                self._interface.prefetches.append(Prefetch(field, math.prod(shape[1:]), numbers, size))
            yield Value.in_buffer(field, shape).view(
                shape, lambda p: (Index.of(rows.at(p[:1]), 0, UNBOUNDED), *p[1:])
            )

    def __call__(
        self, state: list[Tensor], steps: int, arguments: Arguments, fields: list[Tensor]
    ) -> list[Tensor]:
        tensors, numbers = list(fields), []
        for argument in arguments.values():
            if argument.kind == "number":
                numbers.append(argument.value)
            elif argument.kind == "groups" and not argument.per_step:
                numbers += argument.value
            elif argument.kind != "static":
                tensors.append(argument.value.contiguous())
        tensors += [tensor.contiguous() for tensor in self._traced.captured()]
        state = [tensor.clone(memory_format=torch.contiguous_format) for tensor in state]
        fault, doubles = ctypes.c_int64(), (ctypes.c_double * len(numbers))(*numbers)
        addresses = [
            *map(ctypes.addressof, (fault, self._constants, doubles)),
            *map(Tensor.data_ptr, tensors + state),
        ]
        table = (ctypes.c_int64 * len(addresses))(*addresses)
        for first in range(0, steps, self._steps_per_call):
            self._kernel(table, first, min(first + self._steps_per_call, steps))
            if fault:
                raise IndexError(
                    "An index in the loss is out of range for some row: a label, an embedding id or a row "
                    "number is negative or too large. Check those fields against the model's sizes, and drop the new "
                    "rows with optimizer.discard_waiting()."
                )
        return state


def _form(node: fx.Node) -> tuple[Shape, torch.dtype]:
    return node.meta["shape"], node.meta["dtype"]


def _add_row(oracle: Oracle, total: Tensor, *, z: Tensor, row: Tensor) -> Tensor:
    return total + oracle(z, row)


class NativeEngine(TracingEngine):
    name = "native"
    _total: tuple[TracedStep, Loop] | None = None

    def _keeps(self, operator: object) -> bool:
        return is_supported(operator)

    def _build(self, traced: TracedStep, arguments: Arguments) -> Loop:
        if any(not tensor.is_cpu for tensor in traced.examples):
            raise Unsupported("its tensors are not all on the CPU")
        return NativeLoop(traced, arguments, self._objective.history.schema)

    def source(self) -> str:
        return "\n".join(f"# {key[0].__name__}\n{loop.code}" for key, (_, loop) in self._loops.items())

    def _sums_faster(self, rows: int) -> bool:
        """Whether a loop over single rows beats autograd on chunks, which shares weights and skips zeros."""
        objective = self._objective
        row_size = sum(math.prod(field.shape) for field in objective.history.schema.fields)
        shares_weights = objective.space.size > 4 * row_size
        return rows * objective.space.size < 1e6 or not (shares_weights or objective.takes_sparse)

    def _summing_loop(self, z: Tensor) -> Loop:
        if self._total is None or not self._traces.are_current(self._total[0].functions):
            self._zero = torch.zeros_like(z, dtype=torch.float64)
            self._total = self._prepare(
                _add_row, self._zero, _summing(z, torch.zeros(1, 1, dtype=torch.int64))
            )
        return self._total[1]

    def total(self, z: Tensor, rows: RowNumbers, seed: int) -> Tensor:
        history = self._objective.history
        # Not by this rank's own share: all ranks must meet a loss that cannot be traced at the same moment.
        if not self._sums_faster(len(rows) // history.ranks.size):
            return super().total(z, rows, seed)
        loop, total, held = self._summing_loop(z), [self._zero], history.held(rows)
        if not len(held):  # A loop returns a new tensor, which the caller may change.
            return self._zero.clone()
        fields = history.shard.resident()
        if fields is not None and fields[0].is_cpu:
            for block in in_blocks(held, _SUMMED_ROWS):
                total = loop(total, block.shape[0], _summing(z, block), fields)
            return total[0]
        with randomness.seeded(seed, z.device):
            for count, chunk in self._objective.chunks(held, dense=True):
                fields = [field.to_dense().cpu().contiguous() for field in chunk]
                total = loop(total, count, _summing(z, torch.arange(count)), fields)
        return total[0]


def _summing(z: Tensor, rows: Tensor) -> Arguments:
    return {"z": Argument("tensor", z), "row": Argument("rows", rows, per_step=True)}
