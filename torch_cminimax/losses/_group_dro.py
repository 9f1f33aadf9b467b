"""The loss of the group that fares worst."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax.losses._inputs import by_row, sums_by_cell
from torch_cminimax.losses._term import GroupedTerm, by_group, multiplier_group
from torch_cminimax.losses._units import LossUnit


class GroupDRO(GroupedTerm):
    """The largest of the groups' mean losses.

    Call it with ``(row_losses, group)``. With a level t that is minimized, weights μ ≥ 0 that are maximized,
    and the groups' shares p, it returns::

        t + mean(μ_group·(ℓ − t)) − c·(Σ p·μ − 1)²

    At the saddle point Σ p·μ = 1 and this is the worst group's loss. The last term only damps the way there.
    ``report`` gives "group_dro/worst_loss", and "group_dro/loss_0" and "group_dro/weight_0" (p·μ) for group 0,
    and so on.

    Args:
        groups: The number of groups, which are numbered from 0.

    Reference: "Distributionally Robust Neural Networks for Group Shifts".
    """

    title = "group_dro"
    is_audited = True

    def __init__(self, groups: int) -> None:
        super().__init__(groups)
        self.unit = LossUnit()
        self.level = nn.Parameter(torch.zeros(()))
        self.multipliers = nn.Parameter(torch.zeros(groups))

    def param_groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.level]}, multiplier_group(self.multipliers, least_smoothness=1.0)]

    def forward(self, row_losses: Tensor, group: Tensor) -> Tensor:
        return self._evaluate(*by_row(self, row_losses=row_losses, group=group))

    def _value(self, *inputs: Tensor) -> Tensor:
        row_losses, group = inputs
        level = self.unit() * self.level
        weights = self._weights()
        total = (weights * self._shares(level)).sum()
        fit = level + (weights[self._places(group)] * (row_losses - level)).mean()
        return fit - (self.unit() * (total - 1)).square() / 2

    def _weights(self) -> Tensor:
        """μ. The root of the share gives every multiplier's gradient the same variance."""
        return (self.counts > 0) * self.multipliers / (self.unit() * self._shares(self.level).sqrt())

    def sums(self, *inputs: Tensor) -> Tensor:
        row_losses, group = inputs
        return sums_by_cell(self._places(group), self.groups, row_losses, row_losses.abs())

    @property
    def notes(self) -> list[Tensor]:
        return super().notes + self.unit.notes

    def note(self, sums: np.ndarray) -> None:
        super().note(sums)
        self.unit.add(sums[2].sum(), int(sums[0].sum()))

    def is_outdated(self, sums: np.ndarray | None) -> bool:
        return not self.unit.is_settled or super().is_outdated(sums)

    def audit(self, sums: Tensor) -> None:
        self.unit.follow(float(sums[2].sum() / sums[0].sum()))

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        counts = sums[0]
        losses = sums[1] / sums[0]
        return {
            "worst_loss": losses[counts > 0].max(),
            **by_group("loss", losses, counts),
            **by_group("weight", self._weights() * self._shares(self.level), counts),
        }
