"""Algorithm 4 of the continual minimax paper, which makes a convex-concave game strongly so."""

import torch
from torch import Tensor

from torch_cminimax.optim._core import Memory, Stage
from torch_cminimax.optim._core.groups import regularization
from torch_cminimax.optim._core.snapshot import Snapshot


class _Regularized(Memory):
    center: Tensor | None = None  # z₀, toward which the regularization pulls.
    strength: list[float] | None = None  # That pull in each group, as g holds it.
    iterate: Tensor  # Where the last stage's steps ended, and the next go on.
    output: Tensor  # One step further, which the parameters hold.


def regularize(stage: Stage, state: Snapshot, epsilon: float | None) -> None:
    """Add the regularization for a gap of ``epsilon``, or none, to every row's operator in this stage."""
    memory = _Regularized(stage.memory)
    strength = None if epsilon is None else regularization(stage.space, epsilon)
    if memory.strength != strength:
        del state.w  # Its mean holds another regularization.
        memory.strength = strength
    if strength is None:
        return
    if memory.center is None:
        memory.center = state.z
    stage.pull_toward(memory.center, strength)
    # The parameters hold the last output, and the iterate goes on, unless the user has moved them.
    if memory.exists and torch.equal(state.z, stage.space.rounded(memory.output)):
        state.z = memory.iterate


def regularize_as_before(stage: Stage) -> None:
    memory = _Regularized(stage.memory)
    if memory.strength is not None and memory.center is not None:
        stage.pull_toward(memory.center, memory.strength)


def end_at(stage: Stage, state: Snapshot, output: Tensor) -> None:
    """Leave ``output`` in the parameters, and keep z for the next stage."""
    memory = _Regularized(stage.memory)
    memory.iterate = state.z
    memory.output = state.z = output
