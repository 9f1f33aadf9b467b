"""AutoSaddle's state and steps: SVRG steps that size themselves by what their own differences show, and refreshes."""

import math
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Step
from torch_cminimax.optim._core import Oracle, unsaved
from torch_cminimax.optim._core.snapshot import Snapshot
from torch_cminimax.optim._curvature.basis import Basis

_FADING = 0.005  # The share of the moments that a step forgets.
_STRIDE = 0.02  # A step longer than a single row would allow moves z by at most this share of its length.
_NEAR = 0.01  # The share of the snapshot's length within which a point is close to it.
_KINK = 16  # A response of over so many times the distance is a slope of over 4L, which no smooth row has.
_CIRCLING = 4  # Circling may grow ‖Δz‖² by the inverse of this between refreshes.
_WORSE = 1.1
_FAR_WORSE = 10.0
"""Growths of the gradient mapping between refreshes, from which steps are shortened, and undone."""
_LEAST_CAUTION = 1e-6
_TAU = 0.1
FEWEST_STEPS = 16
_MOST_GAIN = 64.0
_ROUNDING = 4  # Two points within so many units of rounding count as one.


class Gauges(NamedTuple):
    """What the steps keep count of. The first three are fading sums, in the lengths that the ceilings set."""

    aligned: Any = 0.0  # Of |⟨Δh, Δz⟩|.
    stretch: Any = 0.0  # Of ‖Δh‖².
    spread: Any = 0.0  # Of ‖Δz‖².
    factor: Any = 1.0  # The last step size, as a share of its ceiling.
    taken: Any = 0.0  # The steps of this run so far.


class Safeguard(NamedTuple):
    """What the refreshes have found, by which steps that make matters worse are shortened or undone."""

    caution: Any  # Multiplies the step size. It falls when the steps made matters worse.
    measured: Any  # The gradient mapping at the snapshot.
    refused: Any  # Its value where the last refresh undid the steps, or NaN.
    was_moved: Any  # 1 if the user has changed the parameters since the last refresh.
    backoffs: Any = 0.0  # How often steps were undone.
    is_lost: Any = 0.0  # 1 if they went non-finite, and shorter ones cannot help.


class Moments(NamedTuple):
    aligned: float = 0.0
    stretch: float = 0.0
    spread: float = 0.0


class Adaptive(Snapshot):
    limit: int | None = None  # The account's.
    saved: int = 0
    moments: Moments = Moments()  # With the next four, the ``Gauges`` and the ``Safeguard`` between stages.
    caution: float = 1.0
    measured: float | None = None
    refused: float = math.nan
    was_moved: bool = False
    measured_stage: int | None = None  # When the last refresh was.
    estimated: float | None = None  # The gradient mapping as the last steps suggest it.
    output: Tensor | None = None  # What the last stage left in the parameters.
    first_run: float = FEWEST_STEPS  # Under ``tol``, the steps that a stage tries first,
    missed_rows: int = 0  # the rows since it was last met,
    warned_of: float | None = None  # and its value at the last warning.
    columns: Tensor | None = None  # What a ``Basis`` is made of, if a linear model's columns are unlike.

    total: Tensor = unsaved()  # Of the operators at z during a refresh, and zero otherwise.
    gauges: Tensor = unsaved()
    safeguard: Tensor = unsaved()
    average: Tensor = unsaved()  # Of a run's iterates, in which step t has the weight t.
    operator: Tensor = unsaved()  # Under ``tol``, the same mean of the estimates v,
    variance: Tensor = unsaved()  # and of ‖Δh‖².
    ceiling: Any = unsaved()  # Each group's largest step size.
    inverse: Any = unsaved()  # Its inverse.
    free: Any = unsaved()  # The ceiling of a group under no constraint, and zero for the others.
    descent: Any = unsaved()


def gain_of(batch_size: int) -> float:
    """How many times longer than a single row's the steps may get. They find out by themselves how long they can."""
    return min(batch_size**1.5, _MOST_GAIN)


@cache  # Engines know a step by its identity.
def adaptive_step(batch_size: int, dtype: torch.dtype, estimates: bool, outputs: int = 0) -> Step:
    """``outputs`` is 0 unless the state has ``columns``."""
    # A quarter of the best step for one row, and half for a batch with little noise.
    safety = 2 + 2 / batch_size
    constants = {
        "safety": safety,
        "gain": gain_of(batch_size),
        "rounding": _ROUNDING * torch.finfo(dtype).eps,
    }

    def step(oracle: Oracle, state: Adaptive, *, drawn: Tensor, weight: Tensor, epoch: float) -> None:
        change = weight * oracle.difference(state.z, state.w, drawn)
        v = change + state.g.to(change.dtype)
        share = 2 / (Gauges(*state.gauges.unbind()).taken + 2)
        basis = Basis()
        if outputs:
            drift = epoch * state.ceiling * state.g.to(v.dtype)
            basis = Basis.of(state.columns, outputs).near(state.columns, state.w, drift)
        _move(oracle, state, basis, basis.operator(change), basis.operator(v), epoch, **constants)
        state.average = state.average + share * (state.z - state.average)
        if estimates:
            state.operator = state.operator + share * (v - state.operator)
            state.variance = state.variance + share * (change.square().sum() - state.variance)

    return step


def _move(
    oracle: Oracle,
    state: Adaptive,
    basis: Basis,
    change: Tensor,
    v: Tensor,
    epoch: float,
    safety: float,
    gain: float,
    rounding: float,
) -> None:
    """With Δz = z − w and the ``change`` Δh = h_u(z) − h_u(w), a step of size s changes ‖Δz‖² by s²‖Δh‖² − 2s⟨Δh, Δz⟩.

    The size is the one that shrinks it most, divided by ``safety``. Where the players only circle each other nothing
    shrinks it, and the size is one whose growth stays small over the ``epoch`` steps between refreshes.
    A pull toward w then more than takes that growth back.
    """
    z = basis.own(state.z)
    w = basis.own(state.w)
    ceiling = state.ceiling
    inverse = state.inverse
    gauges = Gauges(*state.gauges.unbind())
    caution = Safeguard(*state.safeguard.unbind()).caution.to(z.dtype)
    moved = z - w
    distance = (inverse * moved * moved).sum()
    length = (inverse * w * w).sum()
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

    shrinking = aligned / (safety * stretch)
    circling = (spread / stretch / (_CIRCLING * epoch)).sqrt()
    stride = _STRIDE * ((inverse * z * z).sum() / ((state.free * v * v).sum() + tiny)).sqrt()
    factor = caution * (shrinking + circling).minimum(stride.clamp(min=1 / gain).clamp(max=1.0))
    growth = (factor * (factor * stretch - 2 * aligned) / spread).clamp(min=0.0)
    state.z = oracle.project(basis.given(z - factor * ceiling * v - 2 * growth * moved))
    state.gauges = torch.stack([aligned, stretch, spread, factor, gauges.taken + 1])


def end_run(oracle: Oracle, state: Adaptive) -> None:
    """The next run starts from this one's mean, or from the snapshot if that is not finite."""
    gauges = Gauges(*state.gauges.unbind())
    failed = ~(state.average.sum() + gauges.aligned + gauges.stretch + gauges.spread).isfinite()
    state.z = state.average = torch.where(failed, state.w, state.average)
    state.gauges = torch.stack(gauges._replace(taken=torch.zeros_like(gauges.taken)))
    _back_off(state, Safeguard(*state.safeguard.unbind()), failed, failed)


def add_at_point(oracle: Oracle, state: Adaptive, *, rows: Tensor, count: int) -> None:
    state.total = state.total + count * oracle(state.z, rows)


def refresh(oracle: Oracle, state: Adaptive, *, outputs: int) -> None:
    """Make z the snapshot, given the ``total`` of all rows' operators there, unless the old one is far better."""
    z = state.z
    w = state.w
    g = state.g
    guard = Safeguard(*state.safeguard.unbind())
    fresh = state.total / state.counted
    basis = Basis.of(state.columns, outputs) if outputs else Basis()
    before = gradient_mapping(oracle, w, basis.operator(g))
    now = gradient_mapping(oracle, z, basis.operator(fresh))
    has_moved = torch.dist(z, w) > 100 * torch.finfo(z.dtype).eps * torch.linalg.vector_norm(w)
    is_due_to_steps = has_moved & (guard.was_moved == 0)
    # The loss has changed, if shorter steps fared alike.
    has_changed = (guard.refused / 2 < now) & (now < 2 * guard.refused)
    undone = ~now.isfinite() | ((now > _FAR_WORSE * before) & is_due_to_steps & ~has_changed)
    # Rare steep rows hide from the steps' own differences, and show here: z has passed its goal.
    overshot = (now > _WORSE * before) & is_due_to_steps & ((fresh * (z - w)).sum() > 0)
    caution = guard.caution * torch.where(overshot, (before / now).clamp(1 / _FAR_WORSE, 0.5), 1.5)
    guard = guard._replace(
        caution=torch.where(undone, guard.caution, caution.clamp(_LEAST_CAUTION, 1.0)),
        measured=torch.where(undone, gradient_mapping(oracle, w, g), gradient_mapping(oracle, z, fresh)),
        refused=torch.where(undone, now, torch.nan),
        was_moved=torch.zeros_like(now),
    )
    _back_off(state, guard, undone, ~now.isfinite())
    state.z = state.average = state.w = torch.where(undone, w, z)
    state.g = torch.where(undone, g, fresh)
    state.total = torch.zeros_like(state.total)


def _back_off(state: Adaptive, guard: Safeguard, undone: Tensor, not_finite: Tensor) -> None:
    is_lost = not_finite & ((guard.caution <= _LEAST_CAUTION) | ~state.g.sum().isfinite())
    guard = guard._replace(
        caution=torch.where(undone, (guard.caution / 4).clamp(min=_LEAST_CAUTION), guard.caution),
        backoffs=guard.backoffs + undone,
        is_lost=torch.where(is_lost, 1.0, guard.is_lost),
    )
    state.gauges = torch.where(undone, 0.0, state.gauges)
    state.safeguard = torch.stack(guard)


def gradient_mapping(oracle: Any, z: Tensor, h: Tensor) -> Tensor:
    """‖z − Π(z − τh)‖ / τ, in h's precision wherever no constraint acts."""
    free = z - _TAU * h.to(z.dtype)
    return torch.linalg.vector_norm(h - (oracle.project(free) - free) / _TAU)
