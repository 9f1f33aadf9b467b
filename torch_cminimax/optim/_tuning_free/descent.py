"""How AutoSaddle spends its calls in a stage: on runs of steps, and on refreshes."""

import math
from collections.abc import Sequence

import torch

from torch_cminimax._engine.inputs import Step
from torch_cminimax._errors import DivergenceError
from torch_cminimax._tensors import uploaded
from torch_cminimax.optim._core import PerGroup, Stage
from torch_cminimax.optim._core.draws import Favoured
from torch_cminimax.optim._core.groups import step_sizes
from torch_cminimax.optim._core.snapshot import count_rows, join_mean, let_rows_leave
from torch_cminimax.optim._curvature.basis import LINEAR, Basis, describe_columns
from torch_cminimax.optim._curvature.row_sizes import RowSizes
from torch_cminimax.optim._curvature.smoothness import Review, forget_probes, smoothness_by_player
from torch_cminimax.optim._tuning_free.account import Account
from torch_cminimax.optim._tuning_free.adaptive_steps import (
    Adaptive,
    Gauges,
    Moments,
    Safeguard,
    adaptive_step,
    add_at_point,
    end_run,
    gain_of,
    gradient_mapping,
    refresh,
)

_CALLS_TO_START_AFRESH = 5
"""For each old row, when the model has grown or the loss is upset: a snapshot, steps, a refresh and more steps."""


class Descent:
    """It lasts as long as the settings do.

    Attributes:
        ceilings: Each group's largest step size, or none while calls are being saved to find them.
    """

    def __init__(
        self, stage: Stage, state: Adaptive, budget: int, batch_size: int, tol: float | None
    ) -> None:
        space = stage.space
        limit = stage.counts["ifo"] if state.limit is None else state.limit
        self.account = Account(stage.counts, budget, batch_size, limit, state.saved)
        self.tol = tol
        self.ceilings: list[float] = []
        self._batch_size = batch_size
        self._take_basis(stage, state)
        self._review = stage.helper(Review)
        self._favoured: Sequence[Favoured] = ()
        self._has_snapshot = state.exists
        self._has_stepped = False
        self._refreshed_in = 0
        guard = Safeguard(state.caution, math.nan, state.refused, state.was_moved, stage.counts["backoffs"])
        state.safeguard = uploaded(guard, space.wide_dtype, space.device)
        state.gauges = uploaded(Gauges(*state.moments), space.dtype, space.device)
        state.total = torch.zeros_like(state.z, dtype=space.wide_dtype)
        state.average = state.z
        count_rows(stage, state, len(stage.old) + len(stage.left) if state.exists else len(stage.rows))

    def take_in_rows(self, stage: Stage, state: Adaptive) -> None:
        """Earn the stage's calls, review the step sizes if that is due, and make g the mean over the rows held."""
        new = stage.new
        self.account.earn(len(new))
        if not self._has_snapshot:
            self._has_snapshot = True
            self.account.limit += _CALLS_TO_START_AFRESH * len(stage.old)
            state.w = state.z
            state.g = stage.operator(state.w, stage.rows)
            self._find_ceilings(stage, state, owed=0)
        else:
            if not (self.ceilings and self._review.stands(stage)):
                self._find_ceilings(stage, state, owed=len(new) + len(stage.left))
            if stage.left:
                let_rows_leave(stage, state)
            if new:
                stage.sweep(join_mean, state, new)
        if not new and self.ceilings:
            self.account.limit += 2 * (len(stage.rows) + self._batch_size)  # For steps and a refresh.

    def spend(self, stage: Stage, state: Adaptive) -> None:
        """Take all the steps that the budget allows."""
        runs, steps = self.account.runs(stage.rows.stop)
        for _ in range(runs):
            self._run(stage, state, self._step, steps)

    def run_and_measure(self, stage: Stage, state: Adaptive, steps: int) -> tuple[float, bool]:
        """Gives the gradient mapping after so many steps, and whether that is exact."""
        state.operator = torch.zeros_like(state.z)
        state.variance = state.operator.new_zeros(())
        backoffs = _safeguard(stage, state).backoffs
        step = adaptive_step(self._batch_size, stage.space.model_dtype, True, self._outputs)
        if self._run(stage, state, step, steps):
            return _safeguard(stage, state).measured, True
        if _safeguard(stage, state).backoffs > backoffs:
            return math.inf, False
        lag = float(gradient_mapping(stage.space, state.z, state.operator))
        # The squares of the steps' shares of the mean sum to about 4 / 3T.
        return math.hypot(lag, math.sqrt(4 * float(state.variance) / (3 * steps))), False

    def settle(self, stage: Stage, state: Adaptive) -> None:
        """Put what the steps have found into the fields that are saved."""
        guard = _safeguard(stage, state)
        aligned, stretch, spread, factor, _ = state.gauges.tolist()
        state.moments = Moments(aligned, stretch, spread)
        state.caution = guard.caution
        state.output = stage.space.rounded(state.z)
        state.limit = self.account.limit
        state.saved = self.account.saved
        if self._refreshed_in:
            state.measured = guard.measured
            state.measured_stage = self._refreshed_in
            state.was_moved = False
            del state.refused
            if not math.isnan(guard.refused):
                state.refused = guard.refused
        if self._has_stepped:
            stage.step_sizes = [factor * ceiling for ceiling in self.ceilings]
        if guard.backoffs:
            stage.counts["backoffs"] = int(guard.backoffs)
        self._has_stepped = False
        self._refreshed_in = 0

    def _take_basis(self, stage: Stage, state: Adaptive) -> None:
        self._outputs = 0 if state.columns is None else len(stage.space.params[0])
        basis = Basis.of(state.columns, self._outputs) if self._outputs else Basis()
        stage.helper(RowSizes).measure_in(basis)
        self._step = adaptive_step(self._batch_size, stage.space.model_dtype, False, self._outputs)

    def _review_columns(self, stage: Stage, state: Adaptive) -> None:
        columns = describe_columns(stage)
        if columns is None and state.columns is None:
            return
        state.columns = columns
        self._take_basis(stage, state)
        forget_probes(stage)
        # These probes are not charged, or rows that keep bringing new columns would leave no calls for steps.
        self.account.limit -= stage.counts["ifo"]
        smoothness_by_player(stage, state, math.inf)
        self.account.limit += stage.counts["ifo"]

    def _find_ceilings(self, stage: Stage, state: Adaptive, owed: int) -> None:
        if self._has_stepped:
            self.settle(stage, state)  # The sizes that it reports are shares of the old ceilings.
        groups = stage.space.groups
        if LINEAR in groups[0].options and not self._review.stands(stage):
            self._review_columns(stage, state)
        gain = gain_of(self._batch_size)
        steepness = smoothness_by_player(stage, state, self.account.credit - owed)
        self.ceilings = step_sizes(groups, lambda: [gain / L for L in steepness]) if steepness else []
        if not self.ceilings:
            return
        self._favoured = self._review.favoured
        inverses = [1 / ceiling if ceiling else 0.0 for ceiling in self.ceilings]
        free = [0.0 if group.constraint else size for group, size in zip(groups, self.ceilings, strict=True)]
        sizes = uploaded([self.ceilings, inverses, free], stage.space.dtype, stage.space.device)
        state.ceiling, state.inverse, state.free = map(PerGroup, sizes)

    def _run(self, stage: Stage, state: Adaptive, step: Step, steps: int) -> bool:
        """Steps, and a refresh if it is paid for. Returns whether it was."""
        rows = stage.rows
        epoch = rows.stop / (2 * self._batch_size)
        drawn = stage.draw(rows, self._batch_size, self._favoured)
        stage.repeat(step, state, steps, drawn=drawn, epoch=epoch if epoch > steps else float(steps))
        stage.apply(end_run, state)
        self._has_stepped = True
        if not self.account.pays_for_refresh(steps, rows.stop):
            return False
        stage.sweep(add_at_point, state, rows)
        stage.apply(refresh, state, outputs=self._outputs)
        stage.counts["refreshes"] += 1
        self._refreshed_in = stage.number
        return True


def _safeguard(stage: Stage, state: Adaptive) -> Safeguard:
    guard = Safeguard(*state.safeguard.tolist())
    if guard.is_lost:
        raise DivergenceError(
            f"Stage {stage.number} went non-finite, which shorter steps do not mend, and was undone; its "
            "rows are kept. Check that the loss and its gradient are finite on every single row."
        )
    return guard
