"""Loops that no tensor expression gives. Python never runs them: ``translation`` compiles those that a kernel calls."""

import math
from typing import Any

Memory = Any


def simplex_shift(x: Memory, total: Memory, shift: Memory, size: int) -> None:
    """Michelot's method: spread the excess over the entries above the shift, until those stay the same."""
    shift[0], kept = -math.inf, size + 1
    while True:
        mass, count, bound = 0.0, 0, shift[0]
        for k in range(size):
            above = not x[k] <= bound  # NaN counts, and so spreads.
            mass += x[k] if above else 0.0
            count += above
        if (count >= kept) | (count == 0):
            return
        shift[0], kept = (mass - total[0]) / count, count


def singular_factors(x: Memory, left: Memory, rows: Memory, height: int, width: int) -> None:
    """One-sided Jacobi: rotate pairs of rows until all are orthogonal."""
    for k in range(height * width):
        rows[k] = x[k]
    for k in range(height * height):
        left[k] = k // height == k % height
    for _ in range(30):
        worst = 0.0
        for p in range(height):
            for q in range(p):
                pp, qq, pq = 0.0, 0.0, 0.0
                for k in range(width):
                    a, b = float(rows[p * width + k]), float(rows[q * width + k])
                    pp, qq, pq = pp + a * a, qq + b * b, pq + a * b
                if abs(pq) > 1e-16 * math.sqrt(pp * qq):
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


def running_sums(x: Memory, sums: Memory, lines: int, length: int) -> None:
    for start in range(0, lines * length, length):
        sums[start] = x[start]
        for k in range(start + 1, start + length):
            sums[k] = sums[k - 1] + x[k]
