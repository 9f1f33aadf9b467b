"""CSVRE: continual stochastic variance-reduced extragradient."""

from typing import Any, Literal, Unpack

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import PerGroup, PerStep
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import Options
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._smoothness import smoothness
from torch_cminimax.optim._sparse_snapshot import SparseSnapshotMethod
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import svre_step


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
        gap_epsilon: As in ``CSVRG``.

    Reference: "Efficient Stochastic Algorithms for Continual Finite-Sum Minimax Optimization",
    Algorithms 1, 3 and 4.
    """

    eta: Setting[float | Literal["auto"]] = Setting(_checks.either("auto", _checks.fraction))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float | None = 0.1,
        eta: float | Literal["auto"] = "auto",
        gap_epsilon: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, loss_fn, alpha=alpha, gap_epsilon=gap_epsilon, **options)
        self.eta = eta

    def _inner_loop(self, stage: Stage, z: Tensor, terms: dict[str, Any]) -> Tensor:
        lr, g_all = self.rates(stage, z), self._fold_in_new_rows(stage)
        eta = _paper_eta(lr, smoothness(stage, z)) if self.eta == "auto" else self.eta
        return stage.repeat(svre_step, z, self.steps_in(stage), lr=lr, eta=eta, g_all=g_all, **terms)


def _paper_eta(lr: PerGroup, smoothness: float) -> float | PerStep:
    rates = lr.values
    if isinstance(rates, PerStep):
        return PerStep(lambda *steps: (1 - 2 * (rates.block(*steps).amax(1) * smoothness) ** 2).clamp(min=0))
    return max(0.0, 1 - 2 * (max(rates) * smoothness) ** 2)
