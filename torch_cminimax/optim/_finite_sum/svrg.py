"""SVRG: stochastic variance-reduced gradient descent-ascent."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import LossFn, ParamsT, Setting, Stage, State
from torch_cminimax.optim._core.options import RunOptions
from torch_cminimax.optim._core.steps import Schedule, rates_from, svrg_step
from torch_cminimax.optim._curvature.smoothness import Point


class SVRG(ContinualOptimizer):
    """Variance-reduced gradient descent-ascent, which reads all rows seen at every stage.

    An outer step sets the snapshot w = z and computes the mean operator g of all rows at w. Then, with
    u drawn from all rows, each of its inner steps is::

        z = Π(z − lr·(h_u(z) − h_u(w) + g))

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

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
        >>> optimizer = cm.SVRG(groups, loss_fn, outer_steps=3, inner_steps=20, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.2f}")
        1.00
        2.00

    Reference: Palaniappan and Bach, "Stochastic Variance Reduction Methods for Saddle-Point Problems".
    """

    outer_steps: Setting[int] = Setting(_checks.count)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        lr: float | Literal["auto"] = "auto",
        outer_steps: int = 10,
        inner_steps: int | Callable[[int], int] = 200,
        lr_schedule: Schedule | None = None,
        **options: Unpack[RunOptions],
    ) -> None:
        super().__init__(params, loss_fn, lr=lr, inner_steps=inner_steps, lr_schedule=lr_schedule, **options)
        self.outer_steps = outer_steps

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        return self._curvature(stage, z).stable_step(self.steps_in(stage))

    def update_state(self, stage: Stage, state: State) -> None:
        z = stage.project(state.z)
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        for outer in range(self.outer_steps):
            g = stage.full_operator(z)
            z = self._inner_loop(stage, z, steps, lr=rates_from(lr, outer * steps), w=z, g=g)
        state.z = z

    def _inner_loop(self, stage: Stage, z: Tensor, steps: int, **terms: Any) -> Tensor:
        return stage.repeat(svrg_step, z, steps, drawn=stage.draw(stage.rows, self.batch_size), **terms)
