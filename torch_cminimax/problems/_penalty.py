"""A penalty on the weights that suits any number of rows."""

from typing import Literal

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.surveyed import Requirement, Surveyed
from torch_cminimax.losses._inputs import sums_of

_WEAKEST = 0.01
_STRONGEST = 10.0
_WORTH_A_CHANGE = 1.5


class Penalty(Surveyed):
    """Called with (row weights, fit, ‖w‖²), gives the fit over the mean row weight, plus λ‖w‖².

    "auto" is λ = strength / n, as if the penalty stood beside the sum of the rows' losses. A row of weight 2
    counts as two rows, and weights below 1 on average count as if scaled up to it.
    """

    strength: Tensor
    mean_weight: Tensor

    def __init__(self, penalty: float | Literal["auto"], strength: float, is_weighted: bool) -> None:
        super().__init__()
        self.penalty = _checks.either("auto", _checks.non_negative)("penalty", penalty)
        self._is_weighted = is_weighted
        self.register_buffer("strength", torch.tensor(strength))
        self.register_buffer("mean_weight", torch.tensor(1.0))

    def forward(self, *inputs: Tensor) -> Tensor:
        return self._evaluate(*inputs)

    def _value(self, *inputs: Tensor) -> Tensor:
        _, fit, squares, *_ = inputs
        rows = self.rows.clamp(min=1).to(torch.promote_types(fit.dtype, torch.float32))
        if self._is_weighted:
            fit = fit / torch.where(self.mean_weight > 0, self.mean_weight, 1.0)
            rows = rows * self.mean_weight.clamp(min=1)
        return fit + (self.strength / rows if self.penalty == "auto" else self.penalty) * squares

    @property
    def reads_new_rows(self) -> bool:
        return self._is_weighted

    @property
    def reads_all_rows(self) -> bool:
        return self._is_weighted

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        weight = inputs[0]
        return [
            Requirement(weight, weight >= 0, "Weights cannot be negative, and a row has the weight {:g}.")
        ]

    def sums(self, *inputs: Tensor) -> Tensor:
        return sums_of(inputs[0])

    def recount(self, sums: Tensor | None, rows: int) -> None:
        super().recount(sums, rows)
        self.mean_weight.fill_(1.0 if sums is None else float(sums[1]) / rows)


class RidgePenalty(Penalty):
    """Also called with the features, target and prediction, by which its strength follows the noise.

    If the explained variance were spread evenly over the features, the best strength would be
    E‖a‖²·unexplained / explained. No fixed one serves both nearly exact and very noisy targets on few rows.
    """

    is_audited = True

    def sums(self, *inputs: Tensor) -> Tensor:
        *_, features, target, prediction = inputs
        entries = features if features.layout == torch.strided else features.values()
        size = entries.square().sum().cpu().double()
        target = target.cpu().double()
        moments = sums_of(target, target.square(), (prediction.cpu() - target).square())
        return torch.cat([super().sums(*inputs), moments[1:], size[None]])

    def audit(self, sums: Tensor) -> None:
        _, _, mean, square, unexplained, size = (sums / sums[0]).tolist()
        explained = square - mean * mean - unexplained
        best = min(max(size * unexplained / explained, _WEAKEST), _STRONGEST) if explained > 0 else _STRONGEST
        # Each change of the loss sets the optimizer back a little.
        if not 1 / _WORTH_A_CHANGE < best / float(self.strength) < _WORTH_A_CHANGE:
            self.strength.fill_(best)
