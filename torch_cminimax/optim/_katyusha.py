"""Katyusha: accelerated variance-reduced gradient descent."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import Oracle, PerStep
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import ContinualOptimizer, Options
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import estimate, rates_from

State = tuple[Tensor, Tensor, Tensor]


class Katyusha(ContinualOptimizer):
    """SVRG with momentum, for minimization only. It reads all rows seen at every stage.

    An outer step computes the mean gradient g of all rows at the snapshot w. Then, with u drawn from all
    rows, each of its m inner steps moves a near point and a far one::

        x    = τ·far + w/2 + (1/2 − τ)·near
        v    = h_u(x) − h_u(w) + g − μx
        far  = Π((far − (lr/τ)·v) / (1 + (lr/τ)·μ))
        near = Π((x − lr·v) / (1 + lr·μ))

    The mean of the near points, with weights that grow by the factor 1 + (lr/τ)·μ, is the next snapshot, and
    the last snapshot is the output. The rules are the paper's: ``lr="auto"`` is 1 / 3L, with L estimated,
    and τ = min(√(m·μ·lr), 1/2), or 2 / (s + 4) in the stage's outer step s = 0, 1, ... when μ = 0.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        outer_steps: Snapshots in a stage.
        mu: A number μ such that every row's loss is μ-strongly convex. 0 asks only for convexity.

    Reference: Allen-Zhu, "Katyusha: The First Direct Acceleration of Stochastic Gradient Methods".
    """

    outer_steps: Setting[int] = Setting(_checks.count)
    mu: Setting[float] = Setting(_checks.non_negative)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        outer_steps: int = 10,
        mu: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.outer_steps, self.mu = outer_steps, mu

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if param_group.get("maximize"):
            raise ValueError("Katyusha only minimizes, and a group has maximize=True. Use ALSVRE or SVRG.")
        super().add_param_group(param_group)

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        return 1 / (3 * self._curvature(stage, z).safe)

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        w = near = far = stage.project(z)
        lr, steps = self.rates(stage, w), self.steps_in(stage)
        contraction = self.mu * max(stage.step_sizes)
        for outer in range(self.outer_steps):
            tau = min(math.sqrt(steps * contraction), 0.5) if contraction else 2 / (outer + 4)
            stage.counts["refreshes"] += 1
            near, far, w = stage.repeat(
                _katyusha_step,
                (near, far, w),
                steps,
                lr=rates_from(lr, outer * steps),
                tau=tau,
                mu=self.mu,
                share=_shares(contraction / tau),
                w=w,
                g=stage.operator(w, stage.rows),
                drawn=stage.draw(stage.rows, self.batch_size),
            )
        return w


def _katyusha_step(
    oracle: Oracle, state: State, *, lr: Tensor, tau: float, mu: float, share: Tensor, w: Tensor, **terms: Any
) -> State:
    near, far, mean = state
    x = tau * far + 0.5 * w + (0.5 - tau) * near
    v = estimate(oracle, x, w=w, **terms) - mu * x
    far = oracle.project((far - lr / tau * v) / (1 + lr / tau * mu))
    near = oracle.project((x - lr * v) / (1 + lr * mu))
    return near, far, mean + share * (near - mean)


def _shares(growth: float) -> PerStep:
    """Each step's share of a running mean whose weights grow by the factor 1 + ``growth``."""

    def block(start: int, stop: int) -> Tensor:
        count, decay = (
            torch.arange(start + 1, stop + 1, dtype=torch.float64, device="cpu"),
            -math.log1p(growth),
        )
        return math.expm1(decay) / torch.expm1(decay * count) if growth else 1 / count

    return PerStep(block)
