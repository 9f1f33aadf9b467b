"""The gradient of a loss whose rows have weights, as a function to trace."""

import torch
from torch import Tensor

from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.function import Source
from torch_cminimax._engine.weighting import Weighting


def weighted_source(objective: Objective, rows: list[Tensor]) -> Source:
    """From the rows and their weights to the operator and the rows' sizes."""
    weighting: Weighting

    def users(tensors: list[Tensor]) -> Tensor:
        nonlocal weighting
        with (weighting := Weighting(tensors[:-1], tensors[-1], is_traced=True)):
            return objective.loss_of_served(tensors[:-1])

    weights = torch.ones(len(rows[0]), dtype=objective.space.dtype, device=objective.space.device)
    return Source(
        prepare=lambda tensors: [*map(objective.serve, tensors[:-1]), tensors[-1]],
        users=users,
        finish=lambda loss: list(weighting.operator_and_sizes(objective, loss)),
        examples=[*rows, weights],
        params=objective.params,
        may_skip=False,
    )
