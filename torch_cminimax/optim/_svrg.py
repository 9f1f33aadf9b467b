"""SVRG: stochastic variance-reduced gradient descent-ascent."""

from collections.abc import Callable
from typing import Literal, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import ContinualOptimizer, RunOptions, Schedule
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import rates_from, svrg_step


class SVRG(ContinualOptimizer):
    """Variance-reduced gradient descent-ascent, which reads all rows seen at every stage.

    An outer step sets the snapshot w = z and computes the mean operator g of all rows at w. Then, with
    u drawn from all rows, each of its inner steps is::

        z = Π(z − lr·(h_u(z) − h_u(w) + g))

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        outer_steps: Snapshots in a stage.
        inner_steps: Steps after each snapshot. ``lr_schedule`` counts them through the whole stage.

    Reference: Palaniappan and Bach, "Stochastic Variance Reduction Methods for Saddle-Point Problems".
    """

    outer_steps: Setting[int] = Setting(_checks.count)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        lr: float | Literal["auto"] = "auto",
        outer_steps: int = 10,
        inner_steps: int | Callable[[int], int] = 200,
        lr_schedule: Schedule | None = None,
        **options: Unpack[RunOptions],
    ) -> None:
        super().__init__(params, loss_fn, lr=lr, inner_steps=inner_steps, lr_schedule=lr_schedule, **options)
        self.outer_steps = outer_steps

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        return self._curvature(stage, z).stable_step(self.steps_in(stage))

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z = stage.project(z)
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        drawn = stage.draw(stage.rows, self.batch_size)
        for outer in range(self.outer_steps):
            g = stage.operator(z, stage.rows)
            stage.counts["refreshes"] += 1
            z = stage.repeat(svrg_step, z, steps, lr=rates_from(lr, outer * steps), w=z, g=g, drawn=drawn)
        return z
