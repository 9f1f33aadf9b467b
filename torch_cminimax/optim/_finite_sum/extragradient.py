"""The extragradient method, on all rows or on drawn ones."""

from typing import Unpack

from torch_cminimax import _checks
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import LossFn, ParamsT, Setting, Stage, State
from torch_cminimax.optim._core.options import FullBatchOptions
from torch_cminimax.optim._core.steps import Schedule, extragradient_step, rates_at
from torch_cminimax.optim._curvature.smoothness import Point


class ExtraGradient(ContinualOptimizer):
    """Looks one step ahead, and moves by the operator found there.

    With h the mean operator of all rows seen, an inner step is::

        z½ = Π(z − lr·h(z))
        z  = Π(z − lr·h(z½))

    Here z is all trainable parameters, Π projects onto the constraints, and the operator is the gradient with
    the max player's sign reversed.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        batch_size: With ``None``, every step reads all rows twice. With a number, each step draws so many
            rows and uses them for both of its halves.
        lr: The step size, or "auto" to have it chosen from the rows.
        inner_steps: Steps in a stage, 100 by default, or a function of the stage's number.
        lr_schedule: A function of the inner steps and the stage's number, whose values multiply ``lr``.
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
        >>> optimizer = cm.ExtraGradient(groups, loss_fn, inner_steps=30, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.2f}")
        1.00
        2.00

    Reference: Korpelevich, "The extragradient method for finding saddle points and other problems".
    """

    batch_size: Setting[int | None] = Setting(_checks.either(None, _checks.count))  # type: ignore[assignment]

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        lr_schedule: Schedule | None = None,
        batch_size: int | None = None,
        **options: Unpack[FullBatchOptions],
    ) -> None:
        super().__init__(params, loss_fn, lr_schedule=lr_schedule, **options)
        self.batch_size = batch_size

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        found = self._curvature(stage, z)
        if self.batch_size is None:
            return 0.5 / found.mean  # The mean operator's L is no more than the rows' mean L.
        return found.quiet_step(stage.number * self.steps_in(stage), self.batch_size)  # As in SGDA.

    def update_state(self, stage: Stage, state: State) -> None:
        z = stage.project(state.z)
        lr = self.rates(stage, z)
        steps = self.steps_in(stage)
        if self.batch_size is not None:
            drawn = stage.draw(stage.rows, self.batch_size)
            state.z = stage.repeat(extragradient_step, z, steps, lr=lr, rows=drawn)
            return
        for step in range(steps):
            sizes = rates_at(stage, lr, step)
            halfway = stage.project(z - sizes * stage.operator(z, stage.rows).to(z))
            z = stage.project(z - sizes * stage.operator(halfway, stage.rows).to(z))
        state.z = z
