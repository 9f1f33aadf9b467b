"""The loops that one inner step runs, in an order that is correct but not yet good."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch

from torch_cminimax._engine.native.expressions import Buffer, Expr, Index, literal, load, maximum, minimum
from torch_cminimax._engine.native.values import (
    Position,
    Shape,
    Value,
    cost_of,
    flatten,
    loop_position,
    merge_pieces,
)

# Every other float is read at run time, so that a kernel serves again when only such a number has changed.
_INLINED_NUMBERS = {0.0, 0.5, 1.0, 2.0, 3.0, math.inf}


@dataclass(eq=False)
class Assignment:
    """``buffer[index] = expr`` in a nest of loops with these ``extents``."""

    extents: Shape
    buffer: Buffer
    index: Index
    expr: Expr

    @cached_property
    def reads(self) -> list[tuple[Buffer, Index | None]]:
        loads = self.expr.loads | self.index.expr().loads
        return [(each.buffer, each.args[0]) for each in loads]  # type: ignore[misc]

    @property
    def writes(self) -> list[tuple[Buffer, Index | None]]:
        return [(self.buffer, self.index)]

    @property
    def work(self) -> int:
        return math.prod(self.extents) * (1 + cost_of(self.expr))


@dataclass(eq=False)
class Routine:
    """A call of a function in ``routines`` with whole buffers, then whole numbers."""

    name: str
    inputs: list[Buffer]
    outputs: list[Buffer]
    numbers: tuple[int, ...]
    extents: Shape = ()

    @property
    def reads(self) -> list[tuple[Buffer, Index | None]]:
        return [(buffer, None) for buffer in self.inputs + self.outputs]

    @property
    def writes(self) -> list[tuple[Buffer, Index | None]]:
        return [(buffer, None) for buffer in self.outputs]

    @property
    def work(self) -> int:
        """A generous guess, as routines iterate until they are done."""
        return 50 * math.prod(self.numbers) * min(self.numbers[:-1], default=1)


@dataclass
class Program:
    body: list[Assignment | Routine] = field(default_factory=list)
    updates: list[Assignment] = field(default_factory=list)
    """Writes to the state and to tables. They take effect together, after the body."""
    tables: dict[Value, Buffer] = field(default_factory=dict)
    constants: list[float] = field(default_factory=list)
    constants_buffer: Buffer = field(default_factory=lambda: Buffer(0, torch.float64, varies=False))
    fault: Buffer = field(default_factory=lambda: Buffer(1, torch.int64, varies=True))
    """Set when an index is out of range."""

    def constant(self, number: float, dtype: torch.dtype) -> Value:
        if isinstance(number, float) and dtype.is_floating_point and abs(number) not in _INLINED_NUMBERS:
            expr = load(self.constants_buffer, Index(len(self.constants))).to(dtype)
            self.constants.append(number)
        else:
            expr = literal(number, dtype)
        return Value((), dtype, lambda _: expr)

    def map(self, function: Callable[..., Expr], *operands: Value, dtype: torch.dtype | None = None) -> Value:
        """``function`` of the operands' entries, with broadcasting. It gives ``dtype``, or the first's."""
        shape = tuple(torch.broadcast_shapes(*(operand.shape for operand in operands)))
        spread = [self.expand(operand, shape) for operand in operands]
        pieces = merge_pieces([operand.pieces for operand in spread], shape[0]) if len(shape) == 1 else None
        return Value(
            shape, dtype or operands[0].dtype, lambda p: function(*(v.at(p) for v in spread)), pieces
        )

    def expand(self, value: Value, shape: Shape) -> Value:
        """An entry that many others will read is computed once."""
        return (self.stored(value) if math.prod(shape) > value.size and value.cost else value).expand(shape)

    def stored(self, value: Value) -> Value:
        return Value.in_buffer(self.buffer_of(value), value.shape, pieces=value.pieces)

    def buffer_of(self, value: Value, varies: bool = False) -> Buffer:
        """A new buffer that holds ``value``. If varying values will be written to it later, say so."""
        buffer = Buffer(value.size, value.dtype, varies or value.varies)
        self.body += self.stores(buffer, value, lambda position: flatten(position, value.shape))
        return buffer

    def stores(
        self,
        buffer: Buffer,
        value: Value,
        index: Callable[[Position], Index],
        combine: Callable[[Expr, Expr], Expr] | None = None,
    ) -> list[Assignment]:
        """Loops that write each entry of ``value`` at its ``index``, or ``combine`` it with what is there."""
        found = []
        for shape, place in value.domains():
            if math.prod(shape) == 0:
                continue
            order = _loop_order(shape, lambda p, place=place: (index(place(p)), value.at(place(p))))  # type: ignore[misc]
            position = place(loop_position(shape, order))
            target, expr = index(position), value.at(position).to(buffer.dtype)
            expr = combine(load(buffer, target), expr) if combine else expr
            found.append(Assignment(tuple(shape[dim] for dim in order), buffer, target, expr))
        return found

    def scatter(
        self,
        base: Value,
        source: Value,
        place: Callable[[Position], Sequence[Index]],
        combine: Callable[[Expr, Expr], Expr] | None = None,
    ) -> Value:
        """A copy of ``base`` with each entry of ``source`` written, or combined, at its ``place``."""

        def index(position: Position) -> Index:
            return flatten(tuple(place(position)), base.shape)

        moves = source.size > 0 and index(loop_position(source.shape)).expr().varies
        buffer = self.buffer_of(base, varies=source.varies or moves)
        self.body += self.stores(buffer, source, index, combine)
        return Value.in_buffer(buffer, base.shape)

    def reduce(
        self, value: Value, dims: Sequence[int], combine: Callable[[Expr, Expr], Expr], start: float
    ) -> Value:
        """``value`` combined over ``dims``, which stay as dimensions of size one."""
        dims = [dim % len(value.shape) for dim in dims] if value.shape else []
        shape = tuple(1 if dim in dims else extent for dim, extent in enumerate(value.shape))
        if shape == value.shape:
            return value
        initial = self.constant(start, value.dtype).expand(shape)
        return self.scatter(
            initial, value, lambda p: [Index() if d in dims else i for d, i in enumerate(p)], combine
        )

    def positions(self, indices: Value, extent: int, wraps: bool = False) -> Callable[[Position], Index]:
        """The entries of ``indices`` as indices below ``extent``. One outside sets the fault, and is clamped."""
        indices = indices.to(torch.int64)
        if wraps:
            indices = self.map(lambda i: i + i.compare("<", 0).to(torch.int64) * extent, indices)
        outside = self.map(lambda i: (i.compare("<", 0) | i.compare(">=", extent)).to(torch.int64), indices)
        self.body += self.stores(self.fault, outside, lambda _: Index(), Expr.__or__)
        safe = self.stored(self.map(lambda i: minimum(maximum(i, 0), extent - 1), indices))
        return lambda position: Index.of(safe.at(position), 0, extent - 1)

    def call(
        self, name: str, inputs: Sequence[Value], outputs: Sequence[Shape], *numbers: int
    ) -> list[Value]:
        varies = any(value.varies for value in inputs)
        results = [Buffer(math.prod(shape), inputs[0].dtype, varies) for shape in outputs]
        self.body.append(Routine(name, [self.buffer_of(value) for value in inputs], results, numbers))
        return [Value.in_buffer(buffer, shape) for buffer, shape in zip(results, outputs, strict=True)]


def _loop_order(shape: Shape, access: Callable[[Position], tuple[Index, Expr]]) -> list[int]:
    """The dimensions to loop over, with the one along which memory is most contiguous innermost."""
    dims = [dim for dim, extent in enumerate(shape) if extent != 1]
    if len(dims) < 2:
        return dims
    position = loop_position(shape)
    target, expr = access(position)
    indices = [target, *(each.args[0] for each in expr.loads)]

    def jumps(dim: int) -> int:
        (variable,) = position[dim].terms
        steps = ((term, factor) for index in indices for term, factor in index.terms.items())  # type: ignore[union-attr]
        return sum(variable in term.loops and (term, factor) != (variable, 1) for term, factor in steps)

    innermost = min(reversed(dims), key=lambda dim: (shape[dim] < 4, jumps(dim), -shape[dim]))
    return [*(dim for dim in dims if dim != innermost), innermost]
