"""All that generated source can name, and the Numba call that compiles it. Only a cache miss imports this."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Reordering lets sums be vectorized and common factors merge. Nothing assumes finite numbers, so a divergence
# still shows, and a division stays one, so that floor(k / 49) is exact.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz", "reassoc"}}
_ALIGNMENT = 64
_BYTES, _INT32, _INT64 = ir.IntType(8).as_pointer(), ir.IntType(32), ir.IntType(64)


def _declare(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


@intrinsic
def pointer(typing: Any, address: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(dtype.instance_type)(address, dtype), emit


@intrinsic(prefer_literal=True)
def on_stack(typing: Any, size: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(
                ir.ArrayType(context.get_data_type(dtype.instance_type), size.literal_value)
            )
            memory.align = _ALIGNMENT if size.literal_value > 1 else None
        return builder.bitcast(memory, context.get_value_type(signature.return_type))

    return types.CPointer(dtype.instance_type)(size, dtype), emit


@intrinsic
def on_heap(typing: Any, size: Any, dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = context.get_abi_sizeof(context.get_data_type(dtype.instance_type))
        memory = builder.call(
            _declare(builder, "malloc", _BYTES, _INT64), [builder.mul(args[0], _INT64(width))]
        )
        return builder.bitcast(memory, context.get_value_type(signature.return_type))

    return types.CPointer(dtype.instance_type)(types.int64, dtype), emit


@intrinsic
def release(typing: Any, memory: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.call(_declare(builder, "free", ir.VoidType(), _BYTES), [builder.bitcast(args[0], _BYTES)])
        return context.get_dummy_value()

    return types.void(memory), emit


@intrinsic
def prefetch(typing: Any, memory: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = _declare(builder, "llvm.prefetch.p0", ir.VoidType(), _BYTES, _INT32, _INT32, _INT32)
        address = builder.bitcast(builder.gep(args[0], [args[1]]), _BYTES)
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # To read, keep close, data.
        return context.get_dummy_value()

    return types.void(memory, types.int64), emit


@intrinsic
def select(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """A conditional expression without a branch, which would slow Numba's analysis."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args)

    kind = types.unliteral(chosen)
    return kind(types.boolean, kind, kind), emit


@intrinsic
def add_in_order(typing: Any, a: Any, b: Any) -> Any:
    """Numba gives its flags only to instructions that have none of their own."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args, flags=["contract"])

    return a(a, a), emit


@numba.njit(**_OPTIONS)
def simplex_shift(x: Any, total: Any, shift: Any, size: int) -> None:
    """Michelot's method: spread the excess over the entries above the shift, until those stay the same."""
    shift[0], kept = -math.inf, size + 1
    while True:
        mass, count, bound = 0.0, 0, shift[0]
        for k in range(size):
            above = not x[k] <= bound  # NaN counts, and so spreads.
            mass += x[k] if above else 0.0
            count += above
        if count >= kept or count == 0:
            return
        shift[0], kept = (mass - total[0]) / count, count


@numba.njit(**_OPTIONS)
def singular_factors(x: Any, left: Any, rows: Any, height: int, width: int) -> None:
    """One-sided Jacobi: rotate pairs of rows until all are orthogonal."""
    for k in range(height * width):
        rows[k] = x[k]
    for k in range(height * height):
        left[k] = k // height == k % height
    for _ in range(30):
        worst = 0.0
        for p in range(height):
            for q in range(p):
                pp = qq = pq = 0.0
                for k in range(width):
                    a, b = float(rows[p * width + k]), float(rows[q * width + k])
                    pp, qq, pq = pp + a * a, qq + b * b, pq + a * b
                if not abs(pq) > 1e-16 * math.sqrt(pp * qq):
                    continue
                worst = max(worst, abs(pq) / math.sqrt(pp * qq))
                angle = 0.5 * math.atan(2 * pq / (pp - qq))
                cos, sin = math.cos(angle), math.sin(angle)
                for k in range(width):
                    a, b = rows[p * width + k], rows[q * width + k]
                    rows[p * width + k], rows[q * width + k] = cos * a + sin * b, cos * b - sin * a
                for k in range(height):
                    a, b = left[k * height + p], left[k * height + q]
                    left[k * height + p], left[k * height + q] = cos * a + sin * b, cos * b - sin * a
        if worst < 1e-7:  # Convergence is quadratic, so this sweep has finished the job.
            return


@numba.njit(**_OPTIONS)
def running_sums(x: Any, sums: Any, lines: int, length: int) -> None:
    for start in range(0, lines * length, length):
        sums[start] = x[start]
        for k in range(start + 1, start + length):
            sums[k] = sums[k - 1] + x[k]


_INTRINSICS: list[Any] = [pointer, on_stack, on_heap, release, prefetch, select, add_in_order]
_ROUTINES: list[Any] = [simplex_shift, singular_factors, running_sums]
_NAMESPACE = {
    **{function.__name__: function for function in _INTRINSICS + _ROUTINES},
    **{"f32": types.float32, "f64": types.float64, "b1": types.boolean, "u8": types.uint8},
    **{f"i{bits}": getattr(types, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{"math": math, "np": np, "inf": math.inf, "nan": math.nan},
}


def to_llvm(source: str) -> tuple[str, str]:
    """The optimized LLVM module of a kernel, and the name of its entry point."""
    namespace = dict(_NAMESPACE)
    exec(source, namespace)
    signature = types.void(types.CPointer(types.int64), types.int64, types.int64)
    compiled = numba.cfunc(signature, **_OPTIONS)(namespace["kernel"])
    return compiled.inspect_llvm(), compiled.native_name
