"""Inputs of ISO dates and times as the features of a ``Date``."""

import math

import numpy as np

from torch_cminimax._learner.export.graph import OnnxGraph
from torch_cminimax.data._encoding.calendar import YEAR, Date

_CLOCK = r"([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?"
_MOMENT = rf"\d{{4}}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])([T ]{_CLOCK})?"
_MONTH_STARTS = np.cumsum([0.0, 0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_LEAP_DAYS_BEFORE_1970 = 477.0


def date_features(graph: OnnxGraph, cells: str, part: Date) -> str:
    """As ``Date.encode``. Text without a digit is missing, and any other spelling is refused."""
    is_dated, is_clock, has_digit = (
        graph("RegexFullMatch", cells, pattern=pattern) for pattern in (_MOMENT, _CLOCK, r"(?s).*\d.*")
    )
    is_known = graph("Or", is_dated, is_clock)
    undated = graph("StringConcat", ["1970-01-01T"], graph("Where", is_clock, cells, ["00:00"]))
    year, month, day, minutes = _parsed(graph, graph("Where", is_dated, cells, undated))
    complaint = f"The input {cells!r} takes dates as 2024-01-31 or 2024-01-31 13:30:00, and times as 13:30"
    minutes = graph.refusing(minutes, graph("Xor", has_digit, is_known), complaint)

    new_year = _days_since_1970(graph, year, 1.0, 1.0)
    days = _days_since_1970(graph, year, month, day)
    weekday = graph.cast(graph("Mod", graph.cast(graph("Add", days, 3.0), np.int64), 7), np.float64)
    moment = graph("Add", days, graph("Div", minutes, 1440.0))
    turns = {"day": (minutes, 1440), "week": (weekday, 7), "year": (graph("Sub", moment, new_year), YEAR)}
    features = [
        graph("Where", is_known if cycle == "day" else is_dated, _on_circle(graph, *turns[cycle]), 0.0)
        for cycle in part.cycles
    ]
    if "week" in part.cycles:
        features.append(graph.cast(graph("And", is_dated, graph("Greater", weekday, 4.0)), np.float64))
    if part.center is not None:
        trend = graph("Tanh", graph("Div", graph("Sub", moment, part.center), part.scale))
        features.append(graph("Where", is_dated, trend, 0.0))
    return graph("Concat", *features, axis=1)


def _parsed(graph: OnnxGraph, moments: str) -> list[str]:
    """The year, month, day and minute of the day. As in training, a time zone is passed over."""

    def pieces(text: str, mark: str, count: int) -> list[str]:
        padded = graph("StringConcat", text, [f"{mark}0" * count])
        split = graph("StringSplit", padded, delimiter=mark)
        slices = (graph("Slice", split, [place], [place + 1], [2]) for place in range(count))
        return [graph("Reshape", each, [-1, 1]) for each in slices]

    year, month, rest = pieces(moments, "-", 3)
    for zone in "+Z":
        (rest,) = pieces(rest, zone, 1)
    rest, after_t = pieces(rest, "T", 2)
    day, after_space = pieces(rest, " ", 2)
    clock = graph("Where", graph("Equal", after_t, ["0"]), after_space, after_t)
    texts = year, month, day, *pieces(clock, ":", 3)
    *date, hour, minute, second = (graph.cast(text, np.float64) for text in texts)
    return [*date, graph("Sum", graph("Mul", hour, 60.0), minute, graph("Div", second, 60.0))]


def _days_since_1970(graph: OnnxGraph, year: str, month: str | float, day: str | float) -> str:
    leap_year = graph("Where", graph("Greater", month, 2.0), year, graph("Sub", year, 1.0))
    fourth, hundredth, four_hundredth = (
        graph("Floor", graph("Div", leap_year, n)) for n in (4.0, 100.0, 400.0)
    )
    of_years = graph("Mul", graph("Sub", year, 1970.0), 365.0)
    of_months = graph("Gather", _MONTH_STARTS, graph.cast(month, np.int64))
    total = graph("Sum", of_years, of_months, day, fourth, graph("Neg", hundredth), four_hundredth)
    return graph("Sub", total, _LEAP_DAYS_BEFORE_1970 + 1)


def _on_circle(graph: OnnxGraph, steps: str, per_turn: float) -> str:
    """Sine and cosine. Whole steps come from a table, as trees tell 3 from 9 o'clock by the sine's last bit."""
    angles = 2 * np.pi * (np.arange(math.ceil(per_turn) + 1) / per_turn)
    table = np.column_stack([np.sin(angles), np.cos(angles)])
    whole = graph("Floor", steps)
    looked_up = graph("Gather", table, graph.cast(graph("Squeeze", whole, [1]), np.int64))
    computed = graph("Sin", graph("Add", graph("Mul", steps, 2 * np.pi / per_turn), [0.0, np.pi / 2]))
    return graph("Where", graph("Equal", whole, steps), looked_up, computed)
