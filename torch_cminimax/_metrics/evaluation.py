"""The loss and the operator over all rows, by plain autograd whatever the engine."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor

from torch_cminimax._engine.checks.vetting import vet
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import FullPrecision, Objective
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import objective_of, survey_of


@contextmanager
def measuring(optimizer: ContinualOptimizer, recounts: bool = True) -> Iterator[tuple[Objective, Tensor]]:
    """The optimizer's objective and current point, with gradients on. Unless it ``recounts``, statistics may lag."""
    if not isinstance(getattr(optimizer, "optimizer", optimizer), ContinualOptimizer):  # It may be wrapped.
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


def full_operator(objective: Objective, z: Tensor, sample: Tensor | None = None) -> Tensor:
    rows = range(len(objective.history)) if sample is None else sample
    total = EagerEngine(objective).total(z, rows, seed=0)
    return objective.history.ranks.sum(total) / len(rows)


def mean_loss(optimizer: ContinualOptimizer) -> float:
    """The loss over all rows seen, at the current parameters."""
    with measuring(optimizer) as (objective, z):
        return objective.full_loss(z)
