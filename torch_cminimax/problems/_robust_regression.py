"""Robust linear regression."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax._constraints import L2Ball
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class RobustRegression(Problem):
    """Least squares against an adversary who adds one perturbation y to every row's features.

    The loss of a row (a, b) is ½(xᵀ(a + y) − b)² + λ‖x‖² − β‖y‖². The defaults are the paper's.

    Args:
        features: The number of features.
        lam: The penalty λ on the weights.
        beta: The penalty β on the perturbation.
        weight_radius: The bound on ‖x‖.
        noise_radius: The bound on ‖y‖.
    """

    def __init__(
        self,
        features: int,
        *,
        lam: float = 2.0,
        beta: float = 2.0,
        weight_radius: float = 1.0,
        noise_radius: float = 0.1,
    ) -> None:
        super().__init__()
        self.lam, self.beta = _checks.non_negative("lam", lam), _checks.non_negative("beta", beta)
        self.weight_radius = _checks.positive("weight_radius", weight_radius)
        self.noise_radius = _checks.positive("noise_radius", noise_radius)
        self.weight = nn.Parameter(torch.zeros(_checks.count("features", features)))
        self.noise = nn.Parameter(torch.zeros(features))

    def loss(self, batch: Batch) -> Tensor:
        a, b = batch
        x, y = self.weight, self.noise
        residual = a @ x + y @ x - b  # Not (a + y) @ x, which would fill sparse rows in.
        return 0.5 * residual.square().mean() + self.lam * x.square().sum() - self.beta * y.square().sum()

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": [self.weight], "constraint": L2Ball(self.weight_radius)},
            {"params": [self.noise], "maximize": True, "constraint": L2Ball(self.noise_radius)},
        ]

    def predict(self, features: Tensor) -> Tensor:
        return features @ self.weight

    def measures(self, predictions: Tensor, target: Tensor) -> dict[str, Tensor]:
        """The exact maxima of the loss and of the RMSE over all allowed perturbations."""
        residual = predictions - target
        norm, bias = self.weight.norm().to(residual), residual.mean()

        def squared_error(size: Tensor | float) -> Tensor:
            # y shifts every prediction by xᵀy, so the worst y of a given size lies along x.
            return (residual + (size * norm).copysign(bias)).square().mean()

        # The loss is a parabola in that size. Unless it opens downward, its top is on the boundary.
        curvature = 2 * self.beta - norm.square()
        size = torch.where(curvature > 0, bias.abs() * norm / curvature, torch.inf).clamp(
            max=self.noise_radius
        )
        penalties = self.lam * norm.square() - self.beta * size.square()
        return {
            "worst_case_loss": 0.5 * squared_error(size) + penalties,
            "worst_case_rmse": squared_error(self.noise_radius).sqrt(),
        }
