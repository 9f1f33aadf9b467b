"""The mean loss of the rows that fare worst."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax.losses._inputs import by_row, sums_of
from torch_cminimax.losses._term import Term
from torch_cminimax.losses._units import LossUnit


class CVaR(Term):
    """The mean loss of the worst share ``alpha`` of the rows: the conditional value at risk.

    Call it with ``row_losses``. With a threshold t that is minimized, it returns t + mean((ℓ − t)₊) / α.
    ``report`` gives "cvar/threshold", "cvar/share_above" it, and "cvar/mean_loss" over all rows.

    Args:
        alpha: The share, in (0, 1]. With 1 this is the plain mean.

    Reference: Rockafellar and Uryasev, "Optimization of Conditional Value-at-Risk".
    """

    title = "cvar"
    is_audited = True

    def __init__(self, alpha: float) -> None:
        super().__init__()
        self.alpha = _checks.fraction("alpha", alpha)
        self.unit = LossUnit()
        self.level = nn.Parameter(torch.zeros(()))

    def param_groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.level]}]

    def forward(self, row_losses: Tensor) -> Tensor:
        return self._evaluate(*by_row(self, row_losses=row_losses))

    def _value(self, *inputs: Tensor) -> Tensor:
        threshold = self._threshold()
        return threshold + (inputs[0] - threshold).relu().mean() / self.alpha

    def _threshold(self) -> Tensor:
        return self.unit() * self.level

    def sums(self, *inputs: Tensor) -> Tensor:
        (row_losses,) = inputs
        return sums_of(row_losses.abs(), row_losses, row_losses > self._threshold())

    @property
    def reads_new_rows(self) -> bool:
        return not self.unit.is_settled

    @property
    def notes(self) -> list[Tensor]:
        return self.unit.notes

    def note(self, sums: np.ndarray) -> None:
        self.unit.add(sums[1], int(sums[0]))

    def is_outdated(self, sums: np.ndarray | None) -> bool:
        return not self.unit.is_settled

    def audit(self, sums: Tensor) -> None:
        self.unit.follow(float(sums[1] / sums[0]))

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        rows, _, losses, above = sums
        return {"threshold": self._threshold(), "share_above": above / rows, "mean_loss": losses / rows}
