"""AutoSaddle's work on one plan: from its memory into variables, through runs of steps, and back."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cminimax._errors import DivergenceError
from torch_cminimax._tensors import uploaded
from torch_cminimax.optim._core import Memory, PerGroup, Stage
from torch_cminimax.optim._core.steps import Snapshot
from torch_cminimax.optim._curvature.smoothness import favoured_rows
from torch_cminimax.optim._plans.draws import WeightedDraws
from torch_cminimax.optim._plans.queued_plan import plan_for
from torch_cminimax.optim._tuning_free import adaptive_steps as moves
from torch_cminimax.optim._tuning_free.account import Account

_MOST_GAIN = 64.0
_ROUNDING = 4  # Two points within so many units of rounding count as one.


class _Moments(NamedTuple):
    aligned: float = 0.0
    stretch: float = 0.0
    spread: float = 0.0


class Progression(Memory):
    """The ``Gauges`` and ``Verdict`` between stages, and more that is known of the gradient mapping."""

    moments: _Moments = _Moments()
    caution: float = 1.0
    measured: float | None = None
    refused: float = math.nan
    was_moved: bool = False
    measured_stage: int | None = None  # When the last refresh was.
    estimated: float | None = None  # The gradient mapping as the last steps suggest it.
    output: Tensor | None = None  # What the last stage left in the parameters.


def gain_of(batch_size: int) -> float:
    """How many times longer than a single row's the steps may get. They find out by themselves how long they can."""
    return min(batch_size**1.5, _MOST_GAIN)


class Descent:
    def __init__(
        self, stage: Stage, z: Tensor, account: Account, ceilings: list[float], batch_size: int
    ) -> None:
        held, watch, space = Snapshot(stage.memory), Progression(stage.memory), stage.space
        self._stage, self._account, self._ceilings, self._batch_size = stage, account, ceilings, batch_size
        self._held, self._watch, self._has_stepped, self._refreshed_in = held, watch, False, 0
        verdict = moves.Verdict(
            watch.caution, math.nan, watch.refused, watch.was_moved, stage.counts["backoffs"]
        )
        self.plan = plan_for(
            stage,
            WeightedDraws(batch_size, favoured_rows(stage) if ceilings else (), space.dtype),
            z=z,
            iterate=z,
            w=held.snapshot,
            g=held.mean,
            gauges=uploaded(moves.Gauges(*watch.moments), space.dtype, space.device),
            verdict=uploaded(verdict, space.wide_dtype, space.device),
            ceiling=PerGroup(ceilings),
            inverse=PerGroup([1 / ceiling if ceiling else 0.0 for ceiling in ceilings]),
            free=PerGroup(
                [0.0 if g.constraint else size for g, size in zip(space.groups, ceilings, strict=False)]
            ),
            # A quarter of the best step for one row, and half for a batch with little noise.
            safety=2 + 2 / batch_size,
            gain=gain_of(batch_size),
            rounding=_ROUNDING * torch.finfo(space.model_dtype).eps,
        )

    def follow_rows(self) -> None:
        """Make g the mean over the rows held now."""
        stage = self._stage
        if stage.left:
            self.plan.let_rows_leave("g", "w")
        if stage.new:
            self.plan.average("g", "w", stage.new, stage.old.stop)

    def take_later_stage(self) -> None:
        self._account.earn()
        self.follow_rows()
        self.spend()

    def spend(self) -> None:
        """Take all the steps that the budget allows."""
        runs, steps = self._account.runs()
        for _ in range(runs):
            self.run(steps)

    def run(self, steps: int, step: moves.Move = moves.STEP) -> bool:
        """Steps, and a refresh if it is paid for. Returns whether it was."""
        stage, plan, rows = self._stage, self.plan, self._stage.rows
        epoch = rows.stop / (2 * self._batch_size)
        plan.repeat(step, steps, rows, epoch if epoch > steps else float(steps))
        plan.update(moves.END_RUN)
        self._has_stepped = True
        if not self._account.pays_for_refresh(steps):
            return False
        plan.add_up("z", rows)
        plan.update(moves.REFRESH, len(rows))
        stage.counts["refreshes"] += 1
        self._refreshed_in = stage.number
        return True

    def run_and_measure(self, steps: int) -> tuple[float, bool]:
        """Also gives the gradient mapping after the run, and whether that is exact."""
        plan = self.plan
        plan.define(operator=torch.zeros_like(plan["z"]), variance=plan["z"].new_zeros(()))
        backoffs = self._verdict().backoffs
        if self.run(steps, moves.ESTIMATING_STEP):
            return self._verdict().measured, True
        if self._verdict().backoffs > backoffs:
            return math.inf, False
        lag = float(moves.gradient_mapping(self._stage.space, plan["z"], plan["operator"]))
        # The squares of the steps' shares of the mean sum to about 4 / 3T.
        return math.hypot(lag, math.sqrt(4 * float(plan["variance"]) / (3 * steps))), False

    def finish(self) -> Tensor:
        stage, plan, held, watch, found = self._stage, self.plan, self._held, self._watch, self._verdict()
        *moments, factor, _ = plan.numbers("gauges")
        z, held.snapshot, held.mean = plan["z"], plan["w"], plan["g"]
        watch.moments, watch.caution, watch.output = _Moments(*moments), found.caution, stage.space.rounded(z)
        if self._refreshed_in:
            watch.measured, watch.measured_stage, watch.was_moved = found.measured, self._refreshed_in, False
            del watch.refused
            if not math.isnan(found.refused):
                watch.refused = found.refused
        if self._has_stepped:
            stage.step_sizes = [factor * ceiling for ceiling in self._ceilings]
        if found.backoffs:
            stage.counts["backoffs"] = int(found.backoffs)
        self._account.close()
        self._refreshed_in = 0
        return z

    def _verdict(self) -> moves.Verdict:
        found = moves.Verdict(*self.plan.numbers("verdict"))
        if found.is_lost:
            raise DivergenceError(
                f"Stage {self._stage.number} went non-finite, which shorter steps do not mend, and was undone; its "
                "rows are kept. Check that the loss and its gradient are finite on every single row."
            )
        return found
