"""Sums over rows that the parts of a loss want, traced as a second result of its gradient.

So a kernel can add them up, and one check of the loss serves both.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Tally(NamedTuple):
    part: Any
    sums: Tensor
    faults: Tensor
    """How many values the part would refuse."""


class Tallies:
    """Gathers those of each call of a loss, and keeps the last call's."""

    def __init__(self, loss: Callable[[list[Tensor]], Tensor]) -> None:
        self._loss = loss
        self.gathered: list[Tally] = []

    def loss(self, fields: list[Tensor]) -> Tensor:
        gathered: list[Tally] = []
        token = GATHERED.set(gathered)
        try:
            value = self._loss(fields)
        finally:
            GATHERED.reset(token)
        self.gathered = gathered
        return value

    def joined(self) -> list[Tensor]:
        """One vector, if there are any: all faults together, and then each part's sums."""
        if not self.gathered:
            return []
        faults = torch.stack([tally.faults for tally in self.gathered]).sum(0, keepdim=True)
        return [torch.cat([faults, *(tally.sums.flatten() for tally in self.gathered)])]

    def views(self) -> tuple[np.ndarray, dict[Any, np.ndarray]]:
        """Room for such a vector, and each part's place in it."""
        vector = np.zeros(1 + sum(tally.sums.numel() for tally in self.gathered))
        parts = {}
        start = 1
        for part, like, _ in self.gathered:
            parts[part] = vector[start : start + like.numel()].reshape(like.shape)
            start += like.numel()
        return vector, parts


GATHERED: ContextVar[list[Tally] | None] = ContextVar("tallies", default=None)
