"""AL-SVRE: accelerated loopless stochastic variance-reduced extragradient."""

import math
from typing import Any, Literal, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import Options
from torch_cminimax.optim._lsvre import LSVRE
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import rates_at, rates_from


class ALSVRE(LSVRE):
    """LSVRE with momentum on the min player x, for games in which x is far worse conditioned than y.

    With F = f + (β/2)‖x − u‖², and h_F its mean operator over all rows seen, an outer step is::

        z = LSVRE on F from z, for inner_steps steps
        z = Π(z − lr·h_F(z))
        u = x + c·(x − the x before this outer step),  with c = (1 − √q) / (1 + √q)

    The momentum lasts from stage to stage, until new rows come.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        outer_steps: Outer steps in a stage. Each reads all rows twice or more, so ``inner_steps`` should be
            of the order of the number of rows.
        beta: The weight β, or "auto" for about 4 / (lr·inner_steps), the least with which LSVRE nearly
            solves F. With much less, x does not reach u, and the momentum is lost.
        q: A number in (0, 1]: μ / (μ + β) for a loss that is μ-strongly convex in x. Less is more momentum.
        p: As in ``LSVRE``.

    Reference: "Near Optimal Stochastic Algorithms for Finite-Sum Unbalanced Convex-Concave Minimax
    Optimization", Algorithm 2.
    """

    outer_steps: Setting[int] = Setting(_checks.count)
    beta: Setting[float | Literal["auto"]] = Setting(_checks.either("auto", _checks.non_negative))
    q: Setting[float] = Setting(_checks.fraction)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        outer_steps: int = 10,
        beta: float | Literal["auto"] = "auto",
        q: float = 1e-3,
        p: float | Literal["auto"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, loss_fn, p=p, **options)
        self.outer_steps, self.beta, self.q = outer_steps, beta, q

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        mu_x: float,
        mu_y: float,
        L: float,
        rows: int,
        **options: Any,
    ) -> Self:
        """ALSVRE with the settings of the paper's equation 7 and Corollary 1.

        Args:
            params: Parameters or groups.
            loss_fn: Gives the mean loss over the rows of a batch.
            mu_x: The mean loss is so strongly convex in x.
            mu_y: It is so strongly concave in y, and no less than ``mu_x``.
            L: The root mean square of the Lipschitz constants of the rows' gradients.
            rows: The number of rows.
            options: Other arguments of the constructor, which may replace these settings.
        """
        if _checks.positive("mu_x", mu_x) > _checks.positive("mu_y", mu_y):
            raise ValueError(
                f"ALSVRE speeds up the min player, and needs mu_x <= mu_y, got {mu_x} and {mu_y}. "
                "Negate the loss and swap the players."
            )
        if mu_y > _checks.positive("L", L):
            raise ValueError(f"mu_y cannot be above L, got mu_y={mu_y:g} and L={L:g}.")
        root = math.sqrt(_checks.count("rows", rows))
        # Equation 7's three cases: x is made as convex as y is concave, but no more than L / √n.
        beta = max(0.0, min(mu_y, L / root) - mu_x)
        steps_per_e_fold = 4 * (rows + 2 * root * (L + beta) / (mu_x + beta))
        settings: dict[str, Any] = {
            "lr": 1 / (4 * root * (L + beta)),
            "inner_steps": math.ceil(steps_per_e_fold * math.log(10_616_880 * root * (L / mu_x) ** 3)),
            "beta": beta,
            "q": mu_x / (mu_x + beta),
        }
        return cls(params, loss_fn, **settings | options)

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        beta = 0.0 if self.beta == "auto" else self.beta  # The automatic one is small beside 1 / lr.
        return 1 / (1 / super().automatic_lr(stage, z) + 2 * beta)

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z = stage.project(z)
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        beta = _automatic_beta(stage, steps) if self.beta == "auto" else self.beta
        strength = [0.0 if group.maximize else beta for group in stage.space.groups]
        momentum = (1 - math.sqrt(self.q)) / (1 + math.sqrt(self.q))
        move = torch.zeros_like(z) if stage.new or "move" not in stage.memory else stage.memory["move"]
        for outer in range(self.outer_steps):
            before, rates = z, rates_from(lr, outer * steps)
            stage.pull_toward(z + momentum * move, strength)
            z = self._loop(stage, z, rates, steps)
            sizes = stage.space.spread(rates_at(rates, steps - 1))
            z = stage.project(z - sizes * stage.operator(z, stage.rows).to(z))
            move = z - before
        stage.memory["move"] = move
        return z


def _automatic_beta(stage: Stage, steps: int) -> float:
    groups = zip(stage.space.groups, stage.step_sizes, strict=True)
    lr = max((size for group, size in groups if not group.maximize), default=0.0)
    return 4 / (lr * max(steps, 40)) if lr else 0.0  # lr·β stays small, also in a short loop.
