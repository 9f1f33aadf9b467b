"""The units in which a module measures its own variables."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax._tensors import on_host

Place = tuple[int, ...]  # Which of a module's bounds is meant. It is empty if there is just one.

_ROWS_FOR_A_UNIT = 64
_FACTOR = 4.0
"""A change of unit scales what the module's variables stand for. So it is seldom made, and downward by steps."""
_LEAST_SHARE = 1e-4
"""Of the largest size so far. In the unit of an exact fit's rounding errors, the step sizes shrink for good."""


class Unit(nn.Module):
    """The square root of the usual size of the first rows' values.

    A squared loss in other units has weights that grow by this factor. A module measures its own variables
    by it too, so that one step size suits them and the model in any units.
    """

    size: Tensor
    rows: Tensor

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.register_buffer("size", torch.ones(shape))
        self.register_buffer("rows", torch.zeros(shape, dtype=torch.int64))

    @property
    def is_settled(self) -> bool:
        return int(self.rows) >= _ROWS_FOR_A_UNIT

    @property
    def notes(self) -> list[Tensor]:
        return [self.size, self.rows]

    def would_change(self, rows: np.ndarray) -> bool:
        return bool(((on_host(self.rows) < _ROWS_FOR_A_UNIT) & (rows > 0)).any())

    def add(self, total_size: float, rows: int, place: Place = ()) -> None:
        if 0 < total_size < math.inf and on_host(self.rows)[place] < _ROWS_FOR_A_UNIT:
            self.rows[place] += rows
            size = self.size[place]
            size.lerp_(torch.full_like(size, total_size / rows), rows / int(self.rows[place]))

    def forward(self) -> Tensor:
        return self.size.sqrt()


class LossUnit(Unit):
    """Starts as the first rows' unit, and then follows the losses, which may end far from the untrained model's."""

    largest: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("largest", torch.tensor(0.0))

    def follow(self, size: float) -> None:
        if self.is_settled and size < math.inf:
            old = float(self.size)
            self.largest.clamp_(min=old)
            size = max(size, _LEAST_SHARE * float(self.largest))
            if not old / _FACTOR < size < old * _FACTOR:
                self.size.fill_(max(size, old / _FACTOR))
