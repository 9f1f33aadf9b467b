"""AutoSaddle's inner loop: SVRG steps that size themselves by what their own differences show."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Oracle, PerGroup, PerStep
from torch_cminimax.optim._large_rows import draw_by_size
from torch_cminimax.optim._smoothness import steep_rows
from torch_cminimax.optim._stage import Stage

_FADING = 0.005
"""The share of the moments that a step forgets, so that they span some hundreds of rows."""
_NEAR = 0.01
"""The share of the snapshot's length within which a point is close to it."""

State = tuple[Tensor, Tensor, Tensor, Tensor]
"""z, its running mean, that of the estimates v, and the numbers: three moments, the noise and the factor."""


class Outcome(NamedTuple):
    """The means of a run of steps, in which step t has the weight t."""

    z: Tensor
    operator: Tensor
    noise: float
    """The length to expect of the error in ``operator``."""
    factor: float
    """The last step size, as a share of its ceiling."""
    moments: list[float]


def take_steps(stage: Stage, z: Tensor, steps: int, batch_size: int, ceilings: list[float]) -> Outcome:
    """Go on from ``z``, with the snapshot and the moments in ``stage.memory``."""
    memory = stage.memory
    drawn, weight = draw_by_size(stage, steps, batch_size, steep_rows(stage))
    _, mean, operator, numbers = stage.repeat(
        _adaptive_step,
        (z, z, torch.zeros_like(z), z.new_tensor([*memory.get("moments", [0.0] * 3), 0.0, 1.0])),
        steps,
        w=memory["snapshot"],
        g=memory["mean"],
        drawn=drawn,
        weight=weight,
        share=PerStep(2 / torch.arange(2, steps + 2, dtype=z.dtype, device="cpu")),
        ceiling=PerGroup(ceilings),
        inverse=PerGroup([1 / ceiling if ceiling else 0.0 for ceiling in ceilings]),
        caution=memory["caution"],
        epoch=float(max(steps, len(stage.rows) / (2 * batch_size))),
        rounding=4 * torch.finfo(stage.space.model_dtype).eps,
    )
    *moments, variance, factor = numbers.tolist()
    # The squares of the steps' shares of the mean sum to about 4 / 3T.
    return Outcome(mean, operator, (4 * variance / (3 * steps)) ** 0.5, factor, moments)


def _adaptive_step(
    oracle: Oracle,
    state: State,
    *,
    w: Tensor,
    g: Tensor,
    drawn: Tensor,
    weight: Tensor,
    share: Tensor,
    ceiling: Tensor,
    inverse: Tensor,
    caution: float,
    epoch: float,
    rounding: float,
) -> State:
    """With Δz = z − w and Δh = h_u(z) − h_u(w), a step of size s changes ‖Δz‖² by s²‖Δh‖² − 2s⟨Δh, Δz⟩.

    The size is a quarter of the one that shrinks it most. Where the players only circle each other nothing
    shrinks it, and the size is one whose growth stays small over the ``epoch`` steps between refreshes.
    A pull toward w then more than takes that growth back.
    """
    z, mean, operator, numbers = state
    moved, change = z - w, weight * oracle.difference(z, w, drawn)
    distance, length = (inverse * moved * moved).sum(), (inverse * w * w).sum()
    response, tiny = (ceiling * change * change).sum(), torch.finfo(z.dtype).tiny ** 0.75
    # Within rounding of w, Δh is noise and says nothing. Until it does, ``tiny`` leaves the ceiling in force.
    tells = (distance > rounding * rounding * length).to(z.dtype)
    # Close to w, a Δh far beyond L·Δz comes from a kink, as in ReLU. It cannot grow, and would stall the run.
    is_kink = (distance < _NEAR**2 * length) & (response > 16 * distance)
    believed = tells * torch.where(is_kink, (16 * distance / response.clamp(min=tiny)).sqrt(), 1.0)
    kept = 1 - _FADING * tells
    aligned = kept * numbers[0] + believed * (change * moved).sum().abs() + 4 * tiny
    stretch = kept * numbers[1] + believed * believed * response + tiny
    spread = kept * numbers[2] + tells * distance + tiny

    factor = caution * (aligned / (4 * stretch) + (spread / stretch / (4 * epoch)).sqrt()).clamp(max=1.0)
    growth = (factor * (factor * stretch - 2 * aligned) / spread).clamp(min=0.0)
    v = change + g
    z = oracle.project(z - factor * ceiling * v - 2 * growth * moved)

    variance = numbers[3] + share * (change.square().sum() - numbers[3])
    numbers = torch.stack([aligned, stretch, spread, variance, factor])
    return z, mean + share * (z - mean), operator + share * (v - operator), numbers
