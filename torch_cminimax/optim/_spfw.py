"""SPFW: saddle-point Frank-Wolfe."""

import math
from typing import Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._player_curvature import player_curvature
from torch_cminimax.optim._players import Game
from torch_cminimax.optim._projection_free import FullBatchOptions, ProjectionFreeMethod
from torch_cminimax.optim._setting import Setting

_FLAT = 1e-30
"""The curvature of a player in whom the loss is linear, for whom every step is short enough."""


class SPFW(ProjectionFreeMethod):
    """Both players step toward their linear oracle's answer to the full gradient. Nothing is projected.

    With h the mean operator of all rows seen, step k = 0, 1, ... of every group is::

        s = linear_minimizer(h(z))
        z = z + θ(s − z),  θ = min(2 / (k + 2), lr·⟨h(z), z − s⟩ / ‖z − s‖²)

    k goes on from stage to stage, and shrinks by the share of rows that are new.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``. Every group needs a bounded constraint.
        loss_fn: Gives the mean loss over the rows of a batch.
        short_steps: Whether θ is held to its second term, the best step if the group's curvature is 1 / lr.
            With ``False``, θ is the theory's 2 / (k + 2), times ``lr`` if one is given.
        lr: With "auto", each player's is the inverse of its measured curvature.
        inner_steps: Steps in a stage, 20 by default. Each reads all rows.

    Reference: Gidel, Jebara and Lacoste-Julien, "Frank-Wolfe Algorithms for Saddle Point Problems".
    """

    short_steps: Setting[bool] = Setting(_checks.flag)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        short_steps: bool = True,
        **options: Unpack[FullBatchOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.short_steps = short_steps

    def _solve(self, game: Game, z: Tensor) -> Tensor:
        stage = game.stage
        self._set_rates(game, lambda: self._automatic_rates(game, z))
        k = stage.memory.get("steps", 0.0) * len(stage.old) / len(stage.rows)
        for _ in range(self.steps_in(stage)):
            h, parts = stage.operator(z, stage.rows).to(z), []
            for group, oracle, lr in zip(stage.space.groups, game.oracles, stage.step_sizes, strict=True):
                slope, part = h[group.span], z[group.span]
                direction = oracle(slope) - part
                parts.append(part + self._share(slope, direction, lr, k) * direction)
            z, k = torch.cat(parts), k + 1
        stage.memory["steps"] = k
        return z

    def _share(self, slope: Tensor, direction: Tensor, lr: float, k: float) -> float:
        gap = -float(slope @ direction)
        if not math.isfinite(gap * lr):
            return math.nan
        if not self.short_steps:
            return min(1.0, lr * 2 / (k + 2))
        return min(2 / (k + 2), lr * gap / float(direction @ direction)) if gap > 0 else 0.0

    def _automatic_rates(self, game: Game, z: Tensor) -> tuple[float, float]:
        if not self.short_steps:
            return 1.0, 1.0
        found = player_curvature(game, z, with_reply=False)
        return 1 / (found.x or _FLAT), 1 / (found.y or _FLAT)
