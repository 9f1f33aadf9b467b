"""Where a chart's marks go. The template draws them, so that the browser sets all text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.ticker import MaxNLocator

_UNSTEADY_ROWS = 100
"""The measures of a run's first rows swing so far that they would flatten the rest of a curve."""


class Trace(NamedTuple):
    label: str
    style: str
    """Its class in the style sheet."""
    points: Sequence[Sequence[float]]
    """Each is x and y, and then the ends of y's interval, if it has one."""


@dataclass(frozen=True)
class ChartAxis:
    """Its ``unit`` is "share", "points" of a percent, "rows" or none."""

    low: float
    high: float
    ticks: list[float]
    unit: str

    @classmethod
    def around(cls, values: Sequence[float], unit: str) -> Self:
        low, high = min(values), max(values)
        if unit == "rows" or math.isclose(low, high):
            low, high = sorted([0, high or 1])
        ticks = list(MaxNLocator(5, steps=[1, 2, 5, 10], integer=unit == "rows").tick_values(low, high))
        if unit == "rows":
            return cls(low, high, [tick for tick in ticks if tick <= high], unit)
        return cls(ticks[0], ticks[-1], ticks, unit)

    def place(self, value: float) -> float:
        """In percent of its length."""
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    def label(self, tick: float) -> str:
        if self.unit in ("share", "points"):
            return f"{100 * round(tick, 9) + 0:g}" + "%" * (self.unit == "share")
        for size, letter in ((1e9, "bn"), (1e6, "M"), (1e3, "k")):
            if self.high - self.low >= 3 * size:
                return f"{tick / size:g}{letter}" if tick else "0"
        return f"{round(tick, 12) + 0:g}"


class Chart(NamedTuple):
    x: ChartAxis
    y: ChartAxis
    traces: list[Trace]


def chart(traces: Sequence[Trace], x_unit: str, y_unit: str) -> Chart | None:
    """None if there is nothing to draw."""
    finite = (trace._replace(points=[p for p in trace.points if np.isfinite(p).all()]) for trace in traces)
    if not (drawn := [trace for trace in finite if trace.points]):
        return None
    points = [point for trace in drawn for point in trace.points]
    x = ChartAxis.around([point[0] for point in points], x_unit)
    return Chart(x, ChartAxis.around([y for point in points for y in point[1:]], y_unit), drawn)


def calibration_chart(bins: Sequence[tuple[float, Any]], label: str, style: str, unit: str) -> Chart | None:
    if not (points := [(said, *came_true) for said, came_true in bins]):
        return None
    axis = ChartAxis.around([0, 1] if unit == "share" else np.ravel(points).tolist(), unit)
    perfect = [(tick, tick) for tick in axis.ticks]
    return Chart(axis, axis, [Trace("Perfect", "guide", perfect), Trace(label, style, points)])


def over_time(
    records: Sequence[dict[str, float]],
    scale: float,
    curves: Sequence[tuple[str, str, str]],
    unit: str,
    bound: float | None = None,
) -> Chart | None:
    """Each curve is a measure's name, a label and a style. ``scale`` takes an error to the target's units."""
    rows = records[-1]["samples"]
    steady = [record for record in records if record["samples"] >= min(_UNSTEADY_ROWS, rows / 10)]
    traces = []
    for name, label, style in curves:
        factor = scale if name.endswith("rmse") else 1
        points = [(record["samples"], factor * record[name]) for record in steady if name in record]
        traces.append(Trace(label, style, points))
    if bound is not None and any(trace.points for trace in traces):
        traces.append(Trace("Today's bound", "guide", [(0, bound), (rows, bound)]))
    return chart(traces, "rows", unit)
