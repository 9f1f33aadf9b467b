"""ContinualNewton's work on all rows: a snapshot's one step, and damped Newton steps where that is not enough."""

import math

import torch
from torch import Tensor

from torch_cminimax._errors import DivergenceError
from torch_cminimax.optim._core import Stage
from torch_cminimax.optim._newton.model import LocalModel
from torch_cminimax.optim._newton.row_step import Curved
from torch_cminimax.optim._newton.search import search

_SMALL_CORRECTION = 0.05
"""A snapshot needs no Jacobian if its step's squared length is at most this share of the rows' steps' since."""
_CLOSE = 1e-2
"""In a stage with new rows, the last step is the first that is at most this share of the way from the snapshot."""
_QUICK = 0.25
"""A Jacobian serves as long as each step is at most this share of the one before."""
_MOST_STEPS = 100
_PATIENCE = 20
_PATIENCE_IN_A_GAME = 5
"""So many steps running may fail to be the shortest yet. A lone player's steps lower the loss all the same."""
_FLATTENED = 0.1
_MOST_GAIN = 4
_ROUNDINGS = 100


def correct(stage: Stage, state: Curved, travelled: float) -> bool:
    """Take a snapshot with the curvature at hand. False, and nothing changes, if that has misled the rows' steps."""
    z = state.z
    total = len(stage.rows) * stage.full_operator(z)
    step = state.inverse @ total
    is_small = 0 <= float(step @ total) <= _SMALL_CORRECTION * travelled + float(state.noise)
    if is_small:
        _note_snapshot(stage, state, (z - step).to(z.dtype))
    return is_small


def solve(stage: Stage, state: Curved) -> None:
    """Go to the saddle point of the stage's rows: to within rounding, if none is new."""
    z = stage.project(state.z)
    start = state.w if state.exists else z
    unit = _length_of_the_whole_loss(stage, z)
    eps = torch.finfo(stage.space.dtype).eps
    patience = _PATIENCE_IN_A_GAME if stage.space.is_game else _PATIENCE
    loss, operator, model = linearize(stage, z, state.force)
    length = shortest = math.inf
    idle = 0
    for _ in range(_MOST_STEPS):
        step = model.step(z, operator)
        if model.length(step) > _QUICK * length:
            loss, operator, model = linearize(stage, z, model.force)
            step = model.step(z, operator)
        length = model.length(step)
        idle = 0 if length < 0.9 * shortest else idle + 1
        shortest = min(length, shortest)
        size = max(model.length(z), unit)
        state.is_flat = max(model.length(z), math.sqrt(abs(loss))) < _FLATTENED * unit
        rounding = size * eps ** (1 / 2 if idle else 2 / 3)
        if length <= max(rounding, _CLOSE * model.length(z - start) if stage.new else 0.0):
            if not state.is_flat:  # Without curvature, even the shortest step may go anywhere.
                z = stage.project((z + step).to(z.dtype))
            length = 0.0
        if not length or idle > patience:
            break
        # Where curvature has all but vanished, a step promises to gain far more than the whole loss.
        share = min(1.0, _MOST_GAIN * max(abs(loss), eps * size**2) / length**2)
        z, operator = _search(stage, z, step, operator, share)
    state.remaining = length / (size or 1.0)
    keep_curvature(stage, state, z, model)


def linearize(stage: Stage, z: Tensor, force: Tensor | None) -> tuple[float, Tensor, LocalModel]:
    loss, operator, jacobian = stage.linearization(z)
    if not (operator.isfinite().all() and jacobian.isfinite().all()):
        raise DivergenceError(
            f"Stage {stage.number} met a gradient or a curvature that is not finite, and was undone; its rows are "
            "kept. Check that the loss is finite and smooth on every single row, as a norm at zero is not, or use "
            "AutoSaddle."
        )
    return float(loss), operator, LocalModel(stage.space, jacobian, force)


def keep_curvature(stage: Stage, state: Curved, z: Tensor, model: LocalModel) -> None:
    stage.counts["refreshes"] += 1
    state.inverse = model.inverse(z) / len(stage.rows)
    state.force = model.force
    rounding = _ROUNDINGS * torch.finfo(stage.space.model_dtype).eps * model.length(z)
    state.noise = torch.full_like(model.force[0], rounding**2)
    state.solved_at = stage.changes
    _note_snapshot(stage, state, z)


def _length_of_the_whole_loss(stage: Stage, z: Tensor) -> float:
    """By the loss at zero. When classes are separated, neither loss nor curvature is left at z to compare with."""
    try:
        loss = abs(stage.objective.full_loss(stage.project(torch.zeros_like(z))))
    except (RuntimeError, ValueError):  # As for a scale of zero.
        return 0.0
    return math.sqrt(loss) if loss < math.inf else 0.0


def _note_snapshot(stage: Stage, state: Curved, z: Tensor) -> None:
    state.z = state.w = z
    state.books = state.noise.new_zeros(2)
    state.snapshot_at = stage.changes


def _search(stage: Stage, z: Tensor, step: Tensor, operator: Tensor, first: float) -> tuple[Tensor, Tensor]:
    def placed(point: Tensor) -> Tensor:
        return stage.project(point.to(z.dtype))

    def operator_at(point: Tensor) -> Tensor:
        return stage.operator(placed(point), stage.rows)

    most = math.inf if stage.space.is_free and not stage.space.is_game else 1.0
    share, there = search(operator_at, z, step, operator, first, most)
    if share == math.inf:
        raise DivergenceError(
            f"The loss falls without end on the rows of stage {stage.number}, which was undone; its rows are "
            "kept. Add a penalty or a constraint, check each group's maximize, or observe more rows first."
        )
    return placed(z + share * step), there
