"""Inputs of float32 as the numbers that they stand for, and the columns that float32 cannot carry."""

from collections.abc import Sequence

import numpy as np

from torch_cminimax._errors import warn
from torch_cminimax._learner.export.graph import OnnxGraph

_EXPONENTS = range(-16, 29)
"""Those at which a double holds the powers of ten that shift six digits to the point."""
_WHOLE_BELOW = 2**24
# Rounding errors, in deviations of their column.
_NOTICEABLE = 1e-5
_TOO_COARSE = 1e-3
_TOO_COARSE_FOR_COUNTS = 1e-6


def as_decimals(graph: OnnxGraph, cells: str) -> str:
    """The shortest decimal that rounds to each float32, as a double.

    So 0.2 is the very number that ``predict`` reads, even for a tree that splits halfway between 0.1 and 0.3.
    """
    exact = shortest = graph.cast(cells, np.float64)
    size = graph("Where", graph("IsNaN", cells), 1.0, graph("Abs", exact))
    size = graph("Clip", size, 10.0 ** _EXPONENTS[0], 10.0 ** _EXPONENTS[-1])
    decade = graph.cast(
        graph("Sub", graph("Div", graph("Log", size), np.log(10)), float(_EXPONENTS[0])), np.int64
    )
    for digits in (9, 8, 7, 6):
        shifts = [digits - 1 - exponent for exponent in _EXPONENTS]
        up = graph("Gather", [float(10 ** max(shift, 0)) for shift in shifts], decade)
        down = graph("Gather", [float(10 ** max(-shift, 0)) for shift in shifts], decade)
        whole = graph("Round", graph("Div", graph("Mul", exact, up), down))
        rounded = graph("Div", graph("Mul", whole, down), up)
        shortest = graph("Where", graph("Equal", graph.cast(rounded, np.float32), cells), rounded, shortest)
    return shortest


def require_float32(column: str, mean: float, deviation: float, examples: Sequence[float]) -> None:
    """Of a column far from zero, unless the ``examples`` of its numbers have few enough digits."""
    step = float(np.spacing(abs(mean))) * 2**29  # A double has so many more bits.
    error = step / 2 / deviation
    is_large = abs(mean) >= _WHOLE_BELOW
    if not is_large and all(float(f"{number:.7g}") == number or number % step == 0 for number in examples):
        return
    cause = (
        f"The column {column!r} holds numbers near {mean:.7g} that vary by {deviation:.3g}, and a float32 input "
        f"takes steps of {step:.3g} there"
    )
    remedy = f"Subtract a constant such as {mean:.4g} from the column or leave it out, and fit again."
    if error > (_TOO_COARSE_FOR_COUNTS if is_large else _TOO_COARSE):
        raise ValueError(f"{cause}, so it cannot be exported. {remedy} Times can also be given as dates.")
    if error > _NOTICEABLE:
        warn(f"{cause}, so the file may differ from predict by more than 1e-5. {remedy}")
