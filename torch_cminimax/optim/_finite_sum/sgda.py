"""SGDA: stochastic gradient descent-ascent."""

from typing import Any, ClassVar, Unpack

from torch import Tensor

from torch_cminimax._tensors import row_numbers
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import Drawn, LossFn, Oracle, ParamsT, Setting, Stage, State
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import Averaged, Averaging, check_averaging, repeat_and_average
from torch_cminimax.optim._curvature.smoothness import Point


class SGDA(ContinualOptimizer):
    """Stochastic gradient descent-ascent over all rows seen. Without a max player it is plain SGD.

    With u drawn from all rows, an inner step is::

        z = Π(z − lr·h_u(z))

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    Give the players' groups different values of ``lr`` for the two-timescale form.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        averaging: With "uniform", a stage ends at the mean of its iterates, and not at the last one. With a
            number c, iterate t = 0, 1, ... has the weight t + c. "Efficient Continual Finite-Sum Minimization"
            compares with the uniform mean of steps of size lr / (t + 1), which ``lr_schedule`` can give.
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
        >>> optimizer = cm.SGDA(groups, loss_fn, lr=0.1, batch_size=1000, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.1f}")
        1.0
        2.0
    """

    state_type: ClassVar[type[State]] = Averaged
    averaging: Setting[Averaging] = Setting(check_averaging, formerly=None)

    def __init__(
        self, params: ParamsT, loss_fn: LossFn, *, averaging: Averaging = None, **options: Unpack[StepOptions]
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.averaging = averaging

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        # The noise of plain draws never fades, so the size falls with all the steps taken so far.
        return self._curvature(stage, z).quiet_step(stage.number * self.steps_in(stage), self.batch_size)

    def prepare_state(self, stage: Stage, state: Averaged) -> None:
        state.average = state.z

    def update_state(self, stage: Stage, state: Any) -> None:
        self._begin(stage, state)
        inputs = {
            "lr": self.rates(stage, self._point(state)),
            "rows": stage.draw(stage.rows, self.batch_size),
        }
        repeat_and_average(stage, _gradient_step, state, self.steps_in(stage), self.averaging, **inputs)

    def _begin(self, stage: Stage, state: State) -> None:
        """Under a full reservoir each new row gets a step, as it may leave before any draw has found it."""
        stage.apply(_project_step, state)
        if len(stage.rows) > stage.history.capacity and stage.new:
            rows = stage.new if len(stage.new) == 1 else Drawn(row_numbers(stage.new)[:, None])
            lr = self.rates(stage, self._point(state))
            stage.repeat(_gradient_step, state, len(stage.new), lr=lr, rows=rows)


def _project_step(oracle: Oracle, state: State) -> None:
    state.z = oracle.project(state.z)


def _gradient_step(oracle: Oracle, state: State, *, lr: Tensor, rows: Tensor) -> None:
    state.z = oracle.project(state.z - lr * oracle(state.z, rows))
