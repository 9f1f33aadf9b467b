"""Damped Newton steps to the saddle point of some rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cminimax._errors import DivergenceError
from torch_cminimax._history import RowNumbers
from torch_cminimax.optim._core import Stage
from torch_cminimax.optim._newton.model import LocalModel
from torch_cminimax.optim._newton.search import search

_CLOSE = 1e-2
_QUICK = 0.5
"""A Jacobian serves as long as each step is at most this share of the one before."""
_MOST_STEPS = 100
_PATIENCE = 20
_PATIENCE_IN_A_GAME = 5
"""So many steps running may fail to be the shortest yet. A lone player's steps lower the loss all the same."""
_FLAT = 0.1
_NEGLIGIBLE = 1e-8
_MOST_GAIN = 4
_ROUNDINGS = 20
_ROWS_FOR_A_UNIT = 1024


class Solution(NamedTuple):
    z: Tensor
    model: LocalModel
    loss: float
    remaining: float
    """The length of the step at which it gave up, as a share of the way from zero."""
    is_flat: bool
    """Whether the loss and its curvature have all but vanished, as when classes are separated."""


def newton_steps(
    stage: Stage, rows: RowNumbers, z: Tensor, force: Tensor | None, start: Tensor | None
) -> Solution:
    """Until only rounding is left, or else until a step is a small share of the way from ``start``."""
    unit = _length_of_the_whole_loss(stage, z)
    eps = torch.finfo(stage.space.dtype).eps
    patience = _PATIENCE_IN_A_GAME if stage.space.is_game else _PATIENCE
    loss, operator, model = linearize(stage, rows, z, force)
    length = shortest = math.inf
    idle = 0
    is_outdated = False
    for _ in range(_MOST_STEPS):
        step = model.step(z, operator)
        if is_outdated or model.length(step) > _QUICK * length:
            loss, operator, model = linearize(stage, rows, z, model.force)
            step = model.step(z, operator)
        length = model.length(step)
        reach = model.length(z)
        scatter = math.sqrt(abs(loss))
        is_flat = max(reach, scatter) < _FLAT * unit
        idle = 0 if length < 0.9 * shortest else idle + 1
        # Steps that have stopped shrinking are more readily taken for rounding.
        rounding = reach * eps ** (1 / 2 if idle else 2 / 3) + scatter * eps * _ROUNDINGS * (1 + idle)
        negligible = is_flat * unit * (math.sqrt(eps) if idle else _NEGLIGIBLE)
        way = 0.0 if start is None else min(model.length(z - start), unit if is_flat else scatter)
        if length <= max(rounding, negligible, _CLOSE * way):
            # Without curvature, even the shortest step may go anywhere.
            return Solution(z if is_flat else _placed(stage, z + step), model, loss, 0.0, is_flat)
        size = max(reach, scatter, unit * is_flat)
        if length <= shortest or not stage.space.is_game:
            best = Solution(z, model, loss, length / max(size, length), is_flat)
        if idle > patience:
            break
        shortest = min(length, shortest)
        # Nor can a step gain many times the whole loss, as it then promises to.
        first = min(1.0, _MOST_GAIN * max(abs(loss), eps * (size or length) ** 2) / length**2)
        # Against a constraint the operator stays large, and so the rounding of z shows in the slope too.
        slack = 0.0 if is_flat else _ROUNDINGS * eps * (size / length) ** (1 if stage.space.is_free else 2)
        share, operator = _search(stage, rows, z, step, operator, first, slack)
        z = _placed(stage, z + share * step)
        # Down an exponential, the old curvature makes every later step look short.
        is_outdated = share > 1 and 2 * length > scatter
    return best


def linearize(
    stage: Stage, rows: RowNumbers, z: Tensor, force: Tensor | None
) -> tuple[float, Tensor, LocalModel]:
    loss, operator, jacobian = stage.linearization(z, rows)
    if not (operator.isfinite().all() and jacobian.isfinite().all()):
        raise DivergenceError(
            f"Stage {stage.number} met a gradient or a curvature that is not finite, and was undone; its rows are "
            "kept. Check that the loss is finite and smooth on every single row, as a norm at zero is not, or use "
            "AutoSaddle."
        )
    return float(loss), operator, LocalModel(stage.space, jacobian, force)


def _length_of_the_whole_loss(stage: Stage, z: Tensor) -> float:
    """By the loss at zero, since a flat one has nothing left to compare a step with."""
    try:
        loss = abs(
            stage.objective.full_loss(stage.project(torch.zeros_like(z)), stage.rows[:_ROWS_FOR_A_UNIT])
        )
    except (RuntimeError, ValueError):  # As for a scale of zero.
        return 0.0
    return math.sqrt(min(loss, 1.0)) if loss < math.inf else 0.0  # A likelihood may have a pole there.


def _search(
    stage: Stage, rows: RowNumbers, z: Tensor, step: Tensor, operator: Tensor, first: float, slack: float
) -> tuple[float, Tensor]:
    def operator_at(point: Tensor) -> Tensor:
        return stage.operator(_placed(stage, point), rows)

    most = math.inf if stage.space.is_free and not stage.space.is_game else 1.0
    share, there = search(operator_at, z, step, operator, first, most, slack)
    if share == math.inf:
        raise DivergenceError(
            f"The loss falls without end on the rows of stage {stage.number}, which was undone; its rows are "
            "kept. Add a penalty or a constraint, check each group's maximize, or observe more rows first."
        )
    return share, there


def _placed(stage: Stage, point: Tensor) -> Tensor:
    return stage.project(point.to(stage.space.dtype))
