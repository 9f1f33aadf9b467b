"""The features of a date or time, which stay between -1 and 1 however long the stream goes on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._cells.dates import NO_DAY
from torch_cminimax.data._encoding.features import Block, Findings
from torch_cminimax.data._raw import RawTable

YEAR = 365.2425
_FIRST_DAY = np.datetime64(NO_DAY) + np.timedelta64(1, "D")


@dataclass(frozen=True)
class Date:
    """Where a moment stands in each of the ``cycles``, as a point on a circle, and a trend that levels off.

    The trend is tanh((days since 1970 - ``center``) / ``scale``). All are 0 for a missing cell.
    """

    column: str
    cycles: list[str]
    center: float | None
    scale: float

    @classmethod
    def fit(cls, table: RawTable, name: str) -> Self:
        moments = _moments_of(table.column(name))
        moments = moments[~np.isnat(moments)]
        dated = moments[moments >= _FIRST_DAY]
        shown = {
            "day": _since(moments, "D").any(),
            "week": (_since(dated, "M") >= 1).any(),
            "year": len(dated),
        }
        cycles = [cycle for cycle, is_shown in shown.items() if is_shown] or ["day"]
        if not len(dated):
            return cls(name, cycles, None, YEAR)
        low, middle, high = np.quantile(_days(dated), [0.25, 0.5, 0.75]).tolist()
        return cls(name, cycles, middle, max(2 * (high - low), YEAR))

    @property
    def names(self) -> list[str]:
        parts = [f"{cycle} {axis}" for cycle in self.cycles for axis in ("sin", "cos")]
        parts += ["weekend"] * ("week" in self.cycles) + ["trend"] * (self.center is not None)
        return [f"{self.column}: {part}" for part in parts]

    def encode(self, table: RawTable) -> Block:
        moments = _moments_of(table.column(self.column))
        dated = np.where(moments >= _FIRST_DAY, moments, np.datetime64("NaT", "us"))
        weekday = (np.floor(_days(dated)) + 3) % 7  # 1970 began on a Thursday.
        turns = {"day": _since(moments, "D"), "week": weekday / 7, "year": _since(dated, "Y") / YEAR}
        parts = [wave(2 * np.pi * turns[cycle]) for cycle in self.cycles for wave in (np.sin, np.cos)]
        parts += [weekday >= 5] * ("week" in self.cycles)
        if self.center is not None:
            parts.append(np.tanh((_days(dated) - self.center) / self.scale))
        values = np.column_stack(parts)
        return np.nan_to_num(values), Findings(np.isnan(values).any(axis=1))


def _moments_of(column: Column) -> np.ndarray:
    return np.array(column.texts, dtype="datetime64[us]")[column.codes]


def _days(moments: np.ndarray) -> np.ndarray:
    return (moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _since(moments: np.ndarray, unit: str) -> np.ndarray:
    """The days since the start of the day, month or year."""
    return (moments - moments.astype(f"datetime64[{unit}]")) / np.timedelta64(1, "D")
