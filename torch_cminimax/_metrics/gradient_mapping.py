"""The paper's measure of stationarity."""

import torch

from torch_cminimax import _checks
from torch_cminimax._metrics.evaluation import full_operator, measuring
from torch_cminimax.optim import ContinualOptimizer


def gradient_mapping(optimizer: ContinualOptimizer, tau: float = 0.1) -> float:
    """‖z − Π(z − τ·h(z))‖ / τ, with h the mean operator of all rows seen. It is zero at a saddle point."""
    tau = _checks.positive("tau", tau)
    with measuring(optimizer) as (objective, z):
        h = full_operator(objective, z)
        # In h's precision, unless a constraint of the user's may hold tensors of the model's dtype.
        z = z.to(h.dtype) if objective.space.has_only_built_in_constraints else z
        return float(torch.dist(z, objective.space.project(z - tau * h.to(z.dtype)))) / tau
