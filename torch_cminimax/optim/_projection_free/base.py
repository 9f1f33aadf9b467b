"""What SPFW, MPCGS and MPSCGS share: their checks and their start."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_cminimax._constraints import is_built_in
from torch_cminimax._history import Reservoir, Storage
from torch_cminimax.optim._base import ContinualOptimizer, progress_of
from torch_cminimax.optim._core import LossFn, ParamsT, Stage, State
from torch_cminimax.optim._projection_free.conditional_gradient import bounded_set
from torch_cminimax.optim._projection_free.players import Game


class _Feasible(State):
    output: Tensor  # What the last stage left in the parameters.
    sets: list[str] | None = None  # The constraints that it lies in.


class ProjectionFreeMethod(ContinualOptimizer):
    """Moves only toward answers of ``linear_minimizer``, so that it stays in the sets once it is there."""

    projects = False
    state_type = _Feasible

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        lr: float | Literal["auto"] = "auto",
        inner_steps: int | Callable[[int], int] = 20,
        engine: str = "auto",
        seed: int | None = None,
        history: Storage | None = None,
        sharded: bool = True,
        window: int | None = None,
        memory: Reservoir | None = None,
    ) -> None:
        super().__init__(
            params,
            loss_fn,
            lr=lr,
            engine=engine,
            seed=seed,
            history=history,
            sharded=sharded,
            window=window,
            memory=memory,
        )
        self.inner_steps = inner_steps

    @property
    def linear_oracle_calls(self) -> int:
        """Calls that the method made of ``linear_minimizer``, each for one group. Metrics do not count."""
        return progress_of(self).counts["linear_oracle_calls"]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        if any(p.requires_grad for p in group["params"]):
            bounded_set(group, self._method)
        self.param_groups.append(group)

    def update_state(self, stage: Stage, state: _Feasible) -> None:
        game = Game(stage, self._method)
        z = state.z
        sets = [repr(g.constraint) if is_built_in(g.constraint) else "" for g in stage.space.groups]
        # The last output is feasible, and asking the sets again might cost an SVD.
        if sets != state.sets or not torch.equal(z, state.output):
            z = game.join(*(player.enter(player.part(z)) for player in game.players))
        state.z = self._solve(game, z)
        state.sets = sets
        state.output = stage.space.rounded(state.z)

    def _solve(self, game: Game, z: Tensor) -> Tensor:
        """Take the stage's steps from the feasible ``z``."""
        raise NotImplementedError
