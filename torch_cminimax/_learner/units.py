"""The units of those of a frame's numbers that no encoding watches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from torch_cminimax.data._encoding.features import Number, moments
from torch_cminimax.data._encoding.labels import Quantity
from torch_cminimax.data._encoding.units import FEWEST_JUDGED, Magnitude, in_same_units

_TARGET = "y"


@dataclass(frozen=True)
class FrameUnits:
    parts: list[Number | Quantity] = field(default_factory=list)
    magnitudes: list[Magnitude] = field(default_factory=list)

    def after(self, columns: Mapping[str, np.ndarray], target: np.ndarray | None, remedy: str | None) -> Self:
        numbers = [*columns.values(), *([] if target is None else [target])]
        if not numbers or len(numbers[0]) < FEWEST_JUDGED:
            return self
        parts = self.parts or _parts_of(columns, target is not None)
        pairs = zip(parts, numbers, strict=True)
        return type(self)(
            parts, in_same_units(self.magnitudes, pairs, "The frame", remedy if self.parts else None)
        )


def _parts_of(columns: Mapping[str, np.ndarray], has_target: bool) -> list[Number | Quantity]:
    parts: list[Number | Quantity] = []
    for name, values in columns.items():
        mean, deviation = moments(values)
        parts.append(Number(name, mean, mean, deviation))
    return [*parts, Quantity(_TARGET + "'" * (_TARGET in columns))] if has_target else parts
