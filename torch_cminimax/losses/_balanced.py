"""Every group counts alike, however few its rows."""

from torch import Tensor

from torch_cminimax._engine.surveyed import Requirement
from torch_cminimax.losses._inputs import by_row, valid_weight, weighted_sums_by_cell
from torch_cminimax.losses._term import WeightedTerm, by_group

_HEAVY = 8.0
"""From this weight on, a group's rows are pointed out to the optimizer, which draws the heaviest more often."""


class Balanced(WeightedTerm):
    """The mean of the groups' mean losses. With the classes as groups, these are balanced class weights.

    Call it with ``(row_losses, group)``, and perhaps a ``weight`` for each row. A group that has no rows yet is left
    out of the mean. ``report`` gives "balanced/loss_0" and "balanced/weight_0" for group 0, and so on.

    Args:
        groups: The number of groups, which are numbered from 0.
    """

    title = "balanced"

    def __init__(self, groups: int) -> None:
        super().__init__(groups)

    def forward(self, row_losses: Tensor, group: Tensor, weight: Tensor | None = None) -> Tensor:
        weights = {} if weight is None else {"weight": weight}
        return self._evaluate(*by_row(self, row_losses=row_losses, **weights, group=group))

    def _value(self, *inputs: Tensor) -> Tensor:
        row_losses, *weight, group = inputs
        weighted = weight[0] * row_losses if weight else row_losses
        return (self._weights(row_losses)[self._places(group)] * weighted).mean()

    def _weights(self, like: Tensor) -> Tensor:
        present = (self.counts > 0).sum().clamp(min=1).to(like.device)
        return 1 / (present * self._shares(like))

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        return [*map(valid_weight, inputs[1:-1]), *super().requirements(*inputs)]

    def sums(self, *inputs: Tensor) -> Tensor:
        row_losses, *weight, group = inputs
        return weighted_sums_by_cell(self._places(group), self.groups, next(iter(weight), None), row_losses)

    def is_upset_by(self, sums: Tensor, rows: int) -> bool:
        counts = sums[0]
        is_rare = (counts > 0) & (_mean_weights(counts, rows) > max(_HEAVY, rows**0.5))
        before = self.counts.cpu()
        return bool(((is_rare | (before == 0)) & (counts != before)).any())

    @property
    def has_heavy_rows(self) -> bool:
        return bool((_mean_weights(self.counts, int(self.rows))[self.counts > 0] > _HEAVY).any())

    def emphasis(self, *inputs: Tensor) -> Tensor:
        return _mean_weights(self.counts, int(self.rows))[self._places(inputs[-1])]

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        counts, totals, losses = sums
        return by_group("loss", losses / totals, counts) | by_group("weight", self._weights(sums), counts)


def _mean_weights(counts: Tensor, rows: int) -> Tensor:
    """How many times as much as a usual row each group's rows count, on average."""
    return rows / (counts.clamp(min=1) * (counts > 0).sum().clamp(min=1))
