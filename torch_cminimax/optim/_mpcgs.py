"""MPCGS: mirror-prox conditional gradient sliding."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._conditional_gradient import Stop, diameter
from torch_cminimax.optim._player_curvature import player_curvature, steepen
from torch_cminimax.optim._players import Game
from torch_cminimax.optim._projection_free import FullBatchOptions, ProjectionFreeMethod
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._sliding_plan import Plan, SlidingTheory

_GAP_KEPT = 0.1
ORACLE_STEPS = 10


def _constants(name: str, values: dict[str, float]) -> dict[str, float]:
    return {key: _checks.non_negative(key, value) for key, value in values.items()}


class MPCGS(ProjectionFreeMethod):
    """Accelerated descent on max_y f(x, y), with Frank-Wolfe steps in place of every projection.

    It is for a loss that is convex in x and strongly concave in y. Let slide(g, u, s) be the point of the set
    that nearly minimizes ⟨g, ·⟩ + ‖· − u‖² / 2s, which Frank-Wolfe finds with no further gradient. A stage
    starts with v = x, and its iteration k = 1, 2, ... is, with γ = 3 / (k + 2)::

        x' = x̂ = (1 − γ)x + γv
        rounds times:
            y  = nearly argmax f(x', ·), by accelerated steps that slide
            v' = slide(∇ₓf(x̂, y), v, lr·(k + 1) / 6)
            x' = (1 − γ)x + γv'
        x, v, ȳ = x', v', (1 − γ)ȳ + γy

    It ends at (x, ȳ). The paper starts the rounds at x' = x, and then needs several; from x̂, one serves.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``. Every group needs a bounded constraint.
        loss_fn: Gives the mean loss over the rows of a batch.
        rounds: Rounds in an iteration. Each reads all rows ``ascent_steps`` + 1 times.
        ascent_steps: Steps of y in a round, or "auto" for about twice the root of y's condition number.
        oracle_steps: The most Frank-Wolfe steps of a slide in the largest group. A smaller group may take
            more in proportion. A slide also ends once its gap has fallen to a tenth.
        lr: With "auto", each player gets its own from its measured curvature.
        inner_steps: Iterations in a stage, 20 by default.

    Reference: "Efficient Projection-Free Algorithms for Saddle Point Problems", Algorithms 1 to 4.
    """

    rounds: Setting[int] = Setting(_checks.count)
    ascent_steps: Setting[int | Literal["auto"]] = Setting(_checks.either("auto", _checks.count))
    oracle_steps: Setting[int] = Setting(_checks.count)
    _theory: Setting[dict[str, float]] = Setting(_constants)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        rounds: int = 1,
        ascent_steps: int | Literal["auto"] = "auto",
        oracle_steps: int = ORACLE_STEPS,
        **options: Unpack[FullBatchOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.rounds, self.ascent_steps, self.oracle_steps = rounds, ascent_steps, oracle_steps
        self._theory = {}

    @classmethod
    def from_theory(
        cls, params: ParamsT, loss_fn: LossFn, *, mu: float, L: float, epsilon: float, **options: Any
    ) -> Self:
        """MPCGS with the settings under which a stage ends with a duality gap of at most ε (Theorem 1).

        ``mu`` is the strong concavity in y, and ``L`` the Lipschitz constant of the whole gradient. The
        settings are very cautious. ``options`` are the constructor's, but for what the theorem decides;
        ``inner_steps`` may cut the stage short.
        """
        optimizer = cls(params, loss_fn, **options)
        optimizer._follow_theory(mu, L, epsilon, options, gap_constant=11, y_lr=1.0)
        return optimizer

    def _solve(self, game: Game, z: Tensor) -> Tensor:
        self._set_rates(game, lambda: self._automatic_rates(game, z))
        watches = any(group.options["auto_lr"] for group in game.x.groups.values())
        x, y = game.split(z)
        v, mean_y, last = x, y, None
        for k in range(1, self.steps_in(game.stage) + 1):
            gamma = 3 / (k + 2)
            ahead = new_x = x.lerp(v, gamma)
            plan = self._plan(game, k, ahead, y)
            rows = self._descent_rows(game, plan)
            for _ in range(plan.rounds):
                y = self._reply(game, new_x, y, plan)
                slope = game.slopes(ahead, y, rows)[0]
                new_v = game.x.slide(slope, v, (k + 1) / 6, plan.descent)
                new_x = x.lerp(new_v, gamma)
            if watches and last and steepen(game, ahead - last[0], slope - last[1]):
                self._set_rates(game, lambda: self._automatic_rates(game, z))
            x, v, mean_y, last = new_x, new_v, mean_y.lerp(y, gamma), (ahead, slope)
        return game.join(x, mean_y)

    def _reply(self, game: Game, x: Tensor, y: Tensor, plan: Plan) -> Tensor:
        """Nearly argmax f(x, ·), by conditional gradient sliding from ``y``."""
        for stops in plan.ascent if len(y) else ():
            u, slope = y, game.slopes(x, y)[1]
            slope_at = self._ascent_slopes(game, x, y, slope)
            for m, stop in enumerate(stops, 1):
                share = 2 / (m + 1)
                u = game.y.slide(slope_at(y.lerp(u, share)) if m > 1 else slope, u, m / 2, stop)
                y = y.lerp(u, share)
        return y

    # What MPSCGS does otherwise.

    def _ascent_slopes(self, game: Game, x: Tensor, y: Tensor, slope: Tensor) -> Callable[[Tensor], Tensor]:
        """−∇ᵧf(x, ·) as a function, given that it is ``slope`` at ``y``."""
        return lambda point: game.slopes(x, point)[1]

    def _descent_rows(self, game: Game, plan: Plan) -> Tensor | None:
        """The rows that give x's gradient in this iteration, or ``None`` for all."""
        return None

    def _theory_plan(self, theory: SlidingTheory, game: Game, k: int, x: Tensor, y: Tensor) -> Plan:
        return theory.batch_plan(k, game.y.gap(game.slopes(x, y)[1], y))

    # The settings.

    def _plan(self, game: Game, k: int, x: Tensor, y: Tensor) -> Plan:
        if self._theory:
            if (self.rounds, self.ascent_steps, self.oracle_steps) != (1, "auto", ORACLE_STEPS):
                raise ValueError(
                    "from_theory decides rounds, ascent_steps and oracle_steps. Use the constructor to choose."
                )
            return self._theory_plan(
                SlidingTheory(game.x.diameter, game.y.diameter, **self._theory), game, k, x, y
            )
        stop = Stop(share=_GAP_KEPT, calls=self.oracle_steps)
        return Plan(self.rounds, stop, [[stop] * self._steps_of_y(game, game.join(x, y))])

    def _steps_of_y(self, game: Game, z: Tensor) -> int:
        if self.ascent_steps != "auto":
            return self.ascent_steps
        condition = player_curvature(game, z, with_reply=True).condition
        return round(2 * math.sqrt(condition)) - 1 if condition > 1 else 1

    def _automatic_rates(self, game: Game, z: Tensor) -> tuple[float, float]:
        """Those with which no iterate moves by more than its gradient over its curvature."""
        found = player_curvature(game, z, with_reply=True)
        if game.y.groups and found.y == 0:
            raise ValueError(
                f"{self._method} needs a loss that is strongly concave in the max player, and found no "
                "curvature there. Subtract a small quadratic penalty on that player, or use SPFW."
            )
        return 2 / (found.x or 1.0), (1 + 1 / self._steps_of_y(game, z)) / (found.y or 1.0)

    def _follow_theory(
        self,
        mu: float,
        L: float,
        epsilon: float,
        options: dict[str, Any],
        *,
        gap_constant: float,
        y_lr: float,
        sigma: float = 0.0,
    ) -> SlidingTheory:
        """Take the theorem's settings. Its gap is ``gap_constant``·κLD² / N², and y's step ``y_lr`` / L."""
        if decided := options.keys() & {"lr", "rounds", "ascent_steps", "oracle_steps", "batch_size"}:
            raise TypeError(
                f"from_theory decides {', '.join(sorted(decided))}. Use the constructor to choose."
            )
        if _checks.positive("mu", mu) > _checks.positive("L", L):
            raise ValueError(f"mu cannot be more than L, got {mu} and {L}.")
        x_diameter, y_diameter = (
            math.hypot(*(diameter(group) for group in self.param_groups if group["maximize"] == maximize))
            for maximize in (False, True)
        )
        self._theory = {"mu": mu, "L": L, "sigma": sigma}
        theory = SlidingTheory(x_diameter, y_diameter, **self._theory)
        if not 0 < x_diameter < math.inf:
            raise ValueError(
                "from_theory needs a min player whose sets are bounded and hold more than a point."
            )
        iterations = theory.iterations(gap_constant, _checks.positive("epsilon", epsilon))
        self.inner_steps = options.get("inner_steps", iterations)
        for group in self.param_groups:
            group.update(lr=y_lr / L if group["maximize"] else mu / L**2, auto_lr=False)
        return theory
