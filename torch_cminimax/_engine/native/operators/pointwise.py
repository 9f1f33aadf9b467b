"""Operators that work entry by entry, and those that fill a tensor."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torch_cminimax._engine.native.expressions import Expr, add_in_order, literal, maximum, minimum, select
from torch_cminimax._engine.native.operators.registry import Call, lowers
from torch_cminimax._engine.native.values import Value

Operand = Value | float

_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_MEAN = 1  # ATen's number for reduction="mean".
_FROM_MATH = "exp expm1 log log1p log2 log10 sqrt sin cos tan asin acos atan sinh cosh tanh erf erfc"


def _one(x: Expr) -> Expr:
    return literal(1, x.dtype)


def _whole(function: str, x: Expr) -> Expr:
    return x.call(function) if x.dtype.is_floating_point else x


# Each formula gets its operands in the result's dtype.
_FORMULAS: dict[str, Callable[..., Expr]] = {
    "mul": lambda a, b: a * b,
    "neg": lambda x: -x,
    "abs": lambda x: x.call("abs"),
    "sign sgn": lambda x: x.compare(">", 0).to(x.dtype) - x.compare("<", 0).to(x.dtype),
    "reciprocal": lambda x: _one(x) / x,
    "rsqrt": lambda x: _one(x) / x.call("math.sqrt"),
    "sigmoid": lambda x: _one(x) / ((-x).call("math.exp") + 1),
    "relu": lambda x: maximum(x, 0),
    "maximum clamp_min": maximum,
    "minimum clamp_max": minimum,
    "remainder": lambda a, b: a % b,
    "floor_divide": lambda a, b: a // b,
    "atan2": lambda a, b: a.call("math.atan2", b),
    "exp2": lambda x: (x * math.log(2)).call("math.exp"),
    "fmod": lambda a, b: a.call("fmod", b),
    "floor": partial(_whole, "floor"),
    "ceil": partial(_whole, "ceil"),
    "trunc": partial(_whole, "trunc"),
    "logical_and bitwise_and": lambda a, b: a & b,
    "logical_or bitwise_or": lambda a, b: a | b,
    "logical_xor": lambda a, b: a.compare("!=", b),
    "logical_not": lambda x: x.compare("==", 0),
    "bitwise_not": lambda x: x.compare("==", 0) if x.dtype == torch.bool else -x - 1,
    **{name: partial(lambda name, x: x.call(f"math.{name}"), name) for name in _FROM_MATH.split()},
}


def _by_formula(formula: Callable[..., Expr], call: Call, *operands: Operand) -> Value:
    return call.program.map(formula, *map(call.value, operands))


def _compare(symbol: str, call: Call, a: Value, b: Operand) -> Value:
    stand_ins: Any = [
        torch.empty((1,) * len(x.shape), dtype=x.dtype) if isinstance(x, Value) else x for x in (a, b)
    ]
    common = torch.result_type(*stand_ins)
    return call.program.map(
        lambda a, b: a.compare(symbol, b), a.to(common), call.value(b, common), dtype=torch.bool
    )


for _names, _formula in _FORMULAS.items():
    lowers(_names)(partial(_by_formula, _formula))
for _name, _symbol in _COMPARISONS.items():
    lowers(_name)(partial(_compare, _symbol))


@lowers("add")
def _add(call: Call, a: Operand, b: Operand, alpha: float = 1) -> Value:
    # The user's own sums keep their order, or 1 - p + 1e-8 would lose its guard.
    add = add_in_order if call.written_by_user else Expr.__add__
    return _by_formula(lambda a, b, alpha: add(a, b * alpha), call, a, b, alpha)


@lowers("sub")
def _subtract(call: Call, a: Operand, b: Operand, alpha: float = 1) -> Value:
    return _add(call, a, b, -alpha)


@lowers("rsub")
def _subtract_from(call: Call, a: Operand, b: Operand, alpha: float = 1) -> Value:
    return _subtract(call, b, a, alpha)


@lowers("div")
def _divide(call: Call, a: Operand, b: Operand, rounding_mode: str | None = None) -> Value:
    if rounding_mode is None:
        return _by_formula(lambda a, b: a / b, call, a, b)
    if rounding_mode == "floor":
        return _by_formula(lambda a, b: a // b, call, a, b)
    if call.dtype.is_floating_point:
        return _by_formula(lambda a, b: (a / b).call("trunc"), call, a, b)
    return _by_formula(lambda a, b: (a - a.call("fmod", b)) // b, call, a, b)


_POWERS: dict[float, Callable[[Expr], Expr]] = {
    0: _one,
    1: lambda x: x,
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    4: lambda x: (x * x) * (x * x),
    0.5: lambda x: x.call("math.sqrt"),
    -0.5: _FORMULAS["rsqrt"],
    -1: _FORMULAS["reciprocal"],
    -2: lambda x: _one(x) / (x * x),
}


@lowers("pow")
def power(call: Call, base: Operand, exponent: Operand) -> Value:
    if not isinstance(exponent, Value) and exponent in _POWERS:
        return _by_formula(_POWERS[exponent], call, base)
    if isinstance(exponent, int) and 0 < exponent < 64 and not call.dtype.is_floating_point:
        return _by_formula(lambda x: math.prod([x] * exponent, start=_one(x)), call, base)
    floating = call.dtype if call.dtype.is_floating_point else torch.float64
    return call.program.map(
        lambda a, b: a.call("math.pow", b), *(call.value(x, floating) for x in (base, exponent))
    )


@lowers("round")
def _round(call: Call, x: Value, decimals: int = 0) -> Value:
    return _by_formula(lambda x, scale: _whole("rint", x * scale) / scale, call, x, 10**decimals)


@lowers("clamp")
def _clamp(call: Call, x: Value, low: Operand | None = None, high: Operand | None = None) -> Value:
    x = x if low is None else _by_formula(maximum, call, x, low)
    return x if high is None else _by_formula(minimum, call, x, high)


@lowers("smooth_l1_loss_backward")
def _smooth_l1_gradient(
    call: Call, gradient: Value, x: Value, y: Value, reduction: int, beta: float
) -> Value:
    """torch's decomposition turns a NaN into 0, where its kernel keeps it."""

    def formula(gradient: Expr, error: Expr, beta: Expr) -> Expr:
        slope = select(error.compare(">=", beta), _one(error), error / beta)
        return gradient * select(error.compare("<=", -beta), -_one(error), slope)

    share = 1 / math.prod(call.shape) if reduction == _MEAN else 1.0
    return _by_formula(
        formula, call, _by_formula(Expr.__mul__, call, gradient, share), _subtract(call, x, y), beta
    )


@lowers("where")
def _where(call: Call, condition: Value, a: Operand, b: Operand) -> Value:
    return call.program.map(select, condition.to(torch.bool), call.value(a), call.value(b), dtype=call.dtype)


@lowers("masked_fill")
def _masked_fill(call: Call, x: Value, mask: Value, filler: Operand) -> Value:
    return _where(call, mask, filler, x)


@lowers("isnan")
def _is_nan(call: Call, x: Value) -> Value:
    return _compare("!=", call, x, x)


@lowers("isinf")
def _is_infinite(call: Call, x: Value) -> Value:
    return call.program.map(
        lambda x: x.call("abs").compare("==", float("inf")), x.to(torch.float64), dtype=torch.bool
    )


@lowers(
    "zeros zeros_like new_zeros empty empty_like new_empty empty_strided new_empty_strided empty_permuted zero"
)
def _zeros(call: Call, *_: Any, **__: Any) -> Value:
    return call.value(0).expand(call.shape)


@lowers("ones ones_like new_ones")
def _ones(call: Call, *_: Any, **__: Any) -> Value:
    return call.value(1).expand(call.shape)


@lowers("full full_like new_full scalar_tensor fill")
def _full(call: Call, *args: Any, **_: Any) -> Value:
    return call.value(args[-1]).expand(call.shape)


@lowers("arange")
def _arange(call: Call, *args: float, **_: Any) -> Value:
    start, step = args[0] if len(args) > 1 else 0, args[2] if len(args) > 2 else 1
    counting = Value(call.shape, torch.int64, lambda position: position[0].expr())
    return _by_formula(lambda k, start, step: k * step + start, call, counting, start, step)
