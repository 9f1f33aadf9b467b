"""How hard ReplayAdam trains. A small memory is soon learned by heart, and then holds nothing in place."""

import math
from typing import NamedTuple

from torch_cminimax._history import Reservoir

_AMPLE_ROWS = 6000
_FEWEST_ROWS = 400
_MOST_PULL = 0.005


class Pace(NamedTuple):
    """The values here are those without a reservoir. The first three are only defaults."""

    budget: int = 300
    batch_size: int = 128
    betas: tuple[float, float] = 0.9, 0.99
    """The second is below Adam's usual 0.999, which answers a new class too late and lets the steps overshoot."""
    averaging: float = 150
    """The mean spans about one in so many of the steps taken."""
    pull: float = 0.0
    """Each step takes the iterate this share of the way back to the mean."""
    share_of_new_rows: float = 0.0
    """Of a batch's places. The new rows take those in turn, besides being drawn like all others."""


def pace_for(memory: Reservoir | None) -> Pace:
    """With fewer rows: fewer and smaller steps, and a longer mean, since only the weights remember the others."""
    usual = Pace()
    if memory is None:
        return usual
    share = min(max(memory.size, _FEWEST_ROWS) / _AMPLE_ROWS, 1.0)
    budget = round(share * usual.budget)
    scarcity = math.sqrt(_FEWEST_ROWS / (share * _AMPLE_ROWS))
    return Pace(
        budget=budget,
        batch_size=min(2 * budget, usual.batch_size),
        betas=(0.9, 0.999),
        averaging=share * usual.averaging,
        pull=scarcity * _MOST_PULL,
        share_of_new_rows=max(scarcity / 4, 1 / 8),
    )
