"""CSVRG: continual stochastic variance-reduced gradient."""

from typing import Any, Self, Unpack

from torch import Tensor

from torch_cminimax.optim._continual.sparse_snapshot import SparseSnapshotMethod, take_steps
from torch_cminimax.optim._continual.theory import Theory
from torch_cminimax.optim._core import LossFn, ParamsT, Setting, Stage
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import Averaging, averaged, check_averaging, shares, svrg_step
from torch_cminimax.optim._plans.plan import Plan


class CSVRG(SparseSnapshotMethod):
    """Variance-reduced gradient descent-ascent that refreshes its full gradient only rarely.

    With snapshot w, the old rows' mean operator g at w, a drawn old row u, and new rows that are a share
    ρ of all rows, an inner step is::

        v = (1 − ρ)(h_u(z) − h_u(w) + g) + ρ·h_new(z)
        z = Π(z − lr·v)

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

    _runs_streams = True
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

    def _inputs(self, stage: Stage, z: Tensor) -> dict[str, Any]:
        more = {} if self.averaging is None else {"iterate": z, "share": shares(self.averaging)}
        return super()._inputs(stage, z) | more

    def _inner_loop(self, stage: Stage, plan: Plan, is_exact: bool) -> bool:
        steps = self.steps_in(stage)
        if self.averaging is None:
            take_steps(stage, plan, is_exact, steps, svrg_step, ("z",), lr="lr")
        else:
            plan.copy("z", into="iterate")
            take_steps(
                stage, plan, is_exact, steps, averaged(svrg_step), ("iterate", "z"), lr="lr", share="share"
            )
        return False
