"""MPSCGS: mirror-prox stochastic conditional gradient sliding."""

import math
from dataclasses import replace
from typing import Any, Literal, Self, Unpack

from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._core import LossFn, Oracle, ParamsT, Setting
from torch_cminimax.optim._core.options import FullBatchOptions
from torch_cminimax.optim._projection_free.mpcgs import MPCGS
from torch_cminimax.optim._projection_free.players import Game
from torch_cminimax.optim._projection_free.sliding_plan import Restart, SlidingPlan, SlidingTheory
from torch_cminimax.optim._projection_free.sliding_settings import ORACLE_STEPS


class MPSCGS(MPCGS):
    """MPCGS on drawn rows, which reads all rows only once in a round.

    It is for a mean loss f that is convex in the min player x and strongly concave in the max player y, on sets
    whose projection is costly. An iteration finds y's best reply and then takes an accelerated step in x, as in
    ``MPCGS``. Each projection gives way to a slide: a few Frank-Wolfe steps, which need no further gradient.

    x's gradient is that of P drawn rows. P grows by ``batch_size`` with every iteration, from stage to stage,
    so that the noise dies down. y's first step, from y₀, reads all rows, and each later one draws S =
    ``batch_size`` of them for the estimate ∇f_S(y) − ∇f_S(y₀) + ∇f(y₀). Wherever a draw would be no smaller
    than the rows seen, the exact gradient takes the estimate's place; so on few rows this is MPCGS.

    Where y is well conditioned, ``ascent_steps="auto"`` comes to 1, so that there is no later step, and only
    x's gradient is drawn. More steps would not bring y nearer there.

    Args:
        params: Groups of parameters. Each needs a bounded ``constraint``, and may set ``lr`` and ``maximize``.
        loss_fn: Gives the mean loss over the rows of a batch.
        batch_size: S, and the growth of P.
        sampled_snapshot: Whether ∇f(y₀) comes from P drawn rows too, as in the paper's iSTORC, so that no step
            reads all rows. Under ``from_theory`` it draws Theorem 2's Qₜ. It does not suit a y with an entry
            for each row. The default reads all rows, as the paper's Remark 1 does for finite sums.
        rounds: Rounds in an iteration. Each moves y and then x.
        ascent_steps: Steps of y in a round, or "auto" for about twice the root of y's condition number.
        oracle_steps: The most Frank-Wolfe steps of a slide in the largest group. A smaller group may take
            more in proportion. A slide also ends once its gap has fallen to a tenth.
        lr: With "auto", each player gets its own from its measured curvature.
        inner_steps: Iterations in a stage, 20 by default, or a function of the stage's number.
        window: With a number, the loss is the mean over only so many latest rows.
        memory: With a ``Reservoir``, it is the mean over a sample of all rows seen.
        engine: "native", "compile", "eager", or "auto" for the fastest that can run the loss.
        seed: Seeds the optimizer's draws. By default it comes from torch's global generator.
        history: Where rows are kept: ``InMemory()`` (the default), ``OnDisk(...)`` or ``FromDataset(...)``.
        sharded: Whether to split the rows among the ranks when ``torch.distributed`` is running.

    Example:
        >>> import torch, torch_cminimax as cm
        >>> x, y = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
        >>> def loss_fn(a):  # At the saddle point, x and y are half the mean of the rows.
        ...     return ((x - a) ** 2 / 2 + x * y - y**2 / 2).mean()
        >>> ball = {"constraint": cm.L1Ball(3.0)}
        >>> groups = [{"params": [x], **ball}, {"params": [y], "maximize": True, **ball}]
        >>> optimizer = cm.MPSCGS(groups, loss_fn, batch_size=2, engine="eager", seed=0)
        >>> optimizer.observe(torch.tensor([1.0, 3.0, 5.0, 7.0]))
        >>> optimizer.step()
        >>> print(f"{x.item():.1f} {y.item():.1f}")
        2.0 2.0

    Reference: "Efficient Projection-Free Algorithms for Saddle Point Problems", Algorithms 5 to 7.
    """

    sampled_snapshot: Setting[bool] = Setting(_checks.flag, formerly=False)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        batch_size: int = 100,
        sampled_snapshot: bool = False,
        rounds: int = 1,
        ascent_steps: int | Literal["auto"] = "auto",
        oracle_steps: int = ORACLE_STEPS,
        **options: Unpack[FullBatchOptions],
    ) -> None:
        super().__init__(
            params, loss_fn, rounds=rounds, ascent_steps=ascent_steps, oracle_steps=oracle_steps, **options
        )
        self.batch_size, self.sampled_snapshot = batch_size, sampled_snapshot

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

        The theorem prints P with y's diameter. Here it has x's, as in Lemma 6, on which the proof rests.
        """
        constants = {"mu": mu, "L": L, "sigma": sigma}
        optimizer, theory = cls._from_theory(
            params, loss_fn, constants, options, epsilon=epsilon, gap=12, y_lr=2 / 3
        )
        optimizer.batch_size = math.ceil(4800 * theory.storc_steps * theory.kappa)
        return optimizer

    def _ascent_slope(self, game: Game, x: Tensor, y: Tensor, y_0: Tensor, first_slope: Tensor) -> Tensor:
        stage = game.stage
        if self.batch_size >= len(stage.rows):
            return game.slopes(x, y).y
        drawn = stage.draw(stage.rows, self.batch_size)
        change = stage.repeat(_change_since, game.join(x, y), 1, w=game.join(x, y_0), drawn=drawn)
        return first_slope + game.y.part(change)

    def _plan(self, game: Game, k: int, x: Tensor, y: Tensor) -> SlidingPlan:
        plan, stage = super()._plan(game, k, x, y), game.stage
        stage.counts["iterations"] += 1
        sample = plan.sample or self.batch_size * stage.counts["iterations"]
        ascent = [
            Restart(stops, (size or sample) if self.sampled_snapshot else None) for stops, size in plan.ascent
        ]
        return replace(plan, sample=sample, ascent=ascent)

    def _theory_plan(self, theory: SlidingTheory, game: Game, k: int, x: Tensor, y: Tensor) -> SlidingPlan:
        return theory.stochastic_plan(k)


def _change_since(oracle: Oracle, z: Tensor, *, w: Tensor, drawn: Tensor) -> Tensor:
    return oracle.difference(z, w, drawn)
