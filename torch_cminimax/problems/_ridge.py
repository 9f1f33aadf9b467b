"""Ridge regression."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class Ridge(Problem):
    """Least squares with a penalty, and no adversary: the loss of a row (a, b) is (aᵀx − b)² + λ‖x‖².

    Args:
        features: The number of features.
        lam: The penalty λ. The loss is 2λ-strongly convex.

    Reference: "Efficient Continual Finite-Sum Minimization", Section 6.
    """

    def __init__(self, features: int, *, lam: float = 1e-3) -> None:
        super().__init__()
        self.lam = _checks.non_negative("lam", lam)
        self.weight = nn.Parameter(torch.zeros(_checks.count("features", features)))

    def loss(self, batch: Batch) -> Tensor:
        a, b = batch
        return (self.predict(a) - b).square().mean() + self.lam * self.weight.square().sum()

    def param_groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.weight]}]

    def predict(self, features: Tensor) -> Tensor:
        return features @ self.weight
