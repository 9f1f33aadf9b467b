"""A bound on the duality gap that needs no projection."""

import torch

from torch_cminimax._metrics.evaluation import full_operator, measuring
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._projection_free.conditional_gradient import bounded_set


def frank_wolfe_gap(optimizer: ContinualOptimizer) -> float:
    """The largest ⟨h(z), z − u⟩ over feasible u, with h the mean operator of all rows seen.

    It is zero at a saddle point, and in a convex-concave game it is at least the duality gap. It costs one
    full gradient and one ``linear_minimizer`` for each group, so every group needs a bounded constraint.
    """
    with measuring(optimizer) as (objective, z):
        groups = objective.space.groups
        sets = [bounded_set(group.options, "frank_wolfe_gap") for group in groups]
        h = full_operator(objective, z)
        gap = 0.0
        for group, constraint in zip(groups, sets, strict=True):
            slope = group.part(h)
            vertex = constraint.linear_minimizer(slope.to(z.dtype))
            gap += float(torch.sum(slope * (group.part(z).to(h.dtype) - vertex)))
        return gap
