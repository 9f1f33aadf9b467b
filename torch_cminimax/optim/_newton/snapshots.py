"""ContinualNewton's work on all rows: one step with the curvature at hand, or as many as it takes with a new one."""

import torch
from torch import Tensor

from torch_cminimax._errors import ToleranceWarning, warn
from torch_cminimax._tensors import uploaded
from torch_cminimax.optim._core import Stage
from torch_cminimax.optim._newton.damped import newton_steps
from torch_cminimax.optim._newton.model import LocalModel
from torch_cminimax.optim._newton.row_step import Curved

_SMALL_CORRECTION = 0.05
"""A snapshot needs no Jacobian if its step's squared length is at most this share of the rows' steps' since."""
_SAMPLE_STRIDE = 7
_ROWS_PER_PARAMETER = 20
_ROUNDINGS = 100
_SMALL = 0.03
_FAR = 0.01
"""A last step of this share of the way stands for a ten-thousandth of the loss."""
_MISSES = 8
"""A game on few rows may have no saddle point. So many of its stages that change it may end far off in silence."""


def correct(stage: Stage, state: Curved, travelled: float) -> bool:
    """Take a snapshot with the curvature at hand. False, and nothing changes, if that has misled the rows' steps."""
    z = state.z
    total = len(stage.rows) * stage.full_operator(z)
    step = state.inverse @ total
    is_small = 0 <= float(step @ total) <= _SMALL_CORRECTION * travelled + state.usual.tolist()[0]
    if is_small:
        _note_snapshot(stage, state, (z - step).to(z.dtype))
    return is_small


def solve(stage: Stage, state: Curved) -> None:
    """Go to the saddle point of the stage's rows: to within rounding, if none is new or there is no snapshot."""
    z = _best_start(stage, state)
    sample = stage.rows[::_SAMPLE_STRIDE]
    if not stage.old and stage.space.is_free and len(sample) >= _ROWS_PER_PARAMETER * len(z):
        z = newton_steps(stage, sample, z, None, start=z).z  # The first, long steps need few rows.
    found = newton_steps(stage, stage.rows, z, state.force, state.w if state.exists and stage.new else None)
    state.is_flat = found.is_flat
    keep_curvature(stage, state, found.z, found.model, found.loss)
    before = state.misses
    if stage.new:
        is_unsettled = bool(stage.old) or len(stage.rows) < _ROWS_PER_PARAMETER * len(z)
    else:  # An audit may have moved the saddle point far.
        is_unsettled = any(part.is_audited for part in stage.objective.parts)
    is_excused = stage.space.is_game and is_unsettled
    state.misses = before + (1 if is_excused else _MISSES) if found.remaining > _FAR else 0
    if before < _MISSES <= state.misses:
        warn(
            f"ContinualNewton has not converged at stage {stage.number}: {found.remaining:.0%} of the way may be "
            "left. The run goes on. It needs a smooth loss that is not random, and a saddle point. Add a penalty, "
            "or use AutoSaddle.",
            ToleranceWarning,
        )


def keep_curvature(stage: Stage, state: Curved, z: Tensor, model: LocalModel, loss: float) -> None:
    stage.counts["refreshes"] += 1
    state.inverse = model.inverse(z) / len(stage.rows)
    state.force = model.force
    reach = model.length(z)
    noise = (_ROUNDINGS * torch.finfo(stage.space.model_dtype).eps * reach) ** 2
    usual_loss = max(abs(loss), (_SMALL * reach) ** 2)
    # A usual row's squared step is its loss times twice the parameters for each row.
    state.usual = uploaded([noise, usual_loss * len(z) / 8], model.metric.dtype, z.device)
    curvature = model.metric.diagonal()
    shift = _SMALL * (usual_loss / curvature).sqrt()
    state.probe = torch.stack([shift, len(stage.rows) * curvature * shift])
    state.solved_at = stage.changes
    _note_snapshot(stage, state, z)


def _best_start(stage: Stage, state: Curved) -> Tensor:
    """Rows' steps may have run up an exponential, and weights that separated classes may be far too large by now."""
    points = [state.z]
    if state.exists and not stage.space.is_game:
        points = [state.w, state.z, *(state.w / 8**k for k in range(1, 6) if state.is_flat)]
    points = list(map(stage.project, points))
    return min(points, key=stage.objective.full_loss) if len(points) > 1 else points[0]


def _note_snapshot(stage: Stage, state: Curved, z: Tensor) -> None:
    state.z = state.w = z
    state.books = torch.zeros_like(state.usual)
    state.snapshot_at = stage.changes
