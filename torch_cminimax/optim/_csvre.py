"""CSVRE: continual stochastic variance-reduced extragradient."""

from typing import Any, Literal, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import PerGroup, PerStep
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import Options, Schedule
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._sparse_snapshot import SparseSnapshotMethod
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import svre_step
from torch_cminimax.optim._theory import Theory


def _fraction_or_function(name: str, value: Any) -> Any:
    return value if callable(value) else _checks.fraction(name, value)


class CSVRE(SparseSnapshotMethod):
    """CSVRG with an extragradient step, for games in which the players circle each other.

    With v as in ``CSVRG``, and ḡ the mean operator of all rows at the snapshot w, an inner step is::

        z̄  = ηz + (1 − η)w
        z½ = Π(z̄ − lr·ḡ)
        z  = Π(z̄ − lr·v(z½))

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        alpha: As in ``CSVRG``.
        eta: A number in (0, 1], or "auto" for the paper's 1 − 2·lr²·L², with L estimated. The pull toward
            the snapshot damps rotation, as in matrix games. Elsewhere it adds error, and 1 is better.
            It may also be a function of the inner steps and the stage's number, like ``lr_schedule``.
        gap_epsilon: As in ``CSVRG``.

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
        **options: Unpack[Options],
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

    def _inner_loop(self, stage: Stage, z: Tensor, terms: dict[str, Any]) -> Tensor:
        lr, g_all = self.rates(stage, z), self._fold_in_new_rows(stage)
        eta = self._eta_in(stage, z, lr)
        return stage.repeat(svre_step, z, self.steps_in(stage), lr=lr, eta=eta, g_all=g_all, **terms)

    def _eta_in(self, stage: Stage, z: Tensor, lr: PerGroup) -> float | PerStep:
        eta = self.eta
        if eta == "auto":
            return _paper_eta(lr, self._curvature(stage, z).rms)
        if not callable(eta):
            return eta

        def scheduled(start: int, stop: int) -> Tensor:
            t = torch.arange(start, stop, dtype=torch.float64, device="cpu")
            return torch.as_tensor(eta(t, stage.number), dtype=t.dtype).expand(len(t))

        return PerStep(scheduled)


def _paper_eta(lr: PerGroup, smoothness: float) -> float | PerStep:
    rates = lr.values
    if isinstance(rates, PerStep):
        return PerStep(lambda *steps: (1 - 2 * (rates.block(*steps).amax(1) * smoothness) ** 2).clamp(min=0))
    return max(0.0, 1 - 2 * (max(rates) * smoothness) ** 2)
