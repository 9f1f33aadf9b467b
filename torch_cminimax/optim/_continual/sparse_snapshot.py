"""The stage that CSVRG and CSVRE share: Algorithms 1 and 4 of the continual minimax paper."""

from functools import cache
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import Step
from torch_cminimax._engine.space import Space
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import LossFn, Memory, ParamsT, PerGroup, Setting, Stage
from torch_cminimax.optim._core.groups import regularization
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import Snapshot, drop_from_snapshot, extragradient_step, svrg_step
from torch_cminimax.optim._plans.draws import Draws
from torch_cminimax.optim._plans.plan import Move, Plan
from torch_cminimax.optim._plans.queued_plan import plan_for

_MOST_EXACT_ROWS = 16
"""More new rows than this are drawn like the old ones, so that the cost of a step stays bounded."""


class _Coverage(Memory):
    refreshed_rows: int  # The paper's prev: the stage's ``changes`` at the last refresh.


class _Regularized(Memory):
    """Algorithm 4's state, under ``gap_epsilon``."""

    center: Tensor | None = None  # z₀, toward which the regularization pulls.
    strength: list[float] | None = None  # That pull in each group, as g holds it.
    iterate: Tensor  # Where the last stage's steps ended, and the next go on.
    output: Tensor  # One step further, which the parameters hold.


class SparseSnapshotMethod(ContinualOptimizer):
    """Keeps a snapshot w and the mean operator g of all rows at w, and recomputes them only rarely."""

    alpha: Setting[float | None] = Setting(_checks.either(None, _checks.fraction))
    gap_epsilon: Setting[float | None] = Setting(_checks.either(None, _checks.positive))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float | None = 0.1,
        gap_epsilon: float | None = None,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.alpha, self.gap_epsilon = alpha, gap_epsilon
        if gap_epsilon is not None:
            regularization(Space(self.param_groups), gap_epsilon)  # Refuses unbounded sets at once.

    def _inputs(self, stage: Stage, z: Tensor) -> dict[str, Any]:
        """The variables that the inner loop needs besides z, w and g."""
        return {"lr": self.rates(stage, z)}

    def _inner_loop(self, stage: Stage, plan: Plan, is_exact: bool) -> bool:
        """Take the stage's steps. Returns whether they left in "g_all" the mean with the new rows."""
        raise NotImplementedError

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z, held, covered = self._start(stage, z), Snapshot(stage.memory), _Coverage(stage.memory)
        if not stage.old and len(stage.new) <= _MOST_EXACT_ROWS:
            lr = self.rates(stage, z)
            z = stage.repeat(extragradient_step, z, self.steps_in(stage), lr=lr, rows=stage.new)
            held.snapshot, held.mean, covered.refreshed_rows = z, stage.full_operator(z), 0
            if self.gap_epsilon is None:
                return z
            return self._output(stage, z, stage.project(z - held.mean.to(z) / self._curvature(stage, z).rms))

        if refreshing := not held.exists or self._is_due(stage, covered):
            held.snapshot, held.mean = z, torch.zeros_like(z, dtype=stage.space.wide_dtype)
        if callable(self.inner_steps) and any(group.options["auto_lr"] for group in stage.space.groups):
            stage.horizon.stand_alone()  # The step size follows the number of steps.
        plan = plan_for(
            stage, Draws(self.batch_size), z=z, w=held.snapshot, g=held.mean, **self._inputs(stage, z)
        )
        self._take_stage(stage, plan, refreshing, covered)

        def finish() -> Tensor:
            held.snapshot, held.mean = plan["w"], plan["g"]
            return plan["z"] if self.gap_epsilon is None else self._output(stage, plan["z"], plan["output"])

        return plan.carry_on(
            lambda: self._take_stage(stage, plan, self._is_due(stage, covered), covered), finish
        )

    def _take_stage(self, stage: Stage, plan: Plan, refreshing: bool, covered: _Coverage) -> None:
        if refreshing:
            _take_snapshot(stage, plan, stage.old or stage.rows)
        elif stage.left:
            plan.let_rows_leave("g", at="w")
        is_exact = 0 < len(stage.new) <= _MOST_EXACT_ROWS
        if stage.old and stage.new and not is_exact:
            plan.average("g", "w", stage.new, len(stage.old))

        has_mean_of_all = self._inner_loop(stage, plan, is_exact)
        if self.gap_epsilon is not None:
            tau = 1 / self._curvature(stage, plan["z"]).rms
            plan.define(output=plan["z"], tau=PerGroup([tau] * len(stage.space.groups)))
            take_steps(stage, plan, is_exact, 1, svrg_step, ("output",), lr="tau")

        if refreshing:
            covered.refreshed_rows = stage.changes if stage.old else 0
        if refreshing and stage.new:
            _take_snapshot(stage, plan, stage.rows)
        elif has_mean_of_all:
            plan.copy("g_all", into="g")
        elif is_exact:
            plan.average("g", "w", stage.new, len(stage.old))

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        z, held = self._start(stage, z), Snapshot(stage.memory)
        held.snapshot, held.mean = z, stage.full_operator(z)
        _Coverage(stage.memory).refreshed_rows = stage.changes

    def drop_rows(self, stage: Stage) -> None:
        if (memory := _Regularized(stage.memory)).strength is not None and memory.center is not None:
            stage.pull_toward(memory.center, memory.strength)
        drop_from_snapshot(stage)

    def _is_due(self, stage: Stage, covered: _Coverage) -> bool:
        if not stage.new or not stage.old:
            return True
        return (alpha := self.alpha) is not None and stage.changes - covered.refreshed_rows >= alpha * len(
            stage.rows
        )

    def _start(self, stage: Stage, z: Tensor) -> Tensor:
        memory = _Regularized(stage.memory)
        if not stage.old:
            z = stage.project(z)
        strength = None if self.gap_epsilon is None else regularization(stage.space, self.gap_epsilon)
        if memory.strength != strength:
            del Snapshot(stage.memory).snapshot  # Its mean holds another regularization.
            memory.strength = strength
        if strength is None:
            return z
        if memory.center is None:
            memory.center = z
        stage.pull_toward(memory.center, strength)
        # The parameters hold the last output, and the iterate goes on, unless the user has moved them.
        return memory.iterate if memory.exists and torch.equal(z, stage.space.rounded(memory.output)) else z

    def _output(self, stage: Stage, z: Tensor, output: Tensor) -> Tensor:
        memory = _Regularized(stage.memory)
        memory.iterate, memory.output = z, output
        return output


def take_steps(
    stage: Stage, plan: Plan, is_exact: bool, steps: int, step: Step, changes: tuple[str, ...], **reads: str
) -> None:
    """Repeat a step that calls ``estimate``, with the new rows evaluated exactly or else drawn like the old."""
    move = _estimating(step, changes, is_exact, **reads)
    if is_exact:
        plan.repeat(move, steps, stage.old, len(stage.new) / len(stage.rows), stage.new)
    else:
        plan.repeat(move, steps, stage.rows)


@cache
def _estimating(step: Step, changes: tuple[str, ...], is_exact: bool, **reads: str) -> Move:
    return Move(step, changes, {"w": "w", "g": "g"} | reads, ("rho", "new") if is_exact else ())


def _take_snapshot(stage: Stage, plan: Plan, rows: range) -> None:
    plan.copy("z", into="w")
    plan.average("g", "w", rows)
    stage.counts["refreshes"] += 1
