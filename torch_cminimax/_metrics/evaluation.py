"""The loss and the operator over all rows, by plain autograd whatever the engine."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.checks.vetting import vet
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import FullPrecision, Objective
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import objective_of, survey_of


@contextmanager
def measuring(optimizer: ContinualOptimizer, recounts: bool = True) -> Iterator[tuple[Objective, Tensor]]:
    """The optimizer's objective and current point, with gradients on. Unless it ``recounts``, statistics may lag."""
    if not isinstance(optimizer, ContinualOptimizer):
        raise TypeError(f"The metrics take a torch_cminimax optimizer, got {type(optimizer).__name__}.")
    objective = objective_of(optimizer)
    survey = survey_of(optimizer)
    with FullPrecision(objective.space.device), survey.watching(), ExitStack() as afterwards:
        z = objective.space.read()
        vet(objective, z)
        # Waiting rows count while they are measured, and the next stage finds everything as it was.
        if recounts:
            survey.count(objective, afterwards.callback)
        yield objective, z


def full_operator(objective: Objective, z: Tensor) -> Tensor:
    history = objective.history
    total = EagerEngine(objective).total(z, range(len(history)), seed=0)
    return history.ranks.sum(total) / len(history)


def full_loss(objective: Objective, z: Tensor) -> float:
    history = objective.history
    total = torch.zeros((), dtype=objective.space.wide_dtype, device=z.device)
    with objective.borrowed(), randomness.seeded(0, z.device):
        objective.move_to(z)
        for rows, fields in objective.chunks(history.held(range(len(history)))):
            total += rows * objective.loss(fields).detach().reshape(()).to(total)
    return float(history.ranks.sum(total)) / len(history)


def mean_loss(optimizer: ContinualOptimizer) -> float:
    """The loss over all rows seen, at the current parameters."""
    with measuring(optimizer) as (objective, z):
        return full_loss(objective, z)
