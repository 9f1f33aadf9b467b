"""The extragradient method, on all rows or on drawn ones."""

from collections.abc import Callable
from typing import Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax._history import Storage
from torch_cminimax.optim._base import ContinualOptimizer, Schedule
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import extragradient_step, rates_at


class ExtraGradient(ContinualOptimizer):
    """Looks one step ahead, and moves by the operator found there.

    With h the mean operator of all rows seen, an inner step is::

        z½ = Π(z − lr·h(z))
        z  = Π(z − lr·h(z½))

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        batch_size: With ``None``, every step reads all rows twice. With a number, each step draws so many
            rows and uses them for both of its halves.

    Reference: Korpelevich, "The extragradient method for finding saddle points and other problems".
    """

    batch_size: Setting[int | None] = Setting(_checks.either(None, _checks.count))  # type: ignore[assignment]

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        lr: float | Literal["auto"] = "auto",
        inner_steps: int | Callable[[int], int] = 100,
        lr_schedule: Schedule | None = None,
        batch_size: int | None = None,
        engine: str = "auto",
        seed: int | None = None,
        history: Storage | None = None,
        sharded: bool = True,
    ) -> None:
        super().__init__(
            params,
            loss_fn,
            lr=lr,
            inner_steps=inner_steps,
            lr_schedule=lr_schedule,
            engine=engine,
            seed=seed,
            history=history,
            sharded=sharded,
        )
        self.batch_size = batch_size

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        found = self._curvature(stage, z)
        if self.batch_size is None:
            return 0.5 / found.mean  # The mean operator's L is no more than the rows' mean L.
        return found.quiet_step(stage.number * self.steps_in(stage), self.batch_size)  # As in SGDA.

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z = stage.project(z)
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        if self.batch_size is not None:
            return stage.repeat(
                extragradient_step, z, steps, lr=lr, rows=stage.draw(stage.rows, self.batch_size)
            )
        for step in range(steps):
            sizes = stage.space.spread(rates_at(lr, step))
            halfway = stage.project(z - sizes * stage.operator(z, stage.rows).to(z))
            z = stage.project(z - sizes * stage.operator(halfway, stage.rows).to(z))
        return z
