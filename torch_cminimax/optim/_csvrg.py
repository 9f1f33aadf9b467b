"""CSVRG: continual stochastic variance-reduced gradient."""

from typing import Any

from torch import Tensor

from torch_cminimax.optim._sparse_snapshot import SparseSnapshotMethod
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import svrg_step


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

    Reference: "Efficient Stochastic Algorithms for Continual Finite-Sum Minimax Optimization",
    Algorithms 1, 2 and 4.
    """

    def _inner_loop(self, stage: Stage, z: Tensor, terms: dict[str, Any]) -> Tensor:
        return stage.repeat(svrg_step, z, self.steps_in(stage), lr=self.rates(stage, z), **terms)
