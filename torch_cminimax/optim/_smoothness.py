"""An estimate of the rows' smoothness L, the Lipschitz constant of their operators."""

import math

import torch
from torch import Tensor

from torch_cminimax.optim._stage import Stage

_ROWS = 8
_ITERATIONS = 6


def smoothness(stage: Stage, z: Tensor) -> float:
    """The largest curvature near ``z`` among a few rows. It is measured again each time the rows double."""
    memory, rows = stage.memory, len(stage.rows)
    if "smoothness" not in memory or rows >= 2 * memory["smoothness_rows"]:
        drawn = (
            range(rows)
            if rows <= _ROWS
            else torch.randint(rows, (_ROWS,), generator=stage.generator).tolist()
        )
        largest = max(_curvature(stage, z, range(row, row + 1)) for row in drawn)
        memory["smoothness"], memory["smoothness_rows"] = largest or memory.get("smoothness", 1.0), rows
    return float(memory["smoothness"])


def _curvature(stage: Stage, z: Tensor, rows: range) -> float:
    """Power iteration on finite differences. The signs turn the operator's Jacobian into the symmetric Hessian."""
    signs = stage.space.spread([-1.0 if group.maximize else 1.0 for group in stage.space.groups])
    reach = 1e-2 * max(1.0, float(z.norm()) / math.sqrt(len(z)))
    at_z = stage.operator(z, rows)
    change = torch.randn(len(z), generator=stage.generator).to(at_z)
    for _ in range(_ITERATIONS):
        change = signs * (stage.operator(z + reach * change / change.norm(), rows) - at_z)
        if not 0 < change.norm() < math.inf:
            return 0.0
    return float(change.norm()) / reach
