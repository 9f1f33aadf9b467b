"""L-SVRE: loopless stochastic variance-reduced extragradient."""

from typing import Literal, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import PerGroup
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import ContinualOptimizer, Options
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import rates_from, svre_step, tosses_until_heads


class LSVRE(ContinualOptimizer):
    """Variance-reduced extragradient, which reads all rows seen at every stage and again at random times.

    A stage starts with the snapshot w = z and the mean operator g of all rows at w. With u drawn from all
    rows, an inner step is::

        z̄  = (1 − p)z + pw
        z½ = Π(z̄ − lr·g)
        z  = Π(z̄ − lr·(h_u(z½) − h_u(w) + g))
        with probability p: w = z, and g is computed again

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        p: A number in (0, 1], or "auto" for the theory's ``batch_size`` / 2n, with n rows seen.

    Reference: Alacaoglu and Malitsky, "Stochastic Variance Reduction for Variational Inequality Methods".
    """

    p: Setting[float | Literal["auto"]] = Setting(_checks.either("auto", _checks.fraction))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        p: float | Literal["auto"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.p = p

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        return self._curvature(stage, z).stable_step(1 / self._probability(stage))

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z = stage.project(z)
        return self._loop(stage, z, self.rates(stage, z), self.steps_in(stage))

    def _probability(self, stage: Stage) -> float:
        return min(1.0, self.batch_size / (2 * len(stage.rows))) if self.p == "auto" else self.p

    def _loop(self, stage: Stage, z: Tensor, lr: PerGroup, steps: int) -> Tensor:
        """Take ``steps`` steps from a new snapshot at ``z``."""
        p, drawn, done = self._probability(stage), stage.draw(stage.rows, self.batch_size), 0
        while done < steps:
            g = stage.operator(z, stage.rows)
            stage.counts["refreshes"] += 1
            # One draw stands for all the coin tosses up to the next snapshot, so the engine runs unbroken.
            run = min(steps - done, tosses_until_heads(p, stage.generator))
            z = stage.repeat(
                svre_step, z, run, lr=rates_from(lr, done), eta=1 - p, w=z, g=g, g_all=g, drawn=drawn
            )
            done += run
        return z
