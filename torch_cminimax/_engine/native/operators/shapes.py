"""Operators that move entries about. Most are index arithmetic, and cost nothing."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import torch

from torch_cminimax._engine.native.expressions import Buffer, Expr, Index
from torch_cminimax._engine.native.operators.registry import Call, lowers
from torch_cminimax._engine.native.values import Position, Value, flatten, replaced, unflatten
from torch_cminimax._engine.tracing.unsupported import Unsupported


@lowers("_unsafe_view _reshape_alias squeeze unsqueeze detach alias clone _to_copy lift_fresh_copy")
@lowers("_to_dense")
@lowers("convert_element_type view_of", torch.ops.prims)
def _same_entries(call: Call, x: Value, *_: Any, **__: Any) -> Value:
    return x


@lowers("view")
def _view(call: Call, x: Value, form: Sequence[int] | torch.dtype) -> Value:
    if isinstance(form, torch.dtype):
        raise Unsupported("it reinterprets bits")
    return x


@lowers("expand")
def _expand(call: Call, x: Value, *_: Any, **__: Any) -> Value:
    return call.program.expand(x, call.shape)


@lowers("copy")
def _copy(call: Call, _: Value, source: Value, non_blocking: bool = False) -> Value:
    return call.program.expand(source, call.shape)


@lowers("permute")
def _permute(call: Call, x: Value, dims: Sequence[int]) -> Value:
    return x.permute(dims)


@lowers("t transpose")
def _transpose(call: Call, x: Value, first: int = 0, second: int = -1) -> Value:
    dims = list(range(len(x.shape)))
    if dims:
        dims[first], dims[second] = dims[second], dims[first]
    return x.permute(dims)


def _span(x: Value, dim: int, start: int | None, stop: int | None, step: int) -> range:
    return range(x.shape[dim])[start:stop:step]


@lowers("slice")
def _slice(
    call: Call, x: Value, dim: int = 0, start: int | None = None, stop: int | None = None, step: int = 1
) -> Value:
    span = _span(x, dim, start, stop, step)
    return x.narrow(dim, span.start, len(span), step)


@lowers("slice_scatter")
def _slice_scatter(
    call: Call,
    x: Value,
    source: Value,
    dim: int = 0,
    start: int | None = None,
    stop: int | None = None,
    step: int = 1,
) -> Value:
    first = _span(x, dim, start, stop, step).start
    return call.program.scatter(x, source, lambda p: replaced(p, dim, p[dim] * step + first))


@lowers("select")
def _select(call: Call, x: Value, dim: int, index: int) -> Value:
    return x.narrow(dim, index % x.shape[dim], 1)


@lowers("select_scatter")
def _select_scatter(call: Call, x: Value, source: Value, dim: int, index: int) -> Value:
    return _slice_scatter(call, x, source.reshape(replaced(x.shape, dim, 1)), dim, index % x.shape[dim])


@lowers("split split_with_sizes")
def _split(call: Call, x: Value, sizes: int | Sequence[int], dim: int = 0) -> list[Value]:
    if isinstance(sizes, int):
        sizes = [min(sizes, x.shape[dim] - start) for start in range(0, x.shape[dim], sizes)]
    return [
        x.narrow(dim, start, size) for start, size in zip(accumulate(sizes, initial=0), sizes, strict=False)
    ]


@lowers("unbind")
def _unbind(call: Call, x: Value, dim: int = 0) -> list[Value]:
    return _split(call, x, 1, dim)


@lowers("flip")
def _flip(call: Call, x: Value, dims: Sequence[int]) -> Value:
    for dim in dims:
        x = x.narrow(dim, x.shape[dim] - 1, x.shape[dim], -1)
    return x


def _on_diagonal(position: Position, rank: int, offset: int, first: int, second: int) -> list[Index]:
    rest, k = iter(position[:-1]), position[-1]
    on_it = {first % rank: k + max(-offset, 0), second % rank: k + max(offset, 0)}
    return [on_it[dim] if dim in on_it else next(rest) for dim in range(rank)]


@lowers("diagonal")
def _diagonal(call: Call, x: Value, offset: int = 0, first: int = 0, second: int = 1) -> Value:
    return x.view(call.shape, lambda p: _on_diagonal(p, len(x.shape), offset, first, second))


@lowers("diagonal_scatter")
def _diagonal_scatter(
    call: Call, x: Value, source: Value, offset: int = 0, first: int = 0, second: int = 1
) -> Value:
    return call.program.scatter(x, source, lambda p: _on_diagonal(p, len(x.shape), offset, first, second))


def _strided(x: Value, position: Position, strides: Sequence[int], offset: int | None) -> Position:
    """The tracer has made sure that ``x`` is contiguous."""
    return unflatten(
        sum((i * stride for i, stride in zip(position, strides, strict=True)), Index(offset or 0)), x.shape
    )


@lowers("as_strided")
def _as_strided(
    call: Call, x: Value, shape: Sequence[int], strides: Sequence[int], offset: int | None = None
) -> Value:
    return x.view(shape, lambda position: _strided(x, position, strides, offset))


@lowers("as_strided_scatter")
def _as_strided_scatter(
    call: Call,
    x: Value,
    source: Value,
    shape: Sequence[int],
    strides: Sequence[int],
    offset: int | None = None,
) -> Value:
    return call.program.scatter(x, source, lambda position: _strided(x, position, strides, offset))


@lowers("repeat")
def _repeat(call: Call, x: Value, repeats: Sequence[int]) -> Value:
    added = len(repeats) - len(x.shape)
    return x.view(call.shape, lambda p: [divmod(i, n)[1] for i, n in zip(p[added:], x.shape, strict=True)])


@lowers("constant_pad_nd")
def _pad(call: Call, x: Value, pads: Sequence[int], filler: float = 0) -> Value:
    shifts = [0] * len(x.shape)
    for k, (before, after) in enumerate(zip(pads[::2], pads[1::2], strict=True)):
        x = x.narrow(-1 - k, max(-before, 0), x.shape[-1 - k] + min(before, 0) + min(after, 0))
        shifts[-1 - k] = max(before, 0)
    base = call.value(filler).expand(call.shape)
    return call.program.scatter(base, x, lambda p: [i + shift for i, shift in zip(p, shifts, strict=True)])


@lowers("stack")
def _stack(call: Call, parts: Sequence[Value], dim: int = 0) -> Value:
    return _concatenate(call, [part.reshape(replaced(call.shape, dim, 1)) for part in parts], dim)


@lowers("cat")
def _concatenate(call: Call, parts: Sequence[Value], dim: int = 0) -> Value:
    parts = [part.to(call.dtype) for part in parts if part.size]
    placed = list(zip(accumulate((part.shape[dim] for part in parts), initial=0), parts, strict=False))

    @cache
    def stored() -> Value:
        buffer = Buffer(torch.Size(call.shape).numel(), call.dtype, any(part.varies for part in parts))
        for start, part in placed:
            index = lambda p, start=start: flatten(replaced(p, dim, p[dim] + start), call.shape)  # noqa: E731
            call.program.body += call.program.stores(buffer, part, index)
        return Value.in_buffer(buffer, call.shape)

    def at(position: Position) -> Expr:
        """A loop that stays within one part reads it directly. Only one that crosses parts needs a copy."""
        low, high = position[dim].bounds
        for start, part in placed:
            if start <= low and high < start + part.shape[dim]:
                return part.at(replaced(position, dim, position[dim] + -start))
        return stored().at(position)

    pieces = {start + offset: shape for start, part in placed for offset, shape in part.pieces.items()}
    return Value(call.shape, call.dtype, at, pieces if len(call.shape) == 1 else None)
