"""Distributionally robust logistic regression with a nonconvex penalty."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_cminimax import _checks
from torch_cminimax._constraints import Simplex
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class RobustLogistic(Problem):
    """Logistic regression against an adversary who weights the n rows, with y in the simplex.

    The loss of row j, (a, b) with b = ±1, is n·y_j·ℓ(b·aᵀx) + λΣ αx_k² / (1 + αx_k²), where
    ℓ(s) = log(1 + e⁻ˢ). The defaults are the paper's. The adversary may put all weight on the worst row,
    so unless a hyperplane through the origin separates the classes, the best x is zero, with loss log 2.

    Args:
        features: The number of features.
        rows: The number n of rows that will come. Each batch carries its rows' numbers, from 0 to n − 1.
        lam: The weight λ of the penalty.
        alpha: The sharpness α of the penalty.

    Reference: "Single-Loop Variance-Reduced Stochastic Algorithm for Nonconvex-Concave Minimax
    Optimization", Section V.
    """

    task = "binary"
    fields = ("features", "target", "index")

    def __init__(self, features: int, *, rows: int, lam: float = 1e-3, alpha: float = 10.0) -> None:
        super().__init__()
        self.lam, self.alpha = _checks.non_negative("lam", lam), _checks.non_negative("alpha", alpha)
        self.weight = nn.Parameter(torch.zeros(_checks.count("features", features)))
        self.row_weights = nn.Parameter(torch.full((_checks.count("rows", rows),), 1 / rows))

    def loss(self, batch: Batch) -> Tensor:
        a, b, j = batch
        y = self.row_weights
        return (len(y) * y[j] * softplus(-b * self.predict(a))).mean() + self._penalty()

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": [self.weight]},
            {"params": [self.row_weights], "maximize": True, "constraint": Simplex()},
        ]

    def predict(self, features: Tensor) -> Tensor:
        return features @ self.weight

    def measures(self, predictions: Tensor, target: Tensor) -> dict[str, Tensor]:
        """``worst_case_loss``: the loss under the worst weights on these rows, which the paper calls Φ(x)."""
        return {"worst_case_loss": softplus(-target * predictions).max() + self._penalty().to(predictions)}

    def _penalty(self) -> Tensor:
        squares = self.alpha * self.weight.square()
        return self.lam * (squares / (1 + squares)).sum()
