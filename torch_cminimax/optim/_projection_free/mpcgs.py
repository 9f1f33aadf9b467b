"""MPCGS: mirror-prox conditional gradient sliding."""

from typing import Any, Self

from torch import Tensor

from torch_cminimax.optim._core import LossFn, ParamsT
from torch_cminimax.optim._projection_free.players import Game
from torch_cminimax.optim._projection_free.sliding_plan import SlidingPlan
from torch_cminimax.optim._projection_free.sliding_settings import SlidingMethod


class MPCGS(SlidingMethod):
    """Accelerated descent on max_y f(x, y), with Frank-Wolfe steps in place of every projection.

    It is for a mean loss f that is convex in the min player x and strongly concave in the max player y, on sets
    whose projection is costly. Let slide(g, u, s) be the point of the set that nearly minimizes
    ⟨g, ·⟩ + ‖· − u‖² / 2s, which Frank-Wolfe finds with no further gradient. A stage starts with v = x, and its
    iteration k = 1, 2, ... is, with γ = 3 / (k + 2)::

        x' = x̂ = (1 − γ)x + γv
        rounds times:
            y  = nearly argmax f(x', ·), by accelerated steps that slide
            v' = slide(∇ₓf(x̂, y), v, lr·(k + 1) / 6)
            x' = (1 − γ)x + γv'
        x, v, ȳ = x', v', (1 − γ)ȳ + γy

    It ends at (x, ȳ). Two starts differ from the paper's, whose bounds ask only that both lie in the sets. It
    starts the rounds at x' = x, and then needs several; from x̂, one serves. And it starts y in every round from
    the last iteration's reply, where here y goes on from the last round's, which is nearer its goal.

    Args:
        params: Groups of parameters. Each needs a bounded ``constraint``, and may set ``lr`` and ``maximize``.
        loss_fn: Gives the mean loss over the rows of a batch.
        rounds: Rounds in an iteration. Each reads all rows ``ascent_steps`` + 1 times.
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
        >>> optimizer = cm.MPCGS(groups, loss_fn, engine="eager", seed=0)
        >>> optimizer.observe(torch.tensor([1.0, 3.0, 5.0, 7.0]))
        >>> optimizer.step()
        >>> print(f"{x.item():.1f} {y.item():.1f}")
        2.0 2.0

    Reference: "Efficient Projection-Free Algorithms for Saddle Point Problems", Algorithms 1 to 4.
    """

    @classmethod
    def from_theory(
        cls, params: ParamsT, loss_fn: LossFn, *, mu: float, L: float, epsilon: float, **options: Any
    ) -> Self:
        """MPCGS with the settings under which a stage ends with a duality gap of at most ε (Theorem 1).

        ``mu`` is the strong concavity in y, and ``L`` the Lipschitz constant of the whole gradient. The
        settings are very cautious. ``options`` are the constructor's, but for what the theorem decides;
        ``inner_steps`` may cut the stage short.

        Algorithm 1 prints y's tolerance as 8κδ₀ / (2ᵗNk), with N the restarts. Here the M steps of a restart
        take N's place: the tolerances add up over those, and Algorithm 5 has M there too.
        """
        constants = {"mu": mu, "L": L, "sigma": 0.0}
        return cls._from_theory(params, loss_fn, constants, options, epsilon=epsilon, gap=11, y_lr=1.0)[0]

    def _solve(self, game: Game, z: Tensor) -> Tensor:
        """Algorithm 3, whose rounds are Algorithm 4."""
        adapt_rates = self._start_rates(game, z)
        x, y = v, mean_y = game.split(z)
        for k in range(1, self.steps_in(game.stage) + 1):
            gamma = 3 / (k + 2)
            new_x = x_hat = x.lerp(v, gamma)
            plan = self._plan(game, k, x_hat, y)
            rows = game.draw(plan.sample)
            for _ in range(plan.rounds):
                y = self._reply(game, new_x, y, plan)
                slope = game.slopes(x_hat, y, rows).x
                new_v = game.x.slide(slope, v, (k + 1) / 6, plan.descent)
                new_x = x.lerp(new_v, gamma)
            x, v, mean_y = new_x, new_v, mean_y.lerp(y, gamma)
            adapt_rates(x_hat, slope)
        return game.join(x, mean_y)

    def _reply(self, game: Game, x: Tensor, y: Tensor, plan: SlidingPlan) -> Tensor:
        """Nearly argmax f(x, ·), from ``y``: Algorithm 1, or with drawn slopes Algorithm 5."""
        for stops, snapshot_size in plan.ascent if len(y) else ():
            u = y_0 = y
            first_slope = game.slopes(x, y_0, game.draw(snapshot_size)).y
            for m, stop in enumerate(stops, 1):
                share = 2 / (m + 1)
                w = y.lerp(u, share)
                slope = self._ascent_slope(game, x, w, y_0, first_slope) if m > 1 else first_slope
                u = game.y.slide(slope, u, m / 2, stop)
                y = y.lerp(u, share)
        return y

    def _ascent_slope(self, game: Game, x: Tensor, y: Tensor, y_0: Tensor, first_slope: Tensor) -> Tensor:
        """−∇ᵧf(x, y), given that it is ``first_slope`` at ``y_0``."""
        return game.slopes(x, y).y
