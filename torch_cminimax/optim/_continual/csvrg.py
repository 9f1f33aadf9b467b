"""CSVRG: continual stochastic variance-reduced gradient.

Lines and algorithms are those of "Efficient Stochastic Algorithms for Continual Finite-Sum Minimax Optimization".
Its stage i has one new row, and so holds i rows. Here a stage may have any number, and rows may leave.
"""

from typing import Any, Self, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.space import Space
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._continual.regularization import end_at, regularize, regularize_as_before
from torch_cminimax.optim._continual.theory import Theory
from torch_cminimax.optim._core import LossFn, Oracle, ParamsT, PerGroup, Setting, Stage, unsaved
from torch_cminimax.optim._core.groups import regularization
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.snapshot import (
    Snapshot,
    count_rows,
    drop_from_snapshot,
    empty_mean,
    join_mean,
    let_rows_leave,
)
from torch_cminimax.optim._core.steps import (
    Averaged,
    Averaging,
    check_averaging,
    estimate,
    extragradient_step,
    repeat_and_average,
    svrg_step,
)
from torch_cminimax.optim._curvature.smoothness import Review

_MOST_EXACT_ROWS = 16
"""More new rows than this are drawn like the old ones, so that the cost of a step stays bounded."""


class SparseSnapshot(Snapshot, Averaged):
    refreshed_rows: int = 0  # The paper's prev: the stage's ``changes`` at the last refresh.
    g_all: Tensor = unsaved()  # CSVRE's mean at w, which has the new rows in it while g does not.
    inputs: dict[str, Any] | None = unsaved()  # Of the inner steps, until the rows are next reviewed.


class SparseSnapshotMethod(ContinualOptimizer):
    """Algorithm 1: keeps a snapshot w and the mean operator g of all rows at w, and recomputes them only rarely."""

    state_type = SparseSnapshot
    alpha: Setting[float | None] = Setting(_checks.either(None, _checks.fraction))
    gap_epsilon: Setting[float | None] = Setting(_checks.either(None, _checks.positive))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float | None = 0.1,
        gap_epsilon: float | None = None,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.alpha = alpha
        self.gap_epsilon = gap_epsilon
        if gap_epsilon is not None:
            regularization(Space(self.param_groups), gap_epsilon)  # Refuses unbounded sets at once.

    def prepare_state(self, stage: Stage, state: SparseSnapshot) -> None:
        count_rows(stage, state, len(stage.old) + len(stage.left))
        state.average = state.z
        state.inputs = None
        if self.gap_epsilon is None:
            regularize(stage, state, None)

    def update_state(self, stage: Stage, state: SparseSnapshot) -> None:
        if not stage.old:
            state.z = stage.project(state.z)
        if self.gap_epsilon is not None:
            regularize(stage, state, self.gap_epsilon)  # Algorithm 4
        if not stage.old and has_exact_rows(stage):
            self._first_stage(stage, state)  # Line 2
        else:
            self._later_stage(stage, state)  # Line 3

    def _later_stage(self, stage: Stage, state: SparseSnapshot) -> None:
        refreshes = self._is_refresh_due(stage, state)  # Line 4, and the flag of lines 7 and 15
        if refreshes:
            _move_snapshot(stage, state)
        inputs = self._current_inputs(stage, state)
        if refreshes:
            _refresh_mean(stage, state, stage.old or stage.rows)  # Line 5
            state.refreshed_rows = stage.changes if stage.old else 0  # Lines 6 and 14
        elif stage.left:
            let_rows_leave(stage, state)
        is_exact = has_exact_rows(stage)
        if stage.old and stage.new and not is_exact:
            stage.sweep(join_mean, state, stage.new)  # The steps draw them like the old rows.

        self._inner_loop(stage, state, inputs)  # Lines 9 to 11
        output = None if self.gap_epsilon is None else self._step_further(stage, state)

        if refreshes and stage.new:  # Line 12
            _move_snapshot(stage, state)
            _refresh_mean(stage, state, stage.rows)  # Line 13
        elif is_exact:
            self._join_new_rows(stage, state)  # Line 18
        if output is not None:
            end_at(stage, state, output)

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        state = SparseSnapshot(stage.memory)
        state.z = z
        regularize(stage, state, self.gap_epsilon)
        state.w = state.z
        state.g = stage.full_operator(state.w)
        state.refreshed_rows = stage.changes

    def drop_rows(self, stage: Stage) -> None:
        regularize_as_before(stage)
        drop_from_snapshot(stage)

    def _current_inputs(self, stage: Stage, state: SparseSnapshot) -> dict[str, Any]:
        inputs = state.inputs
        if inputs is None or not stage.helper(Review).stands(stage):
            inputs = self._inner_inputs(stage, state)
            state.inputs = inputs if self._has_steady_rates else None
        return inputs

    def _inner_inputs(self, stage: Stage, state: SparseSnapshot) -> dict[str, Any]:
        """Those of the inner steps, but for the rows."""
        return {"lr": self.rates(stage, self._point(state))}

    def _inner_loop(self, stage: Stage, state: SparseSnapshot, inputs: dict[str, Any]) -> None:
        raise NotImplementedError

    def _join_new_rows(self, stage: Stage, state: SparseSnapshot) -> None:
        stage.sweep(join_mean, state, stage.new)

    def _first_stage(self, stage: Stage, state: SparseSnapshot) -> None:
        lr = self.rates(stage, state.z)
        state.w = state.z = stage.repeat(
            extragradient_step, state.z, self.steps_in(stage), lr=lr, rows=stage.new
        )
        state.g = stage.full_operator(state.w)
        state.refreshed_rows = 0
        count_rows(stage, state, len(stage.rows))
        if self.gap_epsilon is not None:
            smoothness = self._curvature(stage, state.z).rms
            end_at(stage, state, stage.project(state.z - state.g.to(state.z) / smoothness))

    def _is_refresh_due(self, stage: Stage, state: SparseSnapshot) -> bool:
        if not (stage.new and stage.old and state.exists):
            return True
        return self.alpha is not None and stage.changes - state.refreshed_rows >= self.alpha * len(stage.rows)

    def _step_further(self, stage: Stage, state: SparseSnapshot) -> Tensor:
        """Algorithm 4, lines 12 to 14: one step of size τ = 1 / L, which the iterate does not follow."""
        tau = PerGroup([1 / self._curvature(stage, state.z).rms] * len(stage.space.groups))
        return stage.repeat(svrg_step, state.z, 1, lr=tau, w=state.w, g=state.g, **self._rows_of_steps(stage))

    def _rows_of_steps(self, stage: Stage) -> dict[str, Any]:
        """The inputs of ``estimate``: line 3 of Algorithm 2, and line 5 of Algorithm 3."""
        if not has_exact_rows(stage):
            return {"drawn": stage.draw(stage.rows, self.batch_size)}
        rho = len(stage.new) / len(stage.rows)
        return {"drawn": stage.draw(stage.old, self.batch_size), "rho": rho, "new": stage.new}


def has_exact_rows(stage: Stage) -> bool:
    """Whether every step evaluates the new rows, as in the paper."""
    return 0 < len(stage.new) <= _MOST_EXACT_ROWS


def _move_snapshot(stage: Stage, state: SparseSnapshot) -> None:
    if not state.exists:
        state.w = state.z
        state.g = torch.zeros_like(state.z, dtype=stage.space.wide_dtype)
    stage.apply(_snapshot_step, state)


def _snapshot_step(oracle: Oracle, state: SparseSnapshot) -> None:
    state.w = state.z
    empty_mean(oracle, state)


def _refresh_mean(stage: Stage, state: SparseSnapshot, rows: range) -> None:
    stage.sweep(join_mean, state, rows)
    stage.counts["refreshes"] += 1


def _svrg_step(oracle: Oracle, state: SparseSnapshot, *, lr: Tensor, **rows: Any) -> None:
    """Algorithm 2."""
    v = estimate(oracle, state.z, w=state.w, g=state.g, **rows)  # Line 4
    state.z = oracle.project(state.z - lr * v)  # Line 5


class CSVRG(SparseSnapshotMethod):
    """Variance-reduced gradient descent-ascent that refreshes its full gradient only rarely.

    With snapshot w, the old rows' mean operator g at w, a drawn old row u, and new rows that are a share
    ρ of all rows, an inner step is::

        v = (1 − ρ)(h_u(z) − h_u(w) + g) + ρ·h_new(z)
        z = Π(z − lr·v)

    That is for up to 16 new rows in a stage. More are drawn like the old ones, so that a step's cost stays bounded.

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        alpha: A stage refreshes when this share of the rows held has come or left since the last refresh.
            With ``None`` the caller decides, by calling ``refresh()``.
        gap_epsilon: The duality gap to aim for in a game that is convex-concave but not strongly so.
            Every group then needs a bounded constraint.
        averaging: With a number c, a stage ends at the mean of its iterates, weighted t + c for
            t = 0, 1, ..., and not at the last one. With "uniform" they weigh alike.
        lr: The step size, or "auto" to have it chosen from the rows.
        inner_steps: Steps in a stage, or a function of the stage's number.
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
        >>> optimizer = cm.CSVRG(groups, loss_fn, lr=0.2, inner_steps=30, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.1f}")
        1.0
        2.0

    Reference: "Efficient Stochastic Algorithms for Continual Finite-Sum Minimax Optimization",
    Algorithms 1, 2 and 4.
    """

    averaging: Setting[Averaging] = Setting(check_averaging)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float | None = 0.1,
        gap_epsilon: float | None = None,
        averaging: Averaging = None,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, alpha=alpha, gap_epsilon=gap_epsilon, **options)
        self.averaging = averaging

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        mu: float,
        L: float,
        G: float,
        epsilon: float,
        **options: Any,
    ) -> Self:
        """CSVRG with the settings under which E[μ‖z − z*‖²] ≤ ε after every stage (Theorem 5.3).

        Step t of a stage has size 2 / (μ(t + 6L²/μ²)). The theorem is for bounded sets and one row a stage.

        Args:
            params: Parameters or groups.
            loss_fn: Gives the mean loss over the rows of a batch.
            mu: Every row's loss is μ-strongly convex for the min player and concave for the max player.
            L: Every row's gradient is L-Lipschitz.
            G: Every row's gradient is at most this long on the sets.
            epsilon: The accuracy ε.
            options: Other arguments of the constructor. One that replaces a setting of the theorem's, such
                as ``inner_steps``, gives up the guarantee.
        """
        return cls(params, loss_fn, **Theory(mu, L, G, epsilon).csvrg() | options)

    @classmethod
    def from_minimization_theory(
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        mu: float,
        L: float,
        G: float,
        epsilon: float,
        **options: Any,
    ) -> Self:
        """CSVRG with the settings under which the expected loss is within ε of its least after every stage.

        Step t of a stage has size 4 / (μ(t + β)), with β = 72L²/μ², and the output is averaged with weights
        t + β − 1. The arguments are as in ``from_theory``.

        Reference: "Efficient Continual Finite-Sum Minimization", Algorithms 1 and 2, and Theorem 4.
        """
        optimizer = cls(params, loss_fn, **Theory(mu, L, G, epsilon).minimization() | options)
        if any(group["maximize"] for group in optimizer.param_groups):
            raise ValueError("A group has maximize=True, which this theory does not cover. Use from_theory.")
        return optimizer

    def _inner_loop(self, stage: Stage, state: SparseSnapshot, inputs: dict[str, Any]) -> None:
        """Option I, in line 9 of Algorithm 1."""
        rows = self._rows_of_steps(stage)
        repeat_and_average(stage, _svrg_step, state, self.steps_in(stage), self.averaging, **inputs, **rows)
