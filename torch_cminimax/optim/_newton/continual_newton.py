"""ContinualNewton: a rare snapshot of the gradient and its Jacobian, and a Newton step for each row."""

import math
from typing import Unpack

import torch
from torch import Tensor

from torch_cminimax._engine.space import Space
from torch_cminimax.optim._base import ContinualOptimizer, progress_of
from torch_cminimax.optim._core import LossFn, ParamsT, Stage
from torch_cminimax.optim._core.options import MachineOptions
from torch_cminimax.optim._newton.damped import linearize
from torch_cminimax.optim._newton.row_step import Curved, row_step
from torch_cminimax.optim._newton.snapshots import correct, keep_curvature, solve

MOST_PARAMETERS = 1000

_SNAPSHOT_SHARE = 1 / 12
_JACOBIAN_SHARE = 1 / 2
_SURPRISE_SHARE = 1 / 128
"""Shares of the rows held that come or leave: before a snapshot, before a Jacobian, and before one is taken early."""
_LARGE_STAGE_SHARE = 1 / 32
_FEWEST_IN_A_LARGE_STAGE = 32
_FEWEST_PER_LOOK = 24
_ROWS_PER_LOOK = 64


class ContinualNewton(ContinualOptimizer):
    """Tracks the saddle point of a smooth loss by its curvature, so that units and correlations do not matter.

    It has nothing to tune, and takes at most 1,000 parameters. It keeps P, the inverse of the sum of the rows'
    Jacobians at a snapshot. A new row u moves the point to where that row and all others are in balance::

        z = Π(z − t·P·h_u(z))

    and P then takes in the curvature that the row showed along this step. A row that leaves takes both back.
    When a twelfth of the rows have come or left, all are read, for one step that corrects what has built up. When
    half have, or when that step would be long, damped Newton steps on all rows go to the saddle point and renew P.
    Under constraints every snapshot takes those. A stage with no new rows takes them until only rounding is left.

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed. Autograd gives the Jacobians, and in ``ifo`` a row's counts as one
    call for each parameter. Negative curvature is mirrored. Steps that do not converge give a ``ToleranceWarning``.

    Args:
        params: Parameters, or groups of them. A group may set ``maximize``, and a ``constraint`` whose projection
            torch can differentiate. Of ours, that is all but ``NuclearBall``.
        loss_fn: Gives the mean loss over the rows of a batch. torch must be able to differentiate it twice.
        window: With a number, the loss is the mean over only so many latest rows.
        memory: With a ``Reservoir``, it is the mean over a sample of all rows seen.
        engine: "native", "compile", "eager", or "auto" for the fastest that can run the loss.
        seed: Seeds a reservoir and a random loss. By default it comes from torch's global generator.
        history: Where rows are kept: ``InMemory()`` (the default), ``OnDisk(...)`` or ``FromDataset(...)``.
        sharded: Whether to split the rows among the ranks when ``torch.distributed`` is running.

    Example:
        >>> import torch, torch_cminimax as cm
        >>> w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = cm.ContinualNewton([w], lambda rows: (rows[0] @ w - rows[1]).square().mean(), engine="eager")
        >>> years = torch.tensor([[2020.0, 1.0], [2021.0, 1.0], [2023.0, 1.0]]).double()
        >>> optimizer.observe((years, 3 * years[:, 0] - 6000))
        >>> optimizer.step()
        >>> w.detach().round().tolist()
        [3.0, -6000.0]
    """

    short_name = "newton"
    state_type = Curved

    def __init__(self, params: ParamsT, loss_fn: LossFn, **options: Unpack[MachineOptions]) -> None:
        if given := options.keys() & {"lr", "inner_steps", "lr_schedule", "batch_size", "budget", "tol"}:
            raise TypeError(f"ContinualNewton has nothing to tune, and takes no {min(given)}. Leave it out.")
        super().__init__(params, loss_fn, **options)
        _require_suitable(Space(self.param_groups))

    @property
    def jacobians(self) -> int:
        """How many mean Jacobians have been computed."""
        return progress_of(self).counts["jacobians"]

    @property
    def is_behind(self) -> bool:
        """Whether a row since the last snapshot was too unlike the others for one step. ``step()`` catches up."""
        books = progress_of(self).memory.get("books")
        return books is not None and bool(books.tolist()[1])

    def prepare_state(self, stage: Stage, state: Curved) -> None:
        space = stage.space
        _require_suitable(space)
        state.for_coming = row_step(1, space.is_game)
        state.for_leaving = row_step(-1, space.is_game)
        if not state.exists or state.output is None or not torch.equal(state.z, state.output):
            state.due = 0
            del state.solved_at

    def update_state(self, stage: Stage, state: Curved) -> None:
        is_due = stage.changes >= state.due
        if not stage.new or (is_due and _needs_jacobian(stage, state)):
            solve(stage, state)
        else:
            stage.visit(state.for_coming, state, stage.new)
            if stage.left:
                stage.visit(state.for_leaving, state, stage.left)
            if not is_due:
                return
            _look_at_books(stage, state)
        state.due = stage.changes + _quiet_rows(stage, state)

    def settle_state(self, stage: Stage, state: Curved) -> None:
        state.output = stage.space.rounded(state.z)

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        state = Curved(stage.memory)
        loss, _, model = linearize(stage, stage.rows, z, state.force)
        keep_curvature(stage, state, z, model, loss)

    def drop_rows(self, stage: Stage) -> None:
        Curved(stage.memory).clear()


def _needs_jacobian(stage: Stage, state: Curved) -> bool:
    """Under constraints every snapshot does, as others may have come to bind."""
    if not state.exists or stage.changes - state.solved_at >= _JACOBIAN_SHARE * len(stage.old):
        return True
    if len(stage.new) >= max(_SNAPSHOT_SHARE * len(stage.rows), _ROWS_PER_LOOK):
        return True
    return not stage.space.is_free and _needs_snapshot(stage, state)


def _needs_snapshot(stage: Stage, state: Curved) -> bool:
    held = len(stage.rows)
    is_large_stage = len(stage.new) >= max(_LARGE_STAGE_SHARE * held, _FEWEST_IN_A_LARGE_STAGE)
    return is_large_stage or stage.changes - state.snapshot_at >= _SNAPSHOT_SHARE * held


def _quiet_rows(stage: Stage, state: Curved) -> int:
    """How many may come or leave before the books are read, which stops a native call."""
    held = len(stage.rows)
    to_snapshot = state.snapshot_at + _SNAPSHOT_SHARE * held - stage.changes
    fewest = min(_FEWEST_PER_LOOK, _JACOBIAN_SHARE * held, stage.space.size / 4)
    return 1 if state.is_flat else math.ceil(min(max(to_snapshot, fewest), _ROWS_PER_LOOK))


def _look_at_books(stage: Stage, state: Curved) -> None:
    travelled, surprises = state.books.tolist()
    is_behind = surprises and stage.changes - state.solved_at >= _SURPRISE_SHARE * len(stage.rows)
    if is_behind or (_needs_snapshot(stage, state) and not correct(stage, state, travelled)):
        solve(stage, state)


def _require_suitable(space: Space) -> None:
    if space.size > MOST_PARAMETERS:
        raise ValueError(
            f"ContinualNewton takes at most {MOST_PARAMETERS:,} parameters, and got {space.size:,}: a row's work "
            "grows with their square. Use AutoSaddle, or ReplayAdam for a network."
        )
    if any(not group.options["auto_lr"] or group.options["lr"] != 1 for group in space.groups):
        raise ValueError("ContinualNewton has no step size. Give its groups no lr, and it no scheduler.")
