"""VR-AGDA: variance-reduced alternating gradient descent-ascent."""

from typing import Any

import torch
from torch import Tensor

from torch_cminimax.optim._core import Oracle, PerGroup, Stage
from torch_cminimax.optim._core.steps import svrg_step
from torch_cminimax.optim._finite_sum.svrg import SVRG


class VRAGDA(SVRG):
    """SVRG in which the players move in turn, so that the max player answers the min player's new point.

    An outer step sets the snapshot w = z and computes the mean operator g of all rows at w. Then, with a
    new row u drawn for each line, each of its inner steps is::

        x = Π(z − lr·(h_u(z) − h_u(w) + g)), for the min player alone
        y = Π(z − lr·(h_u(z) − h_u(w) + g)), for the max player alone, at the new x

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    With only one player it is ``SVRG``.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        lr: The step size, or "auto" to have it chosen from the rows.
        outer_steps: Snapshots in a stage.
        inner_steps: Steps after each snapshot, or a function of the stage's number.
        lr_schedule: A function of the inner steps and the stage's number, whose values multiply ``lr``.
            It counts the steps through the whole stage.
        batch_size: Rows drawn for each inner step, 1 by default.
        window: With a number, the loss is the mean over only so many latest rows.
        memory: With a ``Reservoir``, it is the mean over a sample of all rows seen.
        engine: "native", "compile", "eager", or "auto" for the fastest that can run the loss.
        seed: Seeds the draws of rows. By default it comes from torch's global generator.
        history: Where rows are kept: ``InMemory()`` (the default), ``OnDisk(...)`` or ``FromDataset(...)``.
        sharded: Whether to split the rows among the ranks when ``torch.distributed`` is running.

    Example:
        >>> import torch, torch_cminimax as cm
        >>> x, y = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
        >>> def loss_fn(a):  # At the saddle point, x and y are half the mean of the rows.
        ...     return ((x - a) ** 2 / 2 + x * y - y**2 / 2).mean()
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = cm.VRAGDA(groups, loss_fn, outer_steps=3, inner_steps=20, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.2f}")
        1.00
        2.00

    Reference: Yang, Kiyavash and He, "Global Convergence and Variance Reduction for a Class of
    Nonconvex-Nonconcave Minimax Problems".
    """

    def _inner_loop(self, stage: Stage, z: Tensor, steps: int, **terms: Any) -> Tensor:
        maximizes = [float(group.maximize) for group in stage.space.groups]
        if len(set(maximizes)) == 1:
            return super()._inner_loop(stage, z, steps, **terms)
        draws = {name: stage.draw(stage.rows, self.batch_size) for name in ("first", "second")}
        return stage.repeat(_alternating_step, z, steps, maximizes=PerGroup(maximizes), **draws, **terms)


def _alternating_step(
    oracle: Oracle, z: Tensor, *, maximizes: Tensor, first: Tensor, second: Tensor, **terms: Any
) -> Tensor:
    z = torch.where(maximizes > 0, z, svrg_step(oracle, z, drawn=first, **terms))
    return torch.where(maximizes > 0, svrg_step(oracle, z, drawn=second, **terms), z)
