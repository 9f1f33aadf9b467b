"""SGDA in only a few of the stages."""

import math
from typing import Any, Self, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import Options
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._sgda import SGDA
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._theory import HarmonicDecay


class SparseSGDA(SGDA):
    """SGDA that rests until the rows have grown by more than a share α since it last ran.

    A resting stage costs nothing and keeps the parameters. A stage with no new rows always runs.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        alpha: The share α. With 0 this is ``SGDA``.

    Reference: "Efficient Continual Finite-Sum Minimization", Algorithm 4.
    """

    alpha: Setting[float] = Setting(_checks.non_negative)

    def __init__(
        self, params: ParamsT, loss_fn: LossFn, *, alpha: float = 0.002, **options: Unpack[Options]
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.alpha = alpha

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        mu: float,
        G: float,
        diameter: float,
        epsilon: float,
        **options: Any,
    ) -> Self:
        """SparseSGDA with the settings of the paper's Theorem 7, for minimization.

        Step t has size 1 / (μt). The theorem gives the number of steps only as a multiple of G² / (με), and
        2 is taken. It is stated for the mean of the iterates, and this method keeps the last.

        Args:
            params: Parameters or groups.
            loss_fn: Gives the mean loss over the rows of a batch.
            mu: Every row's loss is μ-strongly convex.
            G: Every row's gradient is at most this long on the set.
            diameter: The diameter of the set.
            epsilon: How far above its least the loss may be.
            options: Other arguments of the constructor, which may replace these settings.
        """
        for name, value in {"mu": mu, "G": G, "diameter": diameter, "epsilon": epsilon}.items():
            _checks.positive(name, value)
        settings: dict[str, Any] = {
            "lr": 1 / mu,
            "lr_schedule": HarmonicDecay(1.0),
            "inner_steps": math.ceil(2 * G**2 / (mu * epsilon)),
            "alpha": epsilon / (2 * diameter * G),
        }
        return cls(params, loss_fn, **settings | options)

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        if stage.new and len(stage.rows) <= (1 + self.alpha) * stage.memory.get("rows_at_last_run", 0):
            return stage.project(z)
        stage.memory["rows_at_last_run"] = len(stage.rows)
        return super().run_stage(stage, z)
