"""The limit: Numba loops with gradients derived by hand, fixed sizes, merged loops and prefetched rows."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import float32 as f32
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from benchmarks.speed.cases import HIDDEN, LR, Contender, Work, fairness, mlp, robust

jit = numba.njit(error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # To read, to keep close, and data.
        builder.call(function, [builder.inttoptr(args[0], pointer), flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.void(types.int64), emit


@numba.njit(inline="always")
def _row(a: Any, draws: Any, t: int, n: int) -> Any:
    memory, ahead = np.int64(a.ctypes.data), draws[min(t + 4, len(draws) - 1)] * n
    for k in range(0, n + 15, 16):
        _prefetch(memory + 4 * (ahead + k))
    return uint64(draws[t])


@numba.njit(inline="always")
def _shrinking(squares: Any, radius: float) -> Any:
    return f32(radius) / max(f32(math.sqrt(squares)), f32(radius))


def _robust(n: int) -> Any:
    @jit
    def run(
        a: Any, b: Any, c: Any, draws: Any, old: Any, new: Any, wx: Any, wy: Any, gx: Any, gy: Any
    ) -> Any:
        # ``old`` and ``new`` are the step size times 1 − ρ and times ρ.
        x, y, last = wx.copy(), wy.copy(), uint64(len(a) - 1)
        cx, cy, decay = old * (gx - f32(4) * wx), old * (gy - f32(4) * wy), f32(4) * (old + new)
        w_dot = (wx * wy).sum()
        for t in range(len(draws)):
            u = _row(a, draws, t, n)
            ax = aw = nx = xy = f32(0)
            for k in range(uint64(n)):
                ax += a[u, k] * x[k]
                aw += a[u, k] * wx[k]
                nx += a[last, k] * x[k]
                xy += x[k] * y[k]
            rz, rw, rn = old * (ax + xy - b[u]), old * (aw + w_dot - b[u]), new * (nx + xy - b[last])
            xx = yy = f32(0)
            for k in range(uint64(n)):
                xk = x[k] - (
                    (rz - rw) * a[u, k]
                    + rn * a[last, k]
                    + (rz + rn) * y[k]
                    - rw * wy[k]
                    + decay * x[k]
                    + cx[k]
                )
                yk = y[k] - (rw * wx[k] - (rz + rn) * x[k] + decay * y[k] + cy[k])
                x[k], y[k] = xk, yk
                xx += xk * xk
                yy += yk * yk
            sx, sy = _shrinking(xx, 1.0), _shrinking(yy, 0.1)
            for k in range(uint64(n)):
                x[k] *= sx
                y[k] *= sy
        return x, y

    return run


@numba.njit(inline="always")
def _fairness_slopes(score: Any, y: Any, b: Any, c: Any) -> Any:
    """The operator's coefficient of the row, and its entry for y without the penalty."""
    guess = f32(0.5) * c / (f32(1) + f32(math.exp(c * y * score)))
    return guess * y - b / (f32(1) + f32(math.exp(b * score))), -guess * score


def _fairness(n: int) -> Any:
    @jit
    def run(
        a: Any, b: Any, c: Any, draws: Any, old: Any, new: Any, wx: Any, wy: Any, gx: Any, gy: Any
    ) -> Any:
        x, y, last, penalty = wx.copy(), wy[0], uint64(len(a) - 1), f32(2e-4)
        cx, cy, decay = old * (gx - penalty * wx), old * (gy[0] - penalty * wy[0]), penalty * (old + new)
        for t in range(len(draws)):
            u = _row(a, draws, t, n)
            ax = aw = nx = f32(0)
            for k in range(uint64(n)):
                ax += a[u, k] * x[k]
                aw += a[u, k] * wx[k]
                nx += a[last, k] * x[k]
            sz, yz = _fairness_slopes(ax, y, b[u], c[u])
            sw, yw = _fairness_slopes(aw, wy[0], b[u], c[u])
            sn, yn = _fairness_slopes(nx, y, b[last], c[last])
            for k in range(uint64(n)):
                x[k] -= old * (sz - sw) * a[u, k] + new * sn * a[last, k] + decay * x[k] + cx[k]
            y -= old * (yz - yw) + new * yn + decay * y + cy
        return x, np.full(1, y)

    return run


def _mlp(n: int) -> Any:
    @numba.njit(inline="always")
    def backward(
        first: Any, second: Any, y: Any, row: Any, b: Any, weight: Any, v: Any, d: Any, out: Any, dy: Any
    ) -> None:
        """Sets the input ``v`` and the hidden layer's error ``d``; adds to the gradients ``out`` and ``dy``."""
        for k in range(uint64(n)):
            v[k] = row[k] + y[k]
        residual = -b
        for j in range(uint64(HIDDEN)):
            total = f32(0)
            for k in range(uint64(n)):
                total += first[j, k] * v[k]
            d[j] = math.tanh(total)
            residual += d[j] * second[j]
        for j in range(uint64(HIDDEN)):
            out[j] += weight * residual * d[j]
            error = d[j] = weight * residual * second[j] * (f32(1) - d[j] * d[j])
            for k in range(uint64(n)):
                dy[k] -= error * first[j, k]

    @jit
    def run(
        a: Any,
        b: Any,
        c: Any,
        draws: Any,
        old: Any,
        new: Any,
        w1: Any,
        w2: Any,
        wy: Any,
        g1: Any,
        g2: Any,
        gy: Any,
    ) -> Any:
        first, second, y, last = w1.copy(), w2.copy(), wy.copy(), uint64(len(a) - 1)
        c1, c2, cy, decay = old * g1, old * g2, old * (gy - f32(4) * wy), f32(4) * (old + new)
        v, d = np.empty((3, n), np.float32), np.empty((3, HIDDEN), np.float32)
        out, dy = np.empty_like(second), np.empty_like(y)
        for t in range(len(draws)):
            u = _row(a, draws, t, n)
            out.fill(0)
            dy.fill(0)
            backward(first, second, y, a[u], b[u], old, v[0], d[0], out, dy)
            backward(w1, w2, wy, a[u], b[u], -old, v[1], d[1], out, dy)
            backward(first, second, y, a[last], b[last], new, v[2], d[2], out, dy)
            for j in range(uint64(HIDDEN)):
                second[j] -= out[j] + c2[j]
                d0, d1, d2 = d[0, j], d[1, j], d[2, j]
                for k in range(uint64(n)):
                    first[j, k] -= d0 * v[0, k] + d1 * v[1, k] + d2 * v[2, k] + c1[j, k]
            yy = f32(0)
            for k in range(uint64(n)):
                y[k] -= dy[k] + decay * y[k] + cy[k]
                yy += y[k] * y[k]
            scale = _shrinking(yy, 0.1)
            for k in range(uint64(n)):
                y[k] *= scale
        return first, second, y

    return run


def by_hand(work: Work) -> Contender:
    run = {robust: _robust, fairness: _fairness, mlp: _mlp}[work.case.loss](work.case.features)
    data, point = ([x.numpy() for x in part] for part in (work.data, work.w + work.g))
    rates = np.float32(LR * (1 - work.rho)), np.float32(LR * work.rho)
    return lambda draws: run(*data, draws.numpy(), *rates, *point)
