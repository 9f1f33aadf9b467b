"""Operators that combine many entries into one, matrix products among them."""

import math
from collections.abc import Sequence
from typing import Any

import torch

import torch_cminimax._primitives  # noqa: F401  Defines torch.ops.cminimax.
from torch_cminimax._engine.native import ties
from torch_cminimax._engine.native.expressions import Expr, maximum, minimum, select
from torch_cminimax._engine.native.operators.pointwise import power
from torch_cminimax._engine.native.operators.registry import Call, lowers
from torch_cminimax._engine.native.sparse import SparseRows
from torch_cminimax._engine.native.values import Position, Value, replaced
from torch_cminimax._engine.tracing.unsupported import Unsupported

Dims = Sequence[int] | int | None

_LONGEST_SORT = 256  # Counting ranks takes quadratic time.


def _listed(x: Value, dims: Dims) -> Sequence[int]:
    return [dims] if isinstance(dims, int) else dims or range(len(x.shape))


@lowers("sum")
@lowers("sum", torch.ops.prims)
def _sum(call: Call, x: Value, dims: Dims = None, keepdim: bool = False, **_: Any) -> Value:
    return call.program.reduce(call.value(x), _listed(x, dims), Expr.__add__, 0)


@lowers("mean")
def _mean(call: Call, x: Value, dims: Dims = None, keepdim: bool = False, **_: Any) -> Value:
    total = _sum(call, x, dims)
    return call.program.map(lambda entry: entry / (x.size // total.size), total)


@lowers("prod")
@lowers("prod", torch.ops.prims)
def _product(call: Call, x: Value, dims: Dims = None, keepdim: bool = False, **_: Any) -> Value:
    return call.program.reduce(call.value(x), _listed(x, dims), Expr.__mul__, 1)


@lowers("any")
def _any(call: Call, x: Value, dims: Dims = None, keepdim: bool = False) -> Value:
    return call.program.reduce(x.to(torch.bool), _listed(x, dims), Expr.__or__, False)


@lowers("all")
def _all(call: Call, x: Value, dims: Dims = None, keepdim: bool = False) -> Value:
    return call.program.reduce(x.to(torch.bool), _listed(x, dims), Expr.__and__, True)


def _limits(dtype: torch.dtype) -> tuple[float, float]:
    if dtype.is_floating_point:
        return -math.inf, math.inf
    return (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)


@lowers("amax")
def _largest(call: Call, x: Value, dims: Dims = None, keepdim: bool = False) -> Value:
    return call.program.reduce(x, _listed(x, dims), maximum, _limits(x.dtype)[0])


@lowers("amin")
def _least(call: Call, x: Value, dims: Dims = None, keepdim: bool = False) -> Value:
    return call.program.reduce(x, _listed(x, dims), minimum, _limits(x.dtype)[1])


def _with_place(call: Call, extreme: Any, x: Value, dim: int | None) -> tuple[Value, Value]:
    """The extreme along ``dim``, and the first place that holds it."""
    x, dim = (x.reshape((x.size,)), 0) if dim is None or not x.shape else (x, dim)
    best, last = extreme(call, x, dim), x.shape[dim] - 1
    places = Value(x.shape, torch.int64, lambda position: position[dim].expr())
    hits = call.program.map(
        lambda k, x, best: select(x.compare("==", best) | x.compare("!=", x), k, last), places, x, best
    )
    return best, _least(call, hits, dim)


@lowers("max")
def _max(call: Call, x: Value, dim: int | None = None, keepdim: bool = False) -> Any:
    return _largest(call, x) if dim is None else _with_place(call, _largest, x, dim)


@lowers("min")
def _min(call: Call, x: Value, dim: int | None = None, keepdim: bool = False) -> Any:
    return _least(call, x) if dim is None else _with_place(call, _least, x, dim)


@lowers("argmax")
def _argmax(call: Call, x: Value, dim: int | None = None, keepdim: bool = False) -> Value:
    return _with_place(call, _largest, x, dim)[1]


@lowers("argmin")
def _argmin(call: Call, x: Value, dim: int | None = None, keepdim: bool = False) -> Value:
    return _with_place(call, _least, x, dim)[1]


def _swap_with_last(x: Value, dim: int) -> Value:
    dims = list(range(len(x.shape)))
    dims[dim], dims[-1] = dims[-1], dims[dim]
    return x.permute(dims)


def _is_below(a: Expr, b: Expr) -> Expr:
    """In torch's order, which has NaN above every number."""
    return a.compare("<", b) | (a.compare("==", a) & b.compare("!=", b))


def _stable_order(call: Call, lines: Value, descending: bool) -> Value:
    """The places of each line's entries, in order. Each goes to its rank, which is counted."""
    length = lines.shape[-1]
    if length > _LONGEST_SORT:
        raise Unsupported(f"it sorts more than {_LONGEST_SORT} entries")

    def precedes(position: Position) -> Expr:
        own = lines.at(position[:-1])
        other = lines.at(replaced(position[:-1], -1, position[-1]))
        low, high = (own, other) if descending else (other, own)
        is_earlier = position[-1].expr().compare("<", position[-2].expr())
        return select(is_earlier, _is_below(high, low).compare("==", 0), _is_below(low, high)).to(torch.int64)

    counts = call.program.reduce(Value((*lines.shape, length), torch.int64, precedes), [-1], Expr.__add__, 0)
    rank = call.program.positions(counts.reshape(lines.shape), length)
    places = Value(lines.shape, torch.int64, lambda position: position[-1].expr())
    return call.program.scatter(places, places, lambda position: replaced(position, -1, rank(position)))


def _torchs_order(
    call: Call, lines: Value, count: int, descending: bool, is_top: bool, is_sorted: bool
) -> Value:
    length = lines.shape[-1]
    options = ties.dtype_code(lines.dtype), descending, is_top, is_sorted
    inputs = [_stable_order(call, lines, descending), lines, *(call.value(x, torch.int32) for x in options)]
    shape = (*lines.shape[:-1], count)
    return call.program.call("order_ties", inputs, [shape], lines.size // length, length, count)[0]


def _values_and_places(call: Call, lines: Value, places: Value, dim: int) -> list[Value]:
    place = call.program.positions(places, lines.shape[-1])
    values = lines.view(places.shape, lambda position: replaced(position, -1, place(position)))
    return [_swap_with_last(values, dim), _swap_with_last(places, dim)]


@lowers("sort")
def _sort(call: Call, x: Value, dim: int = -1, descending: bool = False, stable: bool = False) -> list[Value]:
    lines = call.program.stored(_swap_with_last(x, dim))
    if stable:
        places = _stable_order(call, lines, descending)
    else:
        places = _torchs_order(call, lines, x.shape[dim], descending, is_top=False, is_sorted=True)
    return _values_and_places(call, lines, places, dim)


@lowers("topk")
def _top(
    call: Call, x: Value, k: int, dim: int = -1, largest: bool = True, is_sorted: bool = True
) -> list[Value]:
    lines = call.program.stored(_swap_with_last(x, dim))
    places = _torchs_order(call, lines, k, largest, is_top=True, is_sorted=is_sorted)
    return _values_and_places(call, lines, places, dim)


@lowers("linalg_vector_norm")
def _norm(
    call: Call, x: Value, order: float = 2, dims: Dims = None, keepdim: bool = False, **_: Any
) -> Value:
    sizes = call.value(x) if order == 2 else call.program.map(lambda entry: entry.call("abs"), call.value(x))
    if math.isinf(order):
        return (_largest if order > 0 else _least)(call, sizes, dims)
    if order == 0:
        return _sum(call, sizes.to(torch.bool), dims)
    return power(call, _sum(call, power(call, sizes, order), dims), 1 / order)


@lowers("var_mean")
def _variance_and_mean(
    call: Call, x: Value, dims: Dims = None, *, correction: float | None = None, keepdim: bool = False
) -> tuple[Value, Value]:
    call = Call(call.program, (), x.dtype)
    mean = call.program.stored(_mean(call, x, dims))
    squares = _sum(call, call.program.map(lambda x, mean: (x - mean) * (x - mean), x, mean), dims)
    freedom = max(x.size // mean.size - (1 if correction is None else correction), 0)
    return call.program.map(lambda entry: entry / freedom, squares), mean


@lowers("var")
def _variance(call: Call, x: Value, dims: Dims = None, **options: Any) -> Value:
    return _variance_and_mean(call, x, dims, **options)[0]


@lowers("cumsum")
def _running_sums(call: Call, x: Value, dim: int, **_: Any) -> Value:
    if x.size <= 1:
        return x
    lines = _swap_with_last(call.value(x), dim)
    (sums,) = call.program.call("running_sums", [lines], [lines.shape], x.size // x.shape[dim], x.shape[dim])
    return _swap_with_last(sums, dim)


def _spread(x: Value, new_dims: Sequence[int]) -> Value:
    """``x`` with dimensions of size one at ``new_dims``."""
    extents = iter(x.shape)
    return x.reshape(
        tuple(1 if dim in new_dims else next(extents) for dim in range(len(x.shape) + len(new_dims)))
    )


@lowers("dot vdot mv")
def _contract_last(call: Call, a: Value, b: Value) -> Value:
    if isinstance(a, SparseRows):
        return a.times(_spread(b, [1]))
    return _sum(call, call.program.map(Expr.__mul__, a, b), -1)


@lowers("mm bmm")
def _matrix_product(call: Call, a: Value, b: Value) -> Value:
    if isinstance(a, SparseRows):
        return a.times(b)
    if isinstance(b, SparseRows):
        return _matrix_product(call, b.permute([1, 0]), a.permute([1, 0])).permute([1, 0])
    rank = len(a.shape)
    return _sum(call, call.program.map(Expr.__mul__, _spread(a, [rank]), _spread(b, [rank - 2])), -2)


@lowers("_trilinear")
def _trilinear(call: Call, a: Value, b: Value, c: Value, *dims: Any) -> Value:
    factors = [_spread(x, new_dims) for x, new_dims in zip((a, b, c), dims, strict=False)]
    product = call.program.map(lambda a, b, c: a * b * c, *factors)
    return _sum(call, product, dims[3]) if dims[3] else product


@lowers("simplex_shift", torch.ops.cminimax)
def _simplex_shift(call: Call, x: Value, total: Value) -> Value:
    return call.program.call("simplex_shift", [x, total], [()], x.size)[0]


@lowers("singular_factors", torch.ops.cminimax)
def _singular_factors(call: Call, x: Value) -> list[Value]:
    height, width = x.shape
    return call.program.call("singular_factors", [x], [(height, height), x.shape], height, width)
