"""AL-SVRE: accelerated loopless stochastic variance-reduced extragradient."""

import math
from typing import Literal, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import Options, RunOptions
from torch_cminimax.optim._lsvre import LSVRE
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._smoothness import smoothness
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
        beta: The weight β, or "auto" for L / √n, with n rows seen and their smoothness L estimated.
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
        q: float = 0.01,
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
        smoothness: float,
        rows: int,
        outer_steps: int = 10,
        **options: Unpack[RunOptions],
    ) -> Self:
        """The settings of the paper's equation 7 and Theorem 3, with ``inner_steps`` less its log factor.

        The loss is ``mu_x``-strongly convex in x and ``mu_y``-strongly concave in y. ``smoothness`` is the
        root mean square of the Lipschitz constants of the rows' gradients, and ``rows`` their number.
        """
        if _checks.positive("mu_x", mu_x) > _checks.positive("mu_y", mu_y):
            raise ValueError(
                f"ALSVRE speeds up the min player, and needs mu_x <= mu_y, got {mu_x} and {mu_y}. "
                "Negate the loss and swap the players."
            )
        root = math.sqrt(_checks.count("rows", rows))
        # Equation 7's three cases: x is made as convex as y is concave, but no more than L / √n.
        beta = max(0.0, min(mu_y, _checks.positive("smoothness", smoothness) / root) - mu_x)
        return cls(
            params,
            loss_fn,
            lr=1 / (4 * root * (smoothness + beta)),
            inner_steps=math.ceil(4 * (rows + 2 * root * (smoothness + beta) / (mu_x + beta))),
            outer_steps=outer_steps,
            beta=beta,
            q=mu_x / (mu_x + beta),
            **options,
        )

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z = stage.project(z)
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        beta = smoothness(stage, z) / math.sqrt(len(stage.rows)) if self.beta == "auto" else self.beta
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
