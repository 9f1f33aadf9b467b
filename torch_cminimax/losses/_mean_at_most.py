"""A bound on the mean of any value of the rows."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax.losses._inputs import by_row, sums_of
from torch_cminimax.losses._term import Patience, ScaledTerm, multiplier_group
from torch_cminimax.losses._units import Unit

_TOLERANCE = 0.02
"""The share of the values' size by which their mean may pass the bound without a warning."""


class MeanAtMost(ScaledTerm):
    """Holds the mean of one value a row at or below ``bound``. Add it to a loss.

    Call it with the values, which the model's gradients must reach. It has the gradients of
    λ·(mean − bound), with a multiplier λ ≥ 0 that is maximized, and the value zero, so that the loss that is
    logged stays the model's own. A bound that stays unmet gives one ``BoundWarning``.
    ``report`` gives "mean_at_most/mean" and "mean_at_most/multiplier".

    Args:
        bound: The most that the mean may be. For a lower bound, negate it and the values.
    """

    title = "mean_at_most"
    is_audited = True
    keeps_its_value = False

    def __init__(self, bound: float) -> None:
        super().__init__()
        self.bound = _checks.finite("bound", bound)
        self.unit, self.patience = Unit(), Patience()
        self.multipliers = nn.Parameter(torch.zeros(()))

    def param_groups(self) -> list[dict[str, Any]]:
        return [multiplier_group(self.multipliers, least_smoothness=2.0)]

    def forward(self, values: Tensor) -> Tensor:
        return self._evaluate(*by_row(self, values=values))

    def _value(self, *inputs: Tensor) -> Tensor:
        charge = self._price() * (inputs[0].mean() - self.bound)
        return charge - charge.detach()

    def _price(self) -> Tensor:
        return self.multipliers / self.unit()

    def sums(self, *inputs: Tensor) -> Tensor:
        (values,) = inputs
        return sums_of((values - self.bound).abs(), values)

    def audit(self, sums: Tensor) -> None:
        _, size, mean = (sums / sums[0]).tolist()
        self.patience.note(
            mean - self.bound - _TOLERANCE * max(size, abs(self.bound)),
            int(self.audited_at),
            f"The mean that should be at most {self.bound:g} stays at {mean:.4g} on the rows seen, so the model "
            "seems unable to meet the bound. The run goes on, with ever more weight on lowering that mean. Loosen "
            "the bound, or give the model more freedom or the optimizer more steps.",
        )

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        return {"mean": sums[2] / sums[0], "multiplier": self._price()}
