"""What ContinualNewton keeps, and its step for one row that comes or leaves."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Step
from torch_cminimax.optim._core import Oracle, State, unsaved
from torch_cminimax.optim._core.memory import saved_as

_TINY = 1e-30
_LEAST_GAIN = -0.5
"""A row that leaves may take at most half of the curvature in its direction with it."""
_SHORTENINGS = 2.0**-8, 2.0**-4, 2.0**-2, 2.0**-1


class Curved(State):
    w: Tensor = saved_as("snapshot")  # Where all rows were last read.
    inverse: Tensor  # Of the sum of the rows' Jacobians, as far as the constraints let z move.
    books: Tensor  # Since the snapshot: the sum of the steps' squared lengths, and the surprising rows.
    usual: Tensor  # The squared lengths between which a step is neither lost in rounding nor surprising.
    probe: Tensor  # A small shift of z, and by how much all rows together resist it in each variable.
    solved_at: int  # With the next two, counted in rows that came or left.
    snapshot_at: int
    due: int  # When to look at the books next.
    is_flat: bool = False  # Whether so little curvature is left that any row may surprise.
    force: Tensor | None = None  # The constraints'.
    misses: int = 0  # How many times running Newton steps have ended far off.
    output: Tensor | None = None  # What the last stage left in the parameters.

    for_coming: Any = unsaved()
    for_leaving: Any = unsaved()


@cache  # Engines know a step by its identity.
def row_step(sign: int, is_game: bool) -> Step:
    """With the ``sign`` 1 for a row that comes, and -1 for one that leaves."""

    def step(oracle: Oracle, state: Curved, *, rows: Tensor, count: int) -> None:
        z = state.z
        inverse = state.inverse
        operator = sign * oracle(z, rows).to(inverse.dtype)
        direction = inverse @ operator
        square = (direction @ operator).clamp(min=_TINY)

        def pull_at(share: Tensor) -> Tensor:
            there = oracle(z - (share * direction).to(z.dtype), rows)
            pull = sign * (direction @ there.to(inverse.dtype)) / square
            return torch.where(pull.isfinite(), pull, -1 / _TINY)

        share, pull, is_mild = _balance(pull_at, torch.ones_like(square))
        gain = (1 - pull) / share  # The row's curvature along the step, as a multiple of all other rows'.
        noise, outlying = state.usual.unbind()
        is_felt = square > noise + _TINY
        is_taken = is_felt & (2 * pull > share) & (gain > _LEAST_GAIN)
        share = torch.where(is_taken, (1 / (1 + gain)).minimum(1.5 * share), 0.0)
        gain = torch.where(is_taken & (sign * gain > 0), gain, 0.0)
        is_surprising = is_felt & ~(is_taken & is_mild & (share * square < outlying))
        if sign < 0:
            # A row that held one variable in place has been fitted so well that its step tells nothing.
            shift, resistance = state.probe.unbind()
            response = oracle(z + shift.to(z.dtype), rows).to(inverse.dtype) + operator
            is_surprising = is_surprising | (2 * response.abs() > resistance).any()

        state.z = oracle.project(z - (share * direction).to(z.dtype))
        mirrored = inverse.T @ operator if is_game else direction
        state.inverse = inverse - (gain / (1 + gain) / square * direction).outer(mirrored)
        state.books = state.books + torch.stack([share * share * square, is_surprising.to(square.dtype)])

    return step


def _balance(pull_at: Callable[[Tensor], Tensor], whole: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The share of a step at which the row's pull, which starts at 1, has fallen to the share itself.

    That is where the other rows pull back as hard. Also gives the pull there, and whether a secant was enough.
    """
    share = 1 / (1 + (1 - pull_at(whole)).clamp(min=_LEAST_GAIN))
    pull = pull_at(share)
    is_mild = (2 * pull > share) & (pull < 2 * share)
    too_far = torch.where(pull > share, whole, share)
    for factor in _SHORTENINGS:  # A bisection of the exponent.
        trial = factor * too_far
        there = pull_at(trial)
        is_short = there > trial
        too_far = torch.where(is_short, too_far, trial)
        share = torch.where(is_short & ~is_mild, trial, share)
        pull = torch.where(is_short & ~is_mild, there, pull)
    return share, pull, is_mild
