"""Distributionally robust multiclass classification with a low-rank model."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_cminimax import _checks
from torch_cminimax._constraints import NuclearBall, Simplex
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class RobustMulticlass(Problem):
    """Softmax regression in a nuclear-norm ball, against an adversary who weights the n rows.

    The loss of row j, (a, b) with class number b, is y_j·ℓ(Xᵀa, b) − (λ/2)‖ny − 1‖², where ℓ is the
    cross-entropy and y lies in the simplex. The defaults are the paper's. As y_j is about 1/n, the loss is
    about 1/n of the mean cross-entropy, and the two players' curvatures are some n² apart: each needs a
    step size of its own.

    Args:
        features: The number of features. Sparse rows stay sparse.
        classes: The number of classes.
        rows: The number n of rows that will come. Each batch carries its rows' numbers, from 0 to n − 1.
        radius: The bound on the sum of X's singular values.
        lam: The penalty λ on uneven weights, by default 1/n. The weights then differ from 1/n by a share of
            about ℓ/n only; a λ near 1/n² lets the adversary matter.

    Reference: "Efficient Projection-Free Algorithms for Saddle Point Problems", Section 2.3.
    """

    task = "multiclass"
    fields = ("features", "target", "index")

    def __init__(
        self, features: int, *, classes: int, rows: int, radius: float = 100.0, lam: float | None = None
    ) -> None:
        super().__init__()
        shape = _checks.count("features", features), _checks.count("classes", classes)
        self.weight = nn.Parameter(torch.zeros(shape))
        self.row_weights = nn.Parameter(torch.full((_checks.count("rows", rows),), 1 / rows))
        self.radius = _checks.positive("radius", radius)
        self.lam = 1 / rows if lam is None else _checks.positive("lam", lam)

    def loss(self, batch: Batch) -> Tensor:
        a, b, j = batch
        y = self.row_weights
        fit = y[j] * cross_entropy(self.predict(a), b, reduction="none")
        return fit.mean() - self.lam / 2 * (len(y) * y - 1).square().sum()

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": [self.weight], "constraint": NuclearBall(self.radius)},
            {"params": [self.row_weights], "maximize": True, "constraint": Simplex()},
        ]

    def predict(self, features: Tensor) -> Tensor:
        return features @ self.weight
