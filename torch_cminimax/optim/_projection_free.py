"""What SPFW, MPCGS and MPSCGS share: their checks, their start, and a step size for each player."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax._constraints import is_built_in
from torch_cminimax._engine.objective import LossFn
from torch_cminimax._history import Storage
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._conditional_gradient import bounded_set
from torch_cminimax.optim._groups import step_sizes
from torch_cminimax.optim._players import Game
from torch_cminimax.optim._stage import Stage


class FullBatchOptions(TypedDict, total=False):
    """The arguments of ``ContinualOptimizer`` that have a meaning without draws and without a schedule."""

    lr: float | Literal["auto"]
    inner_steps: int | Callable[[int], int]
    engine: str
    seed: int | None
    history: Storage | None
    sharded: bool


class ProjectionFreeMethod(ContinualOptimizer):
    """Moves only toward answers of ``linear_minimizer``, so that it stays in the sets once it is there."""

    projects = False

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
    ) -> None:
        super().__init__(
            params,
            loss_fn,
            lr=lr,
            inner_steps=inner_steps,
            engine=engine,
            seed=seed,
            history=history,
            sharded=sharded,
        )

    @property
    def linear_oracle_calls(self) -> int:
        """Calls that the method made of ``linear_minimizer``, each for one group. Metrics do not count."""
        return self._run.progress.counts["linear_oracle_calls"]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        if any(p.requires_grad for p in group["params"]):
            bounded_set(group, self._method)
        self.param_groups.append(group)

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        game = Game(stage, self._method)
        sets = [repr(g.constraint) if is_built_in(g.constraint) else "" for g in stage.space.groups]
        # The last output is feasible, and asking the sets again might cost an SVD.
        if sets != stage.memory.get("sets") or not torch.equal(z, stage.memory["output"]):
            z = game.join(*(player.enter(player.part(z)) for player in game.players))
        z = self._solve(game, z)
        stage.memory.update(sets=sets, output=stage.space.rounded(z))
        return z

    def _solve(self, game: Game, z: Tensor) -> Tensor:
        """Take the stage's steps from the feasible ``z``."""
        raise NotImplementedError

    def _set_rates(self, game: Game, automatic: Callable[[], tuple[float, float]]) -> None:
        """Give each group its step size. ``automatic`` finds what "auto" stands for, for x and for y."""
        groups = game.stage.space.groups

        def by_group() -> list[float]:
            by_player = automatic()
            return [by_player[group.maximize] for group in groups]

        game.stage.step_sizes = step_sizes(groups, by_group)
