"""AUC maximization."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax._history import Batch
from torch_cminimax.losses._auc import share_tracking, square_surrogate
from torch_cminimax.problems._base import Problem


class AUCMaximization(Problem):
    """A linear score s = wᵀa that ranks positive rows above negative ones.

    With x = (w, u, v) and p the share of positives, the loss of a row is (λ/2)‖x‖² − p(1 − p)y² plus::

        (1 − p)·((s − u)² − 2(1 + y)s)    for a positive row
        p·((s − v)² + 2(1 + y)s)          for a negative one

    Its saddle point minimizes the mean of (1 − s₊ + s₋)² over all pairs of a positive and a negative row.

    On a stream p drifts, and a p changed from outside would falsify the gradients that an optimizer has
    kept. So p is one more variable, ``share``, whose gradient on a row is p − 1 for a positive and p for
    a negative, whatever the other variables are. It settles at the share among all rows seen.

    Args:
        features: The number of features.
        lam: The penalty λ.
        positive_share: A fixed p, for a data set that is known in advance. Give all its digits: where
            the features can add up to a constant, any error in p leaves a direction of constant slope.

    Reference: Ying, Wen and Lyu, "Stochastic Online AUC Maximization".
    """

    short_name = "auc"
    task = "binary"

    def __init__(self, features: int, *, lam: float = 1e-10, positive_share: float | None = None) -> None:
        super().__init__()
        self.lam = _checks.non_negative("lam", lam)
        self.positive_share = _checks.either(None, _checks.fraction)("positive_share", positive_share)
        if positive_share == 1:
            raise ValueError(
                "positive_share must be below 1: without negative rows there is nothing to rank."
            )
        self.weight = nn.Parameter(torch.zeros(_checks.count("features", features)))
        self.positive_mean = nn.Parameter(torch.zeros(()))
        self.negative_mean = nn.Parameter(torch.zeros(()))
        self.share = nn.Parameter(torch.tensor(0.5)) if positive_share is None else None
        self.adversary = nn.Parameter(torch.zeros(()))

    def loss(self, batch: Batch) -> Tensor:
        a, b = batch
        w, u, v, y = self.weight, self.positive_mean, self.negative_mean, self.adversary
        p = self.positive_share if self.share is None else self.share.detach().clamp(0, 1)
        score, positive = a @ w, (b > 0).to(w.dtype)
        fit = square_surrogate(score, positive, u, v, y, p)
        total = fit + self.lam / 2 * (w.square().sum() + u.square() + v.square())
        return total if self.share is None else total + share_tracking(self.share, positive)

    def param_groups(self) -> list[dict[str, Any]]:
        descending = [param for param in self.parameters() if param is not self.adversary]
        return [{"params": descending}, {"params": [self.adversary], "maximize": True}]

    def predict(self, features: Tensor) -> Tensor:
        """The score, less the midpoint of the two classes' mean scores."""
        return features @ self.weight - (self.positive_mean + self.negative_mean) / 2
