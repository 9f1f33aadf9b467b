"""A line search by slopes alone, since in a game the loss's values tell nothing."""

import math
from collections.abc import Callable

from torch import Tensor

_MOST_TRIALS = 40
_FLAT = 0.3
"""A search ends where the slope is still downward, by at most this share of the first one."""


def search(
    operator_at: Callable[[Tensor], Tensor],
    z: Tensor,
    step: Tensor,
    operator: Tensor,
    first: float = 1.0,
    most: float = 1.0,
    slack: float = 1e-12,
) -> tuple[float, Tensor]:
    """The share of ``step`` just short of where the operator turns against it, and the operator there.

    It starts from the share ``first``, and goes to ``most`` at most. That may be infinite.
    An upward slope within ``slack`` of the first one is taken for rounding.
    """
    first_slope = abs(float(step @ operator)) or math.inf
    low = 0.0
    high = math.inf
    share = first
    for _ in range(_MOST_TRIALS):
        there = operator_at(z + share * step)
        slope = float(step @ there) / first_slope
        if slope <= slack:
            low = share
            operator = there
            if slope >= -_FLAT or share == most:
                return low, operator
        else:
            high = share
        if high == math.inf:
            share = min(4 * low, most)
        elif low:
            share = math.sqrt(low) * math.sqrt(high)  # Their product can underflow.
        elif high == first and slope < 1:
            share = 0.9999 * first / (1 + 1.1 * slope)  # Just short of where a straight slope would be zero.
        else:
            share = high * min(high / first, 0.25)
    return (math.inf if most == high == math.inf else low), operator
