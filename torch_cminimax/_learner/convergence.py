"""Whether a linear model has converged, whatever its method and its columns' units."""

import torch
from torch import Tensor

from torch_cminimax._engine.jacobian import total_linearization
from torch_cminimax._engine.objective import Objective
from torch_cminimax._metrics.evaluation import full_operator, measuring
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._newton.continual_newton import MOST_PARAMETERS
from torch_cminimax.optim._newton.model import LocalModel

_SAMPLED_ROWS = 4096
_PARTS = 32


def can_fall_by(optimizer: ContinualOptimizer, share: float) -> bool:
    """Whether one trial step lowers a convex loss by this share. True is certain, and False is not."""
    with measuring(optimizer, recounts=False) as (objective, z):
        space = objective.space
        sample = torch.randperm(optimizer.held, generator=torch.Generator().manual_seed(0))[:_SAMPLED_ROWS]
        slope = full_operator(objective, z) * space.spread([float(not g.maximize) for g in space.groups])
        if space.size <= MOST_PARAMETERS:
            jacobian = total_linearization(objective, z, sample, 0)[1 + space.size :].view(space.size, -1)
            step = torch.linalg.solve_ex(LocalModel(space, jacobian, None).metric, slope).result
        else:
            step = _scaled_by_scatter(objective, slope, optimizer.held)
        # The loss at zero keeps a perfect fit's rounding from counting.
        fall = share * (objective.full_loss(z, sample) + 1e-6 * objective.full_loss(0 * z, sample))
        step *= 2 * fall / (step @ slope)  # A convex loss falls by at least its slope at the step's end.
        return bool(step @ full_operator(objective, (z - step).to(z)) > fall)


def _scaled_by_scatter(objective: Objective, slope: Tensor, rows: int) -> Tensor:
    """The gradients' scatter at zero gives each variable's unit. Only those with a slope beyond chance move."""
    zero = torch.zeros_like(objective.space.read())
    parts = [full_operator(objective, zero, part) for part in torch.arange(rows).chunk(_PARTS)]
    scatter = torch.stack(parts).var(0, correction=0)
    return torch.where((scatter > 0) & (4 * slope.square() > scatter), slope / scatter, 0.0)
