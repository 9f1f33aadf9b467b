"""Operators that read or write at places which a tensor gives. Every such index is checked."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from torch_cminimax._engine.native.expressions import UNBOUNDED, Expr, Index, select
from torch_cminimax._engine.native.operators.registry import Call, lowers
from torch_cminimax._engine.native.values import Position, Shape, Value, flatten, replaced
from torch_cminimax._engine.tracing.unsupported import Unsupported

Place = Callable[[Position], Sequence[Index]]


def _advanced(
    call: Call, x: Value, indices: Sequence[Value | None], wraps: bool = True
) -> tuple[Shape, Place]:
    """The shape of ``x[indices]``, and the position in ``x`` of each of its entries."""
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
        raise Unsupported("it indexes by a mask; try torch.where")
    common = tuple(torch.broadcast_shapes(*(index.shape for index in given.values())))
    lookups = {dim: _lookup(call, x, dim, index.expand(common), wraps) for dim, index in given.items()}
    others = [dim for dim in range(len(x.shape)) if dim not in given]
    # As in NumPy, the indexed dimensions stay in place if they are adjacent, and otherwise come first.
    start = min(given) if max(given) - min(given) + 1 == len(given) else 0
    stop = start + len(common)

    def place(position: Position) -> list[Index]:
        rest = iter(position[:start] + position[stop:])
        return [
            lookups[dim](position[start:stop]) if dim in given else next(rest) for dim in range(len(x.shape))
        ]

    extents = [x.shape[dim] for dim in others]
    return (*extents[:start], *common, *extents[start:]), place


def _lookup(call: Call, x: Value, dim: int, index: Value, wraps: bool) -> Callable[[Position], Index]:
    # A table's height is not known here, and its slots are the method's own.
    if dim == 0 and x in call.program.tables:
        return lambda position: Index.of(index.at(position), 0, UNBOUNDED)
    return call.program.positions(index, x.shape[dim], wraps)


def _only(x: Value, dim: int, index: Value) -> list[Value | None]:
    return [*[None] * (dim % len(x.shape)), index]


@lowers("index _unsafe_index")
def _index(call: Call, x: Value, indices: Sequence[Value | None]) -> Value:
    return x.view(*_advanced(call, x, indices))


@lowers("index_select")
def _index_select(call: Call, x: Value, dim: int, index: Value) -> Value:
    return x.view(*_advanced(call, x, _only(x, dim, index), wraps=False))


@lowers("embedding")
def _embedding(call: Call, weight: Value, index: Value, *_: Any) -> Value:
    return _index_select(call, weight, 0, index)


def _broadcast(call: Call, values: Value, shape: Shape) -> Value:
    return call.program.expand(values.reshape(values.shape[max(len(values.shape) - len(shape), 0) :]), shape)


@lowers("index_put _unsafe_index_put")
def _index_put(
    call: Call, x: Value, indices: Sequence[Value | None], values: Value, accumulate: bool = False
) -> Value:
    mask = indices[0]
    if (
        len(indices) == 1
        and mask is not None
        and mask.dtype == torch.bool
        and values.size == 1
        and not accumulate
    ):
        mask = mask.reshape(mask.shape + (1,) * (len(x.shape) - len(mask.shape)))
        return call.program.map(select, mask, call.value(values.reshape(())), x, dtype=x.dtype)
    shape, place = _advanced(call, x, indices)
    return call.program.scatter(
        x, _broadcast(call, values, shape), place, Expr.__add__ if accumulate else None
    )


@lowers("index_put_")
def _replace_rows(
    call: Call, table: Value, indices: Sequence[Value | None], values: Value, accumulate: bool = False
) -> Value:
    if table not in call.program.tables or accumulate:
        raise Unsupported("a step may change nothing in place but rows of an InPlace input")
    shape, place = _advanced(call, table, indices)
    program, values = call.program, _broadcast(call, values, shape)
    program.updates += program.stores(
        program.tables[table], values, lambda p: flatten(tuple(place(p)), table.shape)
    )
    return Value(table.shape, table.dtype, _refuse_to_read)


def _refuse_to_read(position: Position) -> Expr:
    raise Unsupported("the step reads an InPlace input after writing to it")


@lowers("index_add")
def _index_add(call: Call, x: Value, dim: int, index: Value, source: Value, alpha: float = 1) -> Value:
    shape, place = _advanced(call, x, _only(x, dim, index.reshape((index.size,))), wraps=False)
    source = call.program.map(Expr.__mul__, source.reshape(shape), call.value(alpha))
    return call.program.scatter(x, source, place, Expr.__add__)


@lowers("embedding_dense_backward")
def _embedding_backward(
    call: Call, gradient: Value, index: Value, rows: int, padding: int, by_frequency: bool
) -> Value:
    if by_frequency:
        raise Unsupported("scale_grad_by_freq makes a row's gradient depend on the other rows")
    used = call.program.map(
        lambda i: i.compare("!=", padding), index.reshape((*index.shape, 1)), dtype=torch.bool
    )
    gradient = call.program.map(lambda g, used: select(used, g, 0), gradient, used)
    return _index_add(call, call.value(0).expand(call.shape), 0, index, gradient)


def _along(call: Call, x: Value, dim: int, index: Value) -> Place:
    lookup = call.program.positions(index, x.shape[dim])
    return lambda position: replaced(position, dim, lookup(position))


@lowers("gather")
def _gather(call: Call, x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    return x.view(index.shape, _along(call, x, dim, index)) if x.shape else x


@lowers("scatter")
def _scatter(
    call: Call, x: Value, dim: int, index: Value, source: Value | float, reduce: str | None = None
) -> Value:
    values = call.value(source)
    values = (
        values.view(index.shape, lambda position: position) if values.shape else values.expand(index.shape)
    )
    combine = {None: None, "add": Expr.__add__, "multiply": Expr.__mul__}[reduce]
    return call.program.scatter(x, values, _along(call, x, dim, index), combine)


@lowers("scatter_add")
def _scatter_add(call: Call, x: Value, dim: int, index: Value, source: Value) -> Value:
    return _scatter(call, x, dim, index, source, "add")
