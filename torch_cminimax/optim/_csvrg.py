"""CSVRG: continual stochastic variance-reduced gradient."""

from typing import Any, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import PerStep
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import Options
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._sparse_snapshot import SparseSnapshotMethod
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import averaged, svrg_step
from torch_cminimax.optim._theory import Theory


class CSVRG(SparseSnapshotMethod):
    """Variance-reduced gradient descent-ascent that refreshes its full gradient only rarely.

    With snapshot w, the old rows' mean operator g at w, a drawn old row u, and new rows that are a share
    ρ of all rows, an inner step is::

        v = (1 − ρ)(h_u(z) − h_u(w) + g) + ρ·h_new(z)
        z = Π(z − lr·v)

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        alpha: A stage refreshes when this share of all rows has come since the last refresh.
            With ``None`` the caller decides, by calling ``refresh()``.
        gap_epsilon: The duality gap to aim for in a game that is convex-concave but not strongly so.
            Every group then needs a bounded constraint.
        averaging: With a number c, a stage ends at the mean of its iterates, weighted t + c for
            t = 0, 1, ..., and not at the last one.

    Reference: "Efficient Stochastic Algorithms for Continual Finite-Sum Minimax Optimization",
    Algorithms 1, 2 and 4.
    """

    averaging: Setting[float | None] = Setting(_checks.either(None, _checks.positive))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float | None = 0.1,
        gap_epsilon: float | None = None,
        averaging: float | None = None,
        **options: Unpack[Options],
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

    def _inner_loop(self, stage: Stage, z: Tensor, terms: dict[str, Any]) -> Tensor:
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        if self.averaging is None:
            return stage.repeat(svrg_step, z, steps, lr=lr, **terms)
        _, mean = stage.repeat(
            averaged(svrg_step), (z, z), steps, share=_shares(self.averaging), lr=lr, **terms
        )
        return mean


def _shares(offset: float) -> PerStep:
    """The weight t + offset of each iterate, as a share of all weights up to it."""

    def block(start: int, stop: int) -> Tensor:
        t = torch.arange(start, stop, dtype=torch.float64, device="cpu")
        return (t + offset) / ((t + 1) * (offset + t / 2))

    return PerStep(block)
