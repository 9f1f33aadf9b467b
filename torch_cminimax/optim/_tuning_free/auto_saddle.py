"""AutoSaddle: variance reduction that chooses its own step sizes, inner steps and refreshes."""

import math
import warnings
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._errors import ToleranceWarning
from torch_cminimax.optim._base import ContinualOptimizer, progress_of
from torch_cminimax.optim._core import LossFn, ParamsT, Setting, Stage
from torch_cminimax.optim._core.options import MachineOptions
from torch_cminimax.optim._core.snapshot import drop_from_snapshot
from torch_cminimax.optim._tuning_free.account import SAVED_ROWS
from torch_cminimax.optim._tuning_free.adaptive_steps import FEWEST_STEPS, Adaptive, gradient_mapping
from torch_cminimax.optim._tuning_free.batch_size import suitable_batch_size
from torch_cminimax.optim._tuning_free.descent import Descent

USUAL_BUDGET = 300
_BUDGET_WITH_TOL = 100_000
_LEAST_BUDGET = 10
_PATIENCE = 50
"""Under ``tol``, a stage gives up once its second half and so many runs more gained less than a tenth."""


def _check_budget(name: str, value: object) -> int:
    if _checks.count(name, value) < _LEAST_BUDGET:
        raise ValueError(f"{name} must be at least {_LEAST_BUDGET} calls for each row, got {value!r}.")
    return _checks.count(name, value)


class AutoSaddle(ContinualOptimizer):
    """Tracks the saddle point with nothing to tune: say what it may spend, or how close it must stay.

    It keeps a snapshot w and the mean operator g of all rows at w, which a new row joins for one call. Half
    of the other calls go to refreshes. With u drawn from all rows, the rest go to steps::

        z = Π(z − s·(h_u(z) − h_u(w) + g) − p·(z − w))

    and a stage ends at a weighted mean of its steps. Each player's size s is at most 1 / L, or more with batches,
    and lower where the differences h_u(z) − h_u(w) call for it. The pull p is zero unless the players circle each
    other. After steps that make matters worse the next ones are shorter, and far worse ones are undone.

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
            A group's own ``lr`` takes the place of that limit. A group's ``least_smoothness`` is a known lower
            bound on its L, for variables that only rare rows touch.
        loss_fn: Gives the mean loss over the rows of a batch.
        budget: Gradient calls for each new row, all included: 300 by default. With ``tol`` it is a cap,
            100,000 by default. A stage with no new rows gets ``budget`` and about two calls a row seen,
            and one in which the model has grown, or the rows' weights have changed much, five calls a row more.
        tol: Spend only what it takes to keep ``gradient_mapping(optimizer)`` below this. If the cap does
            not suffice, there is one ``ToleranceWarning``, and the run goes on.
        batch_size: Rows drawn for each inner step. "auto" is 1 where a step costs little besides its rows, as on
            the native engine, and more for sparse rows and on the other engines. The step size grows with it.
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
        >>> optimizer = cm.AutoSaddle(groups, loss_fn, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.1f}")
        1.0
        2.0
    """

    short_name = "auto"
    state_type = Adaptive
    batch_size: Setting[Any] = Setting(_checks.either("auto", _checks.count))
    budget: Setting[int | None] = Setting(_checks.either(None, _check_budget))
    tol: Setting[float | None] = Setting(_checks.either(None, _checks.positive))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        budget: int | None = None,
        tol: float | None = None,
        batch_size: int | Literal["auto"] = "auto",
        **options: Unpack[MachineOptions],
    ) -> None:
        if given := options.keys() & {"lr", "inner_steps", "lr_schedule"}:
            raise TypeError(
                f"AutoSaddle chooses its own steps, and takes no {min(given)}. Set budget or tol."
            )
        super().__init__(params, loss_fn, **options)
        self._run.adapts_steps = True
        self.budget = budget
        self.tol = tol
        self.batch_size = batch_size

    @property
    def measured_gradient_mapping(self) -> float | None:
        """The exact value at the last refresh, over the rows seen by ``measured_stage``."""
        return Adaptive(progress_of(self).memory).measured

    @property
    def measured_stage(self) -> int | None:
        """The stage in which, or after which, the last refresh took place."""
        return Adaptive(progress_of(self).memory).measured_stage

    @property
    def estimated_gradient_mapping(self) -> float | None:
        """Under ``tol``, the value after the last stage as its steps suggest it. It is no bound."""
        return Adaptive(progress_of(self).memory).estimated

    @property
    def backoffs(self) -> int:
        """How often steps were undone."""
        return progress_of(self).counts["backoffs"]

    def prepare_state(self, stage: Stage, state: Adaptive) -> None:
        if not state.exists:
            state.z = stage.project(state.z)
            state.caution = 1.0
            del state.limit, state.saved
        elif state.output is not None and not torch.equal(state.z, state.output):
            state.z = stage.project(state.z)
            state.was_moved = True
        batch_size = self.batch_size
        if batch_size == "auto":
            batch_size = suitable_batch_size(stage, self._run.wanted_engine, self._calls_per_row)
        state.descent = Descent(stage, state, self._calls_per_row, batch_size, self.tol)

    def update_state(self, stage: Stage, state: Adaptive) -> None:
        descent = state.descent
        descent.take_in_rows(stage, state)
        if descent.tol is not None:
            self._reach(stage, state, descent.tol)
        elif descent.ceilings:
            descent.spend(stage, state)

    def settle_state(self, stage: Stage, state: Adaptive) -> None:
        state.descent.settle(stage, state)
        if self.tol is not None:
            self._warn_if_out_of_reach(stage, state, self.tol)

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        state = Adaptive(stage.memory)
        state.w = z
        state.g = stage.full_operator(z)
        state.measured = float(gradient_mapping(stage.space, z, state.g))
        state.measured_stage = stage.number - 1
        if state.limit is not None:
            state.limit += len(stage.rows)  # The caller asked for this one, so the budget does not pay.

    def drop_rows(self, stage: Stage) -> None:
        drop_from_snapshot(stage)

    @property
    def _calls_per_row(self) -> int:
        return self.budget or (_BUDGET_WITH_TOL if self.tol else USUAL_BUDGET)

    def _reach(self, stage: Stage, state: Adaptive, tol: float) -> None:
        """Take ever longer runs of steps until the gradient mapping is below ``tol`` or stops falling."""
        descent = state.descent
        account = state.descent.account
        rows = len(stage.rows)
        if not descent.ceilings:
            return
        longest = account.longest_run(rows)
        first = wanted = state.first_run
        runs = 0
        best_run = 0
        best = math.inf
        while runs < 2 * best_run + _PATIENCE:
            if not (steps := min(int(wanted), account.affordable_steps(account.credit, rows))):
                break
            error, is_exact = descent.run_and_measure(stage, state, steps)
            state.estimated = error
            runs += 1
            if error <= (tol if is_exact else tol / 2):  # The true value scatters around an estimate.
                first *= 0.9 if runs == 1 else 1.5
                state.first_run = min(max(first, FEWEST_STEPS), longest)
                state.missed_rows = 0
                return
            if error < 0.9 * best:
                best_run = runs
                best = error
            wanted = min(2 * wanted, longest)
        state.missed_rows += max(1, len(stage.new))

    def _warn_if_out_of_reach(self, stage: Stage, state: Adaptive, tol: float) -> None:
        error = state.measured or 0.0
        if state.missed_rows >= SAVED_ROWS and error > tol and state.warned_of != tol:
            state.warned_of = tol
            warnings.warn(
                f"tol={tol:g} is out of reach at stage {stage.number}, with a cap of "
                f"{self._calls_per_row:,} calls for each row: the gradient mapping was last "
                f"measured as {error:.3g}. The run goes on. Raise tol or budget, or use float64. For features "
                "in unlike units, use ContinualNewton.",
                ToleranceWarning,
                stacklevel=2,
            )
