"""Ranking positive rows above negative ones."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_cminimax._engine.surveyed import Requirement
from torch_cminimax.losses._inputs import by_row, sums_by_cell, valid_label
from torch_cminimax.losses._term import Term


class AUC(Term):
    """The square surrogate of the area under the ROC curve, for any model's scores.

    Call it with ``(score, label)``, where a label is 0/1 or ±1. With p the share of positives, its saddle
    point minimizes p(1 − p)·(P − 1), where P is the mean of (1 − s₊ + s₋)² over all pairs of a positive and a
    negative row. ``problems.AUCMaximization`` has the equations. Only the order of the scores is learned: for
    decisions, put a threshold between the two classes' means.
    ``report`` gives "auc/pair_loss" (P), "auc/positive_mean", "auc/negative_mean" and "auc/positive_share".

    Reference: Ying, Wen and Lyu, "Stochastic Online AUC Maximization".
    """

    title = "auc"

    def __init__(self) -> None:
        super().__init__()
        self.positive_mean = nn.Parameter(torch.zeros(()))
        self.negative_mean = nn.Parameter(torch.zeros(()))
        self.share = nn.Parameter(torch.tensor(0.5))
        self.adversary = nn.Parameter(torch.zeros(()))

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": [self.positive_mean, self.negative_mean, self.share]},
            {"params": [self.adversary], "maximize": True, "least_smoothness": 0.1},
        ]

    def forward(self, score: Tensor, label: Tensor) -> Tensor:
        return self._evaluate(*by_row(self, score=score, label=label))

    def _value(self, *inputs: Tensor) -> Tensor:
        score, label = inputs
        positive, p = (label > 0).to(score.dtype), self.share.detach().clamp(0, 1)
        fit = square_surrogate(score, positive, self.positive_mean, self.negative_mean, self.adversary, p)
        return fit + share_tracking(self.share, positive)

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        return [valid_label(self, inputs[1])]

    def sums(self, *inputs: Tensor) -> Tensor:
        score, label = inputs
        return sums_by_cell((label > 0).long(), 2, score, score.square())

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        counts, means, squares = sums[0], sums[1] / sums[0], sums[2] / sums[0]
        found = {
            "pair_loss": (1 - means[1] + means[0]).square() + (squares - means.square()).sum(),
            "positive_mean": means[1],
            "negative_mean": means[0],
            "positive_share": counts[1] / counts.sum(),
        }
        return {name: value for name, value in found.items() if not value.isnan()}


def square_surrogate(
    score: Tensor, positive: Tensor, u: Tensor, v: Tensor, y: Tensor, p: Tensor | float
) -> Tensor:
    on_positives = (1 - p) * ((score - u).square() - 2 * (1 + y) * score)
    on_negatives = p * ((score - v).square() + 2 * (1 + y) * score)
    return (positive * on_positives + (1 - positive) * on_negatives).mean() - p * (1 - p) * y.square()


def share_tracking(share: Tensor, positive: Tensor) -> Tensor:
    """Zero, with the gradient that takes ``share`` to the share of positive rows."""
    miss = (share - positive.mean()).square() / 2
    return miss - miss.detach()
