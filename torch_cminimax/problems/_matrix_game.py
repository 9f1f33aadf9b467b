"""A zero-sum game whose payoffs are learned from a stream."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax._constraints import Simplex
from torch_cminimax._history import Batch
from torch_cminimax.problems._base import Problem


class MatrixGame(Problem):
    """Two players mix their actions against the mean of the payoff matrices seen.

    A row's features are a matrix A, flattened row by row, and its loss is xᵀAy, with x and y in simplices.
    The game is convex-concave but not strongly so, and plain gradient steps circle its equilibrium.

    Args:
        features: The number of entries in a matrix.
        actions: The min player's number of actions, A's height. By default A is square.
    """

    fields = ("features",)

    def __init__(self, features: int, *, actions: int | None = None) -> None:
        super().__init__()
        features = _checks.count("features", features)
        height = math.isqrt(features) if actions is None else _checks.count("actions", actions)
        if features % height or (actions is None and height**2 != features):
            shape = "a square matrix" if actions is None else f"a matrix of {height} rows"
            raise ValueError(f"{features} features do not make {shape}. Set actions to the matrices' height.")
        self.strategy = nn.Parameter(torch.full((height,), 1 / height))
        self.adversary = nn.Parameter(torch.full((features // height,), height / features))

    def loss(self, batch: Batch) -> Tensor:
        (payoffs,) = batch
        return self.predict(payoffs).mean()

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            {"params": [self.strategy], "constraint": Simplex()},
            {"params": [self.adversary], "maximize": True, "constraint": Simplex()},
        ]

    def predict(self, features: Tensor) -> Tensor:
        """What the min player expects to pay in each row's game."""
        return features @ torch.outer(self.strategy, self.adversary).flatten()
