"""CSVRE: continual stochastic variance-reduced extragradient.

It is Algorithm 1, which ``csvrg.py`` has, with Algorithm 3 as its inner loop.
"""

import warnings
from typing import Any, Literal, Self, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._continual.csvrg import SparseSnapshot, SparseSnapshotMethod, has_exact_rows
from torch_cminimax.optim._continual.theory import Theory
from torch_cminimax.optim._core import LossFn, Oracle, ParamsT, PerGroup, PerStep, Setting, Stage
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.snapshot import joined
from torch_cminimax.optim._core.steps import Schedule, estimate, scheduled
from torch_cminimax.optim._curvature.smoothness import Point


def _fraction_or_function(name: str, value: Any) -> Any:
    return value if callable(value) else _checks.fraction(name, value)


class CSVRE(SparseSnapshotMethod):
    """CSVRG with an extragradient step, for games in which the players circle each other.

    With v the variance-reduced estimate of ``CSVRG``, and ḡ the mean operator of all rows at the snapshot w,
    an inner step is::

        z̄  = ηz + (1 − η)w
        z½ = Π(z̄ − lr·ḡ)
        z  = Π(z̄ − lr·v(z½))

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        alpha: A stage refreshes when this share of the rows held has come or left since the last refresh.
            With ``None`` the caller decides, by calling ``refresh()``.
        eta: A number in (0, 1], or "auto" for the paper's 1 − 2·lr²·L², with L estimated. The pull toward
            the snapshot damps rotation, as in matrix games. Elsewhere it adds error, and 1 is better.
            Beyond lr = 1 / √2L the formula is negative: η is then 0, and there is a warning.
            It may also be a function of the inner steps and the stage's number, like ``lr_schedule``.
        gap_epsilon: The duality gap to aim for in a game that is convex-concave but not strongly so.
            Every group then needs a bounded constraint.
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
        >>> optimizer = cm.CSVRE(groups, loss_fn, lr=0.02, inner_steps=200, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.1f}")
        1.0
        2.0

    Reference: "Efficient Stochastic Algorithms for Continual Finite-Sum Minimax Optimization",
    Algorithms 1, 3 and 4.
    """

    eta: Setting[float | Literal["auto"] | Schedule] = Setting(_checks.either("auto", _fraction_or_function))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float | None = 0.1,
        eta: float | Literal["auto"] | Schedule = "auto",
        gap_epsilon: float | None = None,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, alpha=alpha, gap_epsilon=gap_epsilon, **options)
        self.eta = eta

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
        """CSVRE with the settings under which E[μ‖z − z*‖²] ≤ ε after every stage (Theorem 5.5).

        Step t of a stage has size γ = 2 / (μ(t + 8L/μ)), and η = 1 − 2γ²L². The arguments are as in
        ``CSVRG.from_theory``.
        """
        return cls(params, loss_fn, **Theory(mu, L, G, epsilon).csvre() | options)

    def prepare_state(self, stage: Stage, state: SparseSnapshot) -> None:
        super().prepare_state(stage, state)
        state.g_all = torch.zeros_like(state.z, dtype=stage.space.wide_dtype)

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        # The paper's pull grows with the step. Unless the players circle, it only adds error.
        wasted = self._curvature(stage, z).alignment if self.eta == "auto" else 0.0
        return super().automatic_lr(stage, z) / (1 + 2 * wasted)

    def _inner_inputs(self, stage: Stage, state: SparseSnapshot) -> dict[str, Any]:
        lr = self.rates(stage, self._point(state))
        eta = self.eta
        if eta == "auto":
            return {"lr": lr, "eta": _paper_eta(lr, self._curvature(stage, state).rms)}
        return {"lr": lr, "eta": scheduled(eta, stage) if callable(eta) else eta}

    def _inner_loop(self, stage: Stage, state: SparseSnapshot, inputs: dict[str, Any]) -> None:
        """Option II, in line 10 of Algorithm 1."""
        if has_exact_rows(stage):
            stage.apply(_begin_mean_of_all, state)
            stage.sweep(_join_mean_of_all, state, stage.new)
        stage.repeat(_inner_step, state, self.steps_in(stage), **inputs, **self._rows_of_steps(stage))

    def _join_new_rows(self, stage: Stage, state: SparseSnapshot) -> None:
        stage.apply(_keep_mean_of_all, state)  # The inner loop has paid for it.


def svre_step(
    oracle: Oracle, z: Tensor, *, lr: Tensor, eta: float, w: Tensor, g_all: Tensor, **terms: Any
) -> Tensor:
    """Algorithm 3."""
    anchor = z + (1 - eta) * (w - z)  # Line 3
    halfway = oracle.project(anchor - lr * g_all.to(z.dtype))  # Line 4
    v = estimate(oracle, halfway, w=w, **terms)  # Line 6
    return oracle.project(anchor - lr * v)  # Line 7


def _inner_step(oracle: Oracle, state: SparseSnapshot, **inputs: Any) -> None:
    g_all = state.g_all if "new" in inputs else state.g
    state.z = svre_step(oracle, state.z, w=state.w, g=state.g, g_all=g_all, **inputs)


def _begin_mean_of_all(oracle: Oracle, state: SparseSnapshot) -> None:
    state.g_all = state.g


def _join_mean_of_all(oracle: Oracle, state: SparseSnapshot, *, rows: Tensor, count: int) -> None:
    state.g_all = joined(oracle, state, state.g_all, rows, count)


def _keep_mean_of_all(oracle: Oracle, state: SparseSnapshot) -> None:
    state.g = state.g_all


def _paper_eta(lr: PerGroup, smoothness: float) -> float | PerStep:
    rates = lr.values
    if not isinstance(rates, PerStep):
        eta = 1 - 2 * (float(max(rates)) * smoothness) ** 2
        _warn_if_negative(eta)
        return max(eta, 0.0)

    def etas(start: int, stop: int) -> Tensor:
        block = 1 - 2 * (rates.block(start, stop).amax(1) * smoothness) ** 2
        _warn_if_negative(float(block.min()))
        return block.clamp(min=0)

    return type(rates)(etas)


def _warn_if_negative(eta: float) -> None:
    if eta < 0:
        warnings.warn(
            "CSVRE's eta='auto', 1 - 2 (lr L)^2, is below 0 at this step size. It is taken as 0, so that each "
            "step starts again from the snapshot and a stage gains little. Lower lr, or give eta a number.",
            stacklevel=1,
        )
