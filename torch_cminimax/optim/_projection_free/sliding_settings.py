"""The settings of MPCGS and MPSCGS, and the plans and step sizes that follow from them."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self, Unpack

from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._core import LossFn, ParamsT, Setting
from torch_cminimax.optim._core.groups import player_diameter
from torch_cminimax.optim._core.options import FullBatchOptions
from torch_cminimax.optim._projection_free.base import ProjectionFreeMethod
from torch_cminimax.optim._projection_free.conditional_gradient import Stop
from torch_cminimax.optim._projection_free.player_curvature import player_curvature, steepen
from torch_cminimax.optim._projection_free.players import Game
from torch_cminimax.optim._projection_free.sliding_plan import Restart, SlidingPlan, SlidingTheory

_GAP_KEPT = 0.1  # A slide ends once its gap has fallen to this share.
ORACLE_STEPS = 10


def _constants(name: str, values: dict[str, float]) -> dict[str, float]:
    return {key: _checks.non_negative(key, value) for key, value in values.items()}


class SlidingMethod(ProjectionFreeMethod):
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

    def _plan(self, game: Game, k: int, x: Tensor, y: Tensor) -> SlidingPlan:
        if self._theory:
            if (self.rounds, self.ascent_steps, self.oracle_steps) != (1, "auto", ORACLE_STEPS):
                raise ValueError(
                    "from_theory decides rounds, ascent_steps and oracle_steps. Use the constructor to choose."
                )
            theory = SlidingTheory(game.x.diameter, game.y.diameter, **self._theory)
            return self._theory_plan(theory, game, k, x, y)
        stop = Stop(share=_GAP_KEPT, calls=self.oracle_steps)
        return SlidingPlan(self.rounds, stop, [Restart([stop] * self._steps_of_y(game, game.join(x, y)))])

    def _steps_of_y(self, game: Game, z: Tensor) -> int:
        if self.ascent_steps != "auto":
            return self.ascent_steps
        condition = player_curvature(game, z, with_reply=True).condition
        return round(2 * math.sqrt(condition)) - 1 if condition > 1 else 1

    def _theory_plan(self, theory: SlidingTheory, game: Game, k: int, x: Tensor, y: Tensor) -> SlidingPlan:
        return theory.batch_plan(k, game.y.gap(game.slopes(x, y).y, y))

    def _start_rates(self, game: Game, z: Tensor) -> Callable[[Tensor, Tensor], None]:
        """Set the step sizes. The result takes each x and its slope, and shortens x's step where they ask for it."""
        game.set_rates(automatic := lambda: self._automatic_rates(game, z))
        is_automatic, last = any(group.options["auto_lr"] for group in game.x.groups.values()), None

        def adapt(x: Tensor, slope: Tensor) -> None:
            nonlocal last
            if is_automatic and last and steepen(game, x - last[0], slope - last[1]):
                game.set_rates(automatic)
            last = x, slope

        return adapt

    def _automatic_rates(self, game: Game, z: Tensor) -> tuple[float, float]:
        """Those with which no iterate moves by more than its gradient over its curvature."""
        found = player_curvature(game, z, with_reply=True)
        if game.y.groups and found.y == 0:
            raise ValueError(
                f"{self._method} needs a loss that is strongly concave in the max player, and found no "
                "curvature there. Subtract a small quadratic penalty on that player, or use SPFW."
            )
        return 2 / (found.x or 1.0), (1 + 1 / self._steps_of_y(game, z)) / (found.y or 1.0)

    @classmethod
    def _from_theory(
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        constants: dict[str, float],
        options: dict[str, Any],
        *,
        epsilon: float,
        gap: float,
        y_lr: float,
    ) -> tuple[Self, SlidingTheory]:
        """With the theorem's settings. Its duality gap is ``gap``·κLD² / N², and y's step ``y_lr`` / L."""
        optimizer, mu, L = cls(params, loss_fn, **options), constants["mu"], constants["L"]
        if decided := options.keys() & {"lr", "rounds", "ascent_steps", "oracle_steps", "batch_size"}:
            raise TypeError(
                f"from_theory decides {', '.join(sorted(decided))}. Use the constructor to choose."
            )
        if _checks.positive("mu", mu) > _checks.positive("L", L):
            raise ValueError(f"mu cannot be more than L, got {mu} and {L}.")
        x_diameter, y_diameter = (player_diameter(optimizer.param_groups, side) for side in (False, True))
        optimizer._theory = constants
        theory = SlidingTheory(x_diameter, y_diameter, **optimizer._theory)
        if not 0 < x_diameter < math.inf:
            raise ValueError(
                "from_theory needs a min player whose sets are bounded and hold more than a point."
            )
        iterations = theory.iterations(gap, _checks.positive("epsilon", epsilon))
        optimizer.inner_steps = options.get("inner_steps", iterations)
        for group in optimizer.param_groups:
            group.update(lr=y_lr / L if group["maximize"] else mu / L**2, auto_lr=False)
        return optimizer, theory
