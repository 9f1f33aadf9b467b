"""Frank-Wolfe steps on one group's set: all that the projection-free methods know of a constraint."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._constraints import Constraint
from torch_cminimax.optim._core.groups import diameter

_ENTERING_CALLS = 1000


def bounded_set(group: dict[str, Any], user: str) -> Constraint:
    """The constraint of a parameter group, which ``user`` needs to be bounded and to have a linear oracle."""
    constraint = group["constraint"]
    subject = f"the group with shapes {[tuple(p.shape) for p in group['params']]}"
    for name in ("linear_minimizer", "diameter") if constraint is not None else ():
        if getattr(type(constraint), name, None) in (None, getattr(Constraint, name)):
            raise TypeError(f"{user} needs {type(constraint).__name__}.{name}, for {subject}. Define it.")
    if math.isinf(diameter(group)):
        raise ValueError(
            f"{user} needs a bounded constraint on every group, but {subject} has {constraint or 'none'}. "
            "Give it one, such as L2Ball(radius), or use a method and a metric that project."
        )
    return constraint


@dataclass(frozen=True)
class Stop:
    """When ``slide`` ends: at a Frank-Wolfe gap, at a share of its first gap, or after so many calls."""

    gap: float = 0.0
    share: float = 0.0
    calls: float = math.inf


@dataclass(frozen=True)
class LinearOracle:
    """A group's set, on flat vectors, with its calls counted."""

    constraint: Constraint
    shape: tuple[int, ...]
    counts: Counter[str]

    def __call__(self, slope: Tensor) -> Tensor:
        self.counts["linear_oracle_calls"] += 1
        return self.constraint.linear_minimizer(slope.view(self.shape)).reshape(-1)

    def slide(self, slope: Tensor, start: Tensor, lr: float, stop: Stop) -> Tensor:
        """Nearly the point of the set that minimizes ⟨slope, u⟩ + ‖u − start‖² / 2lr: the paper's CndG."""
        if lr == 0:
            return start
        # Kept apart from the start, since steps on a large simplex are below the start's rounding.
        moved, pulled, calls = torch.zeros_like(start), slope.clone(), 0
        direction = torch.empty_like(start)
        while calls < stop.calls:
            torch.sub(self(pulled), start, out=direction).sub_(moved)
            # One wait for the device, to know whether to stop.
            gap, squared_length = torch.stack([-(pulled @ direction), direction @ direction]).tolist()
            if not math.isfinite(gap * lr):
                return start * math.nan
            if calls == 0:
                rounding = torch.finfo(start.dtype).eps * float(slope.abs() @ direction.abs())
                goal = max(stop.gap, stop.share * gap, 4 * rounding)
            if gap <= goal or squared_length == 0:
                break
            moved.add_(direction, alpha=min(1.0, lr * gap / squared_length))
            torch.add(slope, moved, alpha=1 / lr, out=pulled)
            calls += 1
        return moved.add_(start)

    def enter(self, point: Tensor) -> Tensor:
        """``point`` if the set contains it, and otherwise a mixture of the oracle's answers near it."""
        contains = getattr(self.constraint, "contains", None)
        if contains and contains(point.view(self.shape)):
            return point
        inside = self(-point)
        return self.slide(inside - point, inside, 1.0, Stop(share=1e-6, calls=_ENTERING_CALLS))
