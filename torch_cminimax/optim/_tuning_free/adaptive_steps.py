"""AutoSaddle's moves: SVRG steps that size themselves by what their own differences show, and its refreshes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax.optim._core import Oracle
from torch_cminimax.optim._plans.plan import Move, same_names

_FADING = 0.005  # The share of the moments that a step forgets.
_STRIDE = 0.02  # A step longer than a single row would allow moves z by at most this share of its length.
_NEAR = 0.01  # The share of the snapshot's length within which a point is close to it.
_KINK = 16  # A response of over so many times the distance is a slope of over 4L, which no smooth row has.
_CIRCLING = 4  # Circling may grow ‖Δz‖² by the inverse of this between refreshes.
_WORSE, _FAR_WORSE = 1.1, 10.0
"""Growths of the gradient mapping between refreshes, from which steps are shortened, and undone."""
_LEAST_CAUTION = 1e-6
_TAU = 0.1


class Gauges(NamedTuple):
    """What the steps keep count of. The first three are fading sums, in the lengths that the ceilings set."""

    aligned: Any = 0.0  # Of |⟨Δh, Δz⟩|.
    stretch: Any = 0.0  # Of ‖Δh‖².
    spread: Any = 0.0  # Of ‖Δz‖².
    factor: Any = 1.0  # The last step size, as a share of its ceiling.
    taken: Any = 0.0  # The steps of this run so far.


class Verdict(NamedTuple):
    """What the refreshes have found."""

    caution: Any  # Multiplies the step size. It falls when the steps made matters worse.
    measured: Any  # The gradient mapping at the snapshot.
    refused: Any  # Its value where the last refresh undid the steps, or NaN.
    was_moved: Any  # 1 if the user has changed the parameters since the last refresh.
    backoffs: Any = 0.0  # How often steps were undone.
    is_lost: Any = 0.0  # 1 if they went non-finite, and shorter ones cannot help.


def _step(
    oracle: Oracle,
    state: tuple[Tensor, ...],
    *,
    w: Tensor,
    g: Tensor,
    drawn: Tensor,
    weight: Tensor,
    ceiling: Tensor,
    inverse: Tensor,
    free: Tensor,
    verdict: Tensor,
    epoch: float,
    rounding: float,
    safety: float,
    gain: float,
) -> tuple[Tensor, ...]:
    """With Δz = z − w and Δh = h_u(z) − h_u(w), a step of size s changes ‖Δz‖² by s²‖Δh‖² − 2s⟨Δh, Δz⟩.

    The size is the one that shrinks it most, divided by ``safety``. Where the players only circle each other nothing
    shrinks it, and the size is one whose growth stays small over the ``epoch`` steps between refreshes.
    A pull toward w then more than takes that growth back.

    ``ceiling`` has each entry's largest step size, ``inverse`` its inverse, and ``free`` that of the entries under no
    constraint. The state is z, its mean in which step t has the weight t, the gauges, and perhaps the same means of the
    estimates v and of ‖Δh‖².
    """
    z, mean, numbers, *more_means = state
    gauges, caution = Gauges(*numbers.unbind()), Verdict(*verdict.unbind()).caution.to(z.dtype)
    moved, change = z - w, weight * oracle.difference(z, w, drawn)
    distance, length = (inverse * moved * moved).sum(), (inverse * w * w).sum()
    response = (ceiling * change * change).sum()
    tiny = torch.finfo(z.dtype).tiny ** 0.75  # Negligible, yet far enough from underflow to divide by.
    # Within rounding of w, Δh is noise and says nothing. Until it does, ``tiny`` leaves the ceiling in force.
    tells = (distance > rounding * rounding * length).to(z.dtype)
    # Close to w, a Δh far beyond L·Δz comes from a kink, as in ReLU. It cannot grow, and would stall the run.
    is_kink = (distance < _NEAR**2 * length) & (response > _KINK * distance)
    believed = tells * torch.where(is_kink, (_KINK * distance / response.clamp(min=tiny)).sqrt(), 1.0)
    kept = 1 - _FADING * tells
    aligned = kept * gauges.aligned + believed * (change * moved).sum().abs() + safety * tiny
    stretch = kept * gauges.stretch + believed * believed * response + tiny
    spread = kept * gauges.spread + tells * distance + tiny

    shrinking, circling = aligned / (safety * stretch), (spread / stretch / (_CIRCLING * epoch)).sqrt()
    v = change + g.to(z.dtype)
    stride = _STRIDE * ((inverse * z * z).sum() / ((free * v * v).sum() + tiny)).sqrt()
    factor = caution * (shrinking + circling).minimum(stride.clamp(min=1 / gain).clamp(max=1.0))
    growth = (factor * (factor * stretch - 2 * aligned) / spread).clamp(min=0.0)
    z = oracle.project(z - factor * ceiling * v - 2 * growth * moved)

    share, numbers = 2 / (gauges.taken + 2), torch.stack([aligned, stretch, spread, factor, gauges.taken + 1])
    if more_means:
        more_means = [
            old + share * (new - old) for old, new in zip(more_means, (v, change.square().sum()), strict=True)
        ]
    return z, mean + share * (z - mean), numbers, *more_means


def _end_run(oracle: Oracle, state: tuple[Tensor, ...], *, w: Tensor, g: Tensor) -> tuple[Tensor, ...]:
    """The next run starts from this one's mean, or from the snapshot if that is not finite."""
    _, mean, numbers, verdict = state
    gauges, found = Gauges(*numbers.unbind()), Verdict(*verdict.unbind())
    failed = ~(mean.sum() + gauges.aligned + gauges.stretch + gauges.spread).isfinite()
    z = torch.where(failed, w, mean)
    numbers = torch.stack(gauges._replace(taken=torch.zeros_like(gauges.taken)))
    return z, z, *_back_off(numbers, found, failed, failed, g)


def _refresh(oracle: Oracle, state: tuple[Tensor, ...], *, rows: Any) -> tuple[Tensor, ...]:
    """Make z the snapshot, given the ``total`` of the operators there, unless the old one is far better."""
    _, z, numbers, verdict, w, g, total = state
    found, fresh = Verdict(*verdict.unbind()), total / rows
    before, now = gradient_mapping(oracle, w, g), gradient_mapping(oracle, z, fresh)
    has_moved = torch.dist(z, w) > 100 * torch.finfo(z.dtype).eps * torch.linalg.vector_norm(w)
    is_due_to_steps = has_moved & (found.was_moved == 0)
    # The loss has changed, if shorter steps fared alike.
    has_changed = (found.refused / 2 < now) & (now < 2 * found.refused)
    undone = ~now.isfinite() | ((now > _FAR_WORSE * before) & is_due_to_steps & ~has_changed)
    # Rare steep rows hide from the steps' own differences, and show here: z has passed its goal.
    overshot = (now > _WORSE * before) & is_due_to_steps & ((fresh * (z - w)).sum() > 0)
    caution = found.caution * torch.where(overshot, (before / now).clamp(1 / _FAR_WORSE, 0.5), 1.5)
    found = found._replace(
        caution=torch.where(undone, found.caution, caution.clamp(_LEAST_CAUTION, 1.0)),
        measured=torch.where(undone, before, now),
        refused=torch.where(undone, now, torch.nan),
        was_moved=torch.zeros_like(now),
    )
    z, kept = torch.where(undone, w, z), torch.where(undone, g, fresh)
    return z, z, *_back_off(numbers, found, undone, ~now.isfinite(), g), z, kept, torch.zeros_like(total)


def _back_off(
    numbers: Tensor, found: Verdict, undone: Tensor, not_finite: Tensor, g: Tensor
) -> tuple[Tensor, Tensor]:
    is_lost = not_finite & ((found.caution <= _LEAST_CAUTION) | ~g.sum().isfinite())
    found = found._replace(
        caution=torch.where(undone, (found.caution / 4).clamp(min=_LEAST_CAUTION), found.caution),
        backoffs=found.backoffs + undone,
        is_lost=torch.where(is_lost, 1.0, found.is_lost),
    )
    return torch.where(undone, 0.0, numbers), torch.stack(found)


def gradient_mapping(oracle: Any, z: Tensor, h: Tensor) -> Tensor:
    """‖z − Π(z − τh)‖ / τ, in h's precision wherever no constraint acts."""
    free = z - _TAU * h.to(z.dtype)
    return torch.linalg.vector_norm(h - (oracle.project(free) - free) / _TAU)


_RUN = ("iterate", "z", "gauges")
_INPUTS = same_names("w", "g", "ceiling", "inverse", "free", "verdict", "rounding", "safety", "gain")
STEP = Move(_step, _RUN, _INPUTS, ("epoch",))
ESTIMATING_STEP = Move(_step, (*_RUN, "operator", "variance"), _INPUTS, ("epoch",))
END_RUN = Move(_end_run, (*_RUN, "verdict"), same_names("w", "g"))
REFRESH = Move(_refresh, (*_RUN, "verdict", "w", "g", "total"), given=("rows",))
