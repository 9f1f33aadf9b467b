"""Fairness-aware classification."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_cminimax import _checks
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class FairClassification(Problem):
    """Logistic regression against an adversary y who guesses the protected attribute from the score.

    The loss of a row (a, b, c), with label b and protected attribute c both ±1, is
    ℓ(b·aᵀx) − β·ℓ(c·y·aᵀx) + λ‖x‖² − γy², where ℓ(s) = log(1 + e⁻ˢ). It is not convex in x in general,
    so the paper's theorems do not cover it. The defaults are the paper's.

    Args:
        features: The number of features.
        beta: The weight β of fairness against accuracy.
        lam: The penalty λ on the weights.
        gamma: The penalty γ on the adversary.
    """

    short_name = "fairness"
    task = "binary"
    fields = ("features", "target", "protected")

    def __init__(self, features: int, *, beta: float = 0.5, lam: float = 1e-4, gamma: float = 1e-4) -> None:
        super().__init__()
        self.beta = _checks.non_negative("beta", beta)
        self.lam, self.gamma = _checks.non_negative("lam", lam), _checks.non_negative("gamma", gamma)
        self.weight = nn.Parameter(torch.zeros(_checks.count("features", features)))
        self.adversary = nn.Parameter(torch.zeros(()))

    def loss(self, batch: Batch) -> Tensor:
        a, b, c = batch
        x, y = self.weight, self.adversary
        score = a @ x
        fit = softplus(-b * score) - self.beta * softplus(-c * y * score)
        return fit.mean() + self.lam * x.square().sum() - self.gamma * y.square()

    def param_groups(self) -> list[dict[str, Any]]:
        return [{"params": [self.weight]}, {"params": [self.adversary], "maximize": True}]

    def predict(self, features: Tensor) -> Tensor:
        return features @ self.weight
