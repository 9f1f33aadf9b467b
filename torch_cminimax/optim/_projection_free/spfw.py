"""SPFW: saddle-point Frank-Wolfe."""

from typing import Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._core import LossFn, Memory, ParamsT, Setting
from torch_cminimax.optim._core.options import FullBatchOptions
from torch_cminimax.optim._projection_free.base import ProjectionFreeMethod
from torch_cminimax.optim._projection_free.player_curvature import player_curvature
from torch_cminimax.optim._projection_free.players import Game

_FLAT = 1e-30  # The curvature of a player in whom the loss is linear, for whom every step is short enough.


class _Count(Memory):
    steps: float = 0.0  # k.


class SPFW(ProjectionFreeMethod):
    """Both players step toward their linear oracle's answer to the full gradient. Nothing is projected.

    It is for convex-concave losses on sets whose projection is costly. With z all trainable parameters, and h
    the gradient over all rows held, with the max player's sign reversed, step k = 0, 1, ... of every group is::

        s = linear_minimizer(h(z))
        z = z + θ(s − z),  θ = min(2 / (k + 2), lr·⟨h(z), z − s⟩ / ‖z − s‖²)

    k goes on from stage to stage, and shrinks by the share of rows that are new.

    Args:
        params: Groups of parameters. Each needs a bounded ``constraint``, and may set ``lr`` and ``maximize``.
        loss_fn: Gives the mean loss over the rows of a batch.
        short_steps: Whether θ is held to its second term, the best step if the group's curvature is 1 / lr.
            With ``False``, θ is the theory's 2 / (k + 2), times ``lr`` if one is given.
        lr: With "auto", each player's is the inverse of its measured curvature.
        inner_steps: Steps in a stage, 20 by default, or a function of the stage's number. Each reads all rows.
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
        >>> optimizer = cm.SPFW(groups, loss_fn, inner_steps=50, engine="eager", seed=0)
        >>> optimizer.observe(torch.tensor([1.0, 3.0, 5.0, 7.0]))
        >>> optimizer.step()
        >>> print(f"{x.item():.1f} {y.item():.1f}")
        2.0 2.0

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
        stage, count = game.stage, _Count(game.stage.memory)
        game.set_rates(lambda: self._automatic_rates(game, z))
        k = count.steps * len(stage.old) / len(stage.rows)
        for _ in range(self.steps_in(stage)):
            h, parts = stage.operator(z, stage.rows).to(z), []
            for group, oracle, lr in zip(stage.space.groups, game.oracles, stage.step_sizes, strict=True):
                slope, part = h[group.span], z[group.span]
                direction = oracle(slope) - part
                parts.append(part + self._share(slope, direction, lr, k) * direction)
            z, k = torch.cat(parts), k + 1
        count.steps = k
        return z

    def _share(self, slope: Tensor, direction: Tensor, lr: float, k: float) -> Tensor:
        """θ, as a tensor, so that no step waits for the device. It is NaN if the slope is not finite."""
        gap = -(slope @ direction)
        if not self.short_steps:
            return min(1.0, lr * 2 / (k + 2)) + 0 * gap
        best = (lr * (gap / (direction @ direction))).clamp(max=2 / (k + 2))
        return torch.where(gap > 0, best, 0.0) + 0 * gap

    def _automatic_rates(self, game: Game, z: Tensor) -> tuple[float, float]:
        if not self.short_steps:
            return 1.0, 1.0
        found = player_curvature(game, z, with_reply=False)
        return 1 / (found.x or _FLAT), 1 / (found.y or _FLAT)
