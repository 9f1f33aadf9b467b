"""L-SVRE: loopless stochastic variance-reduced extragradient."""

from typing import Any, Literal, Unpack

from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._continual.csvre import svre_step
from torch_cminimax.optim._core import LossFn, ParamsT, PerGroup, Setting, Stage
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import rates_from, tosses_until_heads
from torch_cminimax.optim._curvature.smoothness import Point


class LSVRE(ContinualOptimizer):
    """Variance-reduced extragradient, which reads all rows seen at every stage and again at random times.

    A stage starts with the snapshot w = z and the mean operator g of all rows at w. With u drawn from all
    rows, an inner step is::

        z̄  = (1 − p)z + pw
        z½ = Π(z̄ − lr·g)
        z  = Π(z̄ − lr·(h_u(z½) − h_u(w) + g))
        with probability p: w = z, and g is computed again

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        p: The probability of a new snapshot, or "auto" for the theory's ``batch_size`` / 2n, with n rows seen.
        lr: The step size, or "auto" to have it chosen from the rows.
        inner_steps: Steps in a stage, 100 by default, or a function of the stage's number.
        lr_schedule: A function of the inner steps and the stage's number, whose values multiply ``lr``.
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
        >>> optimizer = cm.LSVRE(groups, loss_fn, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.2f}")
        1.00
        2.00

    Reference: Alacaoglu and Malitsky, "Stochastic Variance Reduction for Variational Inequality Methods".
    """

    p: Setting[float | Literal["auto"]] = Setting(_checks.either("auto", _checks.fraction))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        p: float | Literal["auto"] = "auto",
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.p = p

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        return self._curvature(stage, z).stable_step(1 / self._probability(stage))

    def update_state(self, stage: Stage, state: Any) -> None:
        z = stage.project(state.z)
        state.z = self._loop(stage, z, self.rates(stage, z), self.steps_in(stage))

    def _probability(self, stage: Stage) -> float:
        return min(1.0, self.batch_size / (2 * len(stage.rows))) if self.p == "auto" else self.p

    def _loop(self, stage: Stage, z: Tensor, lr: PerGroup, steps: int) -> Tensor:
        """Take ``steps`` steps from a new snapshot at ``z``."""
        p = self._probability(stage)
        drawn = stage.draw(stage.rows, self.batch_size)
        done = 0
        while done < steps:
            g = stage.full_operator(z)
            # One draw stands for all the coin tosses up to the next snapshot, so the engine runs unbroken.
            run = min(steps - done, tosses_until_heads(p, stage.generator))
            rates = rates_from(lr, done)
            z = stage.repeat(svre_step, z, run, lr=rates, eta=1 - p, w=z, g=g, g_all=g, drawn=drawn)
            done += run
        return z
