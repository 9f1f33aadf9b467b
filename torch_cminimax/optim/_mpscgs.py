"""MPSCGS: mirror-prox stochastic conditional gradient sliding."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import Oracle
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._mpcgs import MPCGS, ORACLE_STEPS
from torch_cminimax.optim._players import Game
from torch_cminimax.optim._projection_free import FullBatchOptions
from torch_cminimax.optim._sliding_plan import Plan, SlidingTheory


class MPSCGS(MPCGS):
    """MPCGS on drawn rows, which reads all rows only once in a round.

    x's gradient is that of P drawn rows. P grows by ``batch_size`` with every iteration, from stage to stage,
    so that the noise dies down. y's first step, from y₀, reads all rows, and each later one draws S =
    ``batch_size`` of them for the estimate ∇f_S(y) − ∇f_S(y₀) + ∇f(y₀). Wherever a draw would be no smaller
    than the rows seen, those are read instead; so on few rows, and in the long run, this is MPCGS.

    Args:
        params: Parameters or groups, as in ``MPCGS``, which also explains the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        batch_size: S, and the growth of P.

    Reference: "Efficient Projection-Free Algorithms for Saddle Point Problems", Algorithms 5 to 7, in the
    form for finite sums (Remark 1).
    """

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        batch_size: int = 100,
        rounds: int = 1,
        ascent_steps: int | Literal["auto"] = "auto",
        oracle_steps: int = ORACLE_STEPS,
        **options: Unpack[FullBatchOptions],
    ) -> None:
        super().__init__(
            params, loss_fn, rounds=rounds, ascent_steps=ascent_steps, oracle_steps=oracle_steps, **options
        )
        self.batch_size = batch_size

    @classmethod
    def from_theory(  # type: ignore[override]
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        mu: float,
        L: float,
        sigma: float,
        epsilon: float,
        **options: Any,
    ) -> Self:
        """MPSCGS with the settings under which a stage's expected duality gap is at most ε (Theorem 3).

        ``sigma``² bounds the variance of a row's gradient. The rest is as in ``MPCGS.from_theory``.
        """
        optimizer, sigma = cls(params, loss_fn, **options), _checks.non_negative("sigma", sigma)
        theory = optimizer._follow_theory(mu, L, epsilon, options, gap_constant=12, y_lr=2 / 3, sigma=sigma)
        optimizer.batch_size = math.ceil(4800 * theory.storc_steps * theory.kappa)
        return optimizer

    def _ascent_slopes(self, game: Game, x: Tensor, y: Tensor, slope: Tensor) -> Callable[[Tensor], Tensor]:
        stage = game.stage
        if self.batch_size >= len(stage.rows):
            return super()._ascent_slopes(game, x, y, slope)

        def estimate(point: Tensor) -> Tensor:
            drawn = stage.draw(stage.rows, self.batch_size)
            change = stage.repeat(_change_since, game.join(x, point), 1, w=game.join(x, y), drawn=drawn)
            return slope + game.y.part(change)

        return estimate

    def _descent_rows(self, game: Game, plan: Plan) -> Tensor | None:
        stage, rows = game.stage, len(game.stage.rows)
        stage.counts["iterations"] += 1
        sample = plan.sample or self.batch_size * stage.counts["iterations"]
        return (
            torch.randint(rows, (sample,), generator=stage.generator, device="cpu") if sample < rows else None
        )

    def _theory_plan(self, theory: SlidingTheory, game: Game, k: int, x: Tensor, y: Tensor) -> Plan:
        return theory.stochastic_plan(k)


def _change_since(oracle: Oracle, z: Tensor, *, w: Tensor, drawn: Tensor) -> Tensor:
    return oracle.difference(z, w, drawn)
