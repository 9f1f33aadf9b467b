"""A transmitter against a jammer."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax._constraints import NonNegativeBall, Simplex
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class Wireless(Problem):
    """A transmitter spreads power x over n channels to raise their capacity; a jammer spreads noise y.

    Row j is a channel: its one feature is its own noise a > 0, and its target is its gain b ≥ 0. Its loss is
    −log(1 + b·x_j / (a + y_j)), with x ≥ 0, ‖x‖ ≤ ``radius``, y ≥ 0 and Σy = n. The result is the two
    parameters ``power`` and ``jamming``; there is nothing to predict, so hold no rows out.

    Args:
        features: The number of features, which is 1.
        rows: The number n of channels that will come. Each batch carries its rows' numbers, from 0 to n − 1.
        radius: The bound on ‖x‖.

    Reference: "Near Optimal Stochastic Algorithms for Finite-Sum Unbalanced Convex-Concave Minimax
    Optimization", Section 5.2.
    """

    fields = ("features", "target", "index")

    def __init__(self, features: int, *, rows: int, radius: float = 1.0) -> None:
        super().__init__()
        if features != 1:
            raise ValueError(
                f"Wireless takes one feature, a channel's noise, but the data has {features}. Use the data "
                "set wireless-500, or give rows with the noise as their feature and the gain as their target."
            )
        self.radius = _checks.positive("radius", radius)
        self.power = nn.Parameter(torch.zeros(_checks.count("rows", rows)))
        self.jamming = nn.Parameter(torch.ones(rows))

    def loss(self, batch: Batch) -> Tensor:
        a, b, j = batch
        return -torch.log1p(b * self.power[j] / (a[:, 0] + self.jamming[j])).mean()

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": [self.power], "constraint": NonNegativeBall(self.radius)},
            {"params": [self.jamming], "maximize": True, "constraint": Simplex(len(self.jamming))},
        ]
