"""SGDA in only a few of the stages."""

import math
from typing import Any, Self, Unpack

from torch_cminimax import _checks
from torch_cminimax.optim._continual.theory import HarmonicDecay
from torch_cminimax.optim._core import LossFn, ParamsT, Setting, Stage
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import Averaged, Averaging
from torch_cminimax.optim._finite_sum.sgda import SGDA


class _LastRun(Averaged):
    rows_at_last_run: int = 0  # The paper's prev, in which a row that has left counts twice.


class SparseSGDA(SGDA):
    """SGDA that rests until the rows have grown by more than a share α since it last ran.

    A resting stage costs nothing and keeps the parameters. A stage with no new rows always runs. With u
    drawn from all rows, an inner step is::

        z = Π(z − lr·h_u(z))

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    Rows are drawn from all those seen. The paper's Algorithm 3 leaves out the newest, but its guarantee is for
    the mean of all, and its first stage would have none to draw.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        alpha: The share α. With 0 this is ``SGDA``.
        averaging: With "uniform", a stage ends at the mean of its iterates, and not at the last one. With a
            number c, iterate t = 0, 1, ... has the weight t + c. The paper's is "uniform".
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
        >>> optimizer = cm.SparseSGDA(groups, loss_fn, lr=0.1, batch_size=1000, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.1f}")
        1.0
        2.0

    Reference: "Efficient Continual Finite-Sum Minimization", Algorithm 4.
    """

    state_type = _LastRun
    alpha: Setting[float] = Setting(_checks.non_negative)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float = 0.002,
        averaging: Averaging = None,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, averaging=averaging, **options)
        self.alpha = alpha

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        mu: float,
        G: float,
        diameter: float,
        epsilon: float,
        **options: Any,
    ) -> Self:
        """SparseSGDA with the settings of the paper's Theorem 7, for minimization.

        Step t has size 1 / (μt), and a stage ends at the mean of its iterates. The theorem gives the number of
        steps only as a multiple of G² / (με), and 2 is taken. It prints α as 1 / 2DG; here it is ε / 2DG,
        so that the rows that come while it rests add about ε at most.

        Args:
            params: Parameters or groups.
            loss_fn: Gives the mean loss over the rows of a batch.
            mu: Every row's loss is μ-strongly convex.
            G: Every row's gradient is at most this long on the set.
            diameter: The diameter of the set.
            epsilon: How far above its least the loss may be.
            options: Other arguments of the constructor, which may replace these settings.
        """
        for name, value in {"mu": mu, "G": G, "diameter": diameter, "epsilon": epsilon}.items():
            _checks.positive(name, value)
        settings: dict[str, Any] = {
            "lr": 1 / mu,
            "lr_schedule": HarmonicDecay(1.0),
            "averaging": "uniform",
            "inner_steps": math.ceil(2 * G**2 / (mu * epsilon)),
            "alpha": epsilon / (2 * diameter * G),
        }
        return cls(params, loss_fn, **settings | options)

    def update_state(self, stage: Stage, state: _LastRun) -> None:
        last_held = min(state.rows_at_last_run, len(stage.rows))
        if stage.new and stage.changes - state.rows_at_last_run <= self.alpha * last_held:
            self._begin(stage, state)
            return
        state.rows_at_last_run = stage.changes
        super().update_state(stage, state)
