"""A line search by slopes alone, since in a game the loss's values tell nothing."""

import math
from collections.abc import Callable

from torch import Tensor

_MOST_TRIALS = 30
_FLAT = 0.3
"""A search ends where the slope is still downward, by at most this share of the first one."""


def search(
    operator_at: Callable[[Tensor], Tensor],
    z: Tensor,
    step: Tensor,
    operator: Tensor,
    may_extend: bool = False,
) -> tuple[float, Tensor]:
    """The share of ``step`` just short of where the operator turns against it, and the operator there.

    The share is infinite if the operator never does.
    """
    first_slope = abs(float(step @ operator)) or math.inf
    low = 0.0
    high = math.inf
    share = 1.0
    for _ in range(_MOST_TRIALS):
        there = operator_at(z + share * step)
        slope = float(step @ there) / first_slope
        if slope <= 0:
            low = share
            operator = there
            if slope >= -_FLAT or (high == math.inf and not may_extend):
                return low, operator
        else:
            high = share
        share = _next_share(low, high, slope)
    return low if high < math.inf else high, operator


def _next_share(low: float, high: float, slope: float) -> float:
    if high == math.inf:
        return 4 * low
    if low:
        return math.sqrt(low * high)
    if high == 1 and slope < 1:
        return 0.9999 / (1 + 1.1 * slope)  # Just short of where a straight slope would be zero.
    return min(high * high, high / 4)
