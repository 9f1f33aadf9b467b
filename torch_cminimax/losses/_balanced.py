"""Every group counts alike, however few its rows."""

from torch import Tensor

from torch_cminimax.losses._inputs import by_row, sums_by_cell
from torch_cminimax.losses._term import GroupedTerm, by_group


class Balanced(GroupedTerm):
    """The mean of the groups' mean losses. With the classes as groups, these are balanced class weights.

    Call it with ``(row_losses, group)``. A group that has no rows yet is left out of the mean.
    ``report`` gives "balanced/loss_0" and "balanced/weight_0" for group 0, and so on.

    Args:
        groups: The number of groups, which are numbered from 0.
    """

    title = "balanced"

    def __init__(self, groups: int) -> None:
        super().__init__(groups)

    def forward(self, row_losses: Tensor, group: Tensor) -> Tensor:
        return self._evaluate(*by_row(self, row_losses=row_losses, group=group))

    def _value(self, *inputs: Tensor) -> Tensor:
        row_losses, group = inputs
        return (self._weights(row_losses)[self._places(group)] * row_losses).mean()

    def _weights(self, like: Tensor) -> Tensor:
        present = (self.counts > 0).sum().clamp(min=1).to(like.device)
        return 1 / (present * self._shares(like))

    def sums(self, *inputs: Tensor) -> Tensor:
        row_losses, group = inputs
        return sums_by_cell(self._places(group), self.groups, row_losses)

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        counts, losses = sums
        return by_group("loss", losses / counts, counts) | by_group("weight", self._weights(sums), counts)
