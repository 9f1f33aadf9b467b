"""CSVRE: continual stochastic variance-reduced extragradient."""

import warnings
from typing import Any, Literal, Self, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._continual.sparse_snapshot import SparseSnapshotMethod, take_steps
from torch_cminimax.optim._continual.theory import Theory
from torch_cminimax.optim._core import LossFn, ParamsT, PerGroup, PerStep, Setting, Stage
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import Schedule, Snapshot, scheduled, svre_step
from torch_cminimax.optim._plans.plan import Plan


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

    _runs_streams = True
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

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        # The paper's pull grows with the step. Unless the players circle, it only adds error.
        wasted = self._curvature(stage, z).alignment if self.eta == "auto" else 0.0
        return super().automatic_lr(stage, z) / (1 + 2 * wasted)

    def _inputs(self, stage: Stage, z: Tensor) -> dict[str, Any]:
        lr = self.rates(stage, z)
        return {"lr": lr, "eta": self._eta_in(stage, z, lr), "g_all": Snapshot(stage.memory).mean}

    def _inner_loop(self, stage: Stage, plan: Plan, is_exact: bool) -> bool:
        if is_exact:
            plan.copy("g", into="g_all")
            plan.average("g_all", "w", stage.new, len(stage.old))
        g_all = "g_all" if is_exact else "g"
        take_steps(
            stage, plan, is_exact, self.steps_in(stage), svre_step, ("z",), lr="lr", eta="eta", g_all=g_all
        )
        return is_exact

    def _eta_in(self, stage: Stage, z: Tensor, lr: PerGroup) -> float | PerStep:
        eta = self.eta
        if eta == "auto":
            return _paper_eta(lr, self._curvature(stage, z).rms)
        return scheduled(eta, stage) if callable(eta) else eta


def _paper_eta(lr: PerGroup, smoothness: float) -> float | PerStep:
    def eta(largest_rate: Tensor) -> Tensor:
        found = 1 - 2 * (largest_rate * smoothness) ** 2
        if found.min() < 0:
            warnings.warn(
                "CSVRE's eta='auto', 1 - 2 (lr L)^2, is below 0 at this step size. It is taken as 0, so that each "
                "step starts again from the snapshot and a stage gains little. Lower lr, or give eta a number.",
                stacklevel=1,
            )
        return found.clamp(min=0)

    rates = lr.values
    if isinstance(rates, PerStep):
        return PerStep(lambda *steps: eta(rates.block(*steps).amax(1)))
    return float(eta(torch.tensor(max(rates), dtype=torch.float64, device="cpu")))
