"""The paper's measure of stationarity."""

from torch_cminimax import _checks
from torch_cminimax._metrics.evaluation import full_operator, measuring
from torch_cminimax.optim import ContinualOptimizer


def gradient_mapping(optimizer: ContinualOptimizer, tau: float = 0.1) -> float:
    """‖z − Π(z − τ·h(z))‖ / τ, with h the mean operator of all rows seen. It is zero at a saddle point."""
    tau = _checks.positive("tau", tau)
    with measuring(optimizer) as (objective, z):
        return objective.space.gradient_mapping(z, full_operator(objective, z), tau)
