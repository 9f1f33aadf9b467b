"""Adds up the tallies of a loss's parts over some rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine.native.loop import NativeLoop


def add_tallies(oracle: Any, total: Tensor, *, z: Tensor, row: Tensor) -> Tensor:
    return total + oracle.tallies(z, row)


class Tallier:
    """It runs for every live row, and so adds into one vector again and again."""

    def __init__(self, loop: NativeLoop, vector: np.ndarray, parts: dict[Any, np.ndarray]) -> None:
        self.loop = loop
        self._vector = vector
        self._parts = parts
        self._state = [torch.from_numpy(vector)]

    def __call__(
        self, z: Tensor, stretches: Iterable[tuple[range, list[Tensor]]]
    ) -> dict[Any, np.ndarray] | None:
        """Each part's sums, which hold until the next call. None if a part would refuse a value."""
        self._vector.fill(0.0)
        for rows, fields in stretches:
            self.loop.run_in_place(self._state, {"z": z}, fields, rows)
        return None if self._vector[0] else self._parts
