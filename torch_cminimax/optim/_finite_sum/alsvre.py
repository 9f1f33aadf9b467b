"""AL-SVRE: accelerated loopless stochastic variance-reduced extragradient."""

import math
from typing import Any, Literal, Self, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.space import Space
from torch_cminimax.optim._core import LossFn, ParamsT, Setting, Stage, State
from torch_cminimax.optim._core.groups import regularization
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import rates_at, rates_from
from torch_cminimax.optim._curvature.smoothness import Point
from torch_cminimax.optim._finite_sum.lsvre import LSVRE


class _Momentum(State):
    move: Tensor  # How far the last outer step went.
    center: Tensor | None = None  # z₀, toward which ``gap_epsilon`` pulls.


class ALSVRE(LSVRE):
    """LSVRE with momentum on the min player x, for games in which x is far worse conditioned than y.

    With F = f + (β/2)‖x − u‖², and h_F its mean operator over all rows seen, an outer step is::

        z = LSVRE on F from z, for inner_steps steps
        z = Π(z − lr·h_F(z))
        u = x + c·(x − the x before this outer step),  with c = (1 − √q) / (1 + √q)

    Here z is all trainable parameters, Π projects onto the constraints, and the operator is the gradient with
    the max player's sign reversed.

    The momentum lasts from stage to stage, until new rows come.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        outer_steps: Outer steps in a stage. Each reads all rows twice or more, so ``inner_steps`` should be
            of the order of the number of rows.
        beta: The weight β, or "auto" for about 4 / (lr·inner_steps), the least with which LSVRE nearly
            solves F. With much less, x does not reach u, and the momentum is lost.
        q: A number in (0, 1]: μ / (μ + β) for a loss that is μ-strongly convex in x. Less is more momentum.
        p: The probability that a step of LSVRE takes a new snapshot, or "auto" for ``batch_size`` / 2n,
            with n rows seen.
        gap_epsilon: The duality gap ε to aim for in a game that is convex-concave but not strongly so. Then f
            gains ε‖x − x₀‖²/8Dₓ² − ε‖y − y₀‖²/8Dᵧ², with z₀ the first start and D the diameters of the sets.
            Every group needs a bounded constraint.
        lr: The step size, or "auto" to have it chosen from the rows.
        inner_steps: Steps of LSVRE in an outer step, 100 by default, or a function of the stage's number.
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
        >>> optimizer = cm.ALSVRE(groups, loss_fn, inner_steps=10, q=0.5, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.2f}")
        1.00
        2.00

    Reference: "Near Optimal Stochastic Algorithms for Finite-Sum Unbalanced Convex-Concave Minimax
    Optimization", Algorithm 2 and Section 4.
    """

    state_type = _Momentum
    outer_steps: Setting[int] = Setting(_checks.count)
    beta: Setting[float | Literal["auto"]] = Setting(_checks.either("auto", _checks.non_negative))
    q: Setting[float] = Setting(_checks.fraction)
    gap_epsilon: Setting[float | None] = Setting(_checks.either(None, _checks.positive), formerly=None)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        outer_steps: int = 10,
        beta: float | Literal["auto"] = "auto",
        q: float = 1e-3,
        p: float | Literal["auto"] = "auto",
        gap_epsilon: float | None = None,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, p=p, **options)
        self.outer_steps = outer_steps
        self.beta = beta
        self.q = q
        self.gap_epsilon = gap_epsilon
        if gap_epsilon is not None:
            regularization(Space(self.param_groups), gap_epsilon)  # Refuses unbounded sets at once.

    @classmethod
    def from_theory(
        cls,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        mu_x: float,
        mu_y: float,
        L: float,
        rows: int,
        epsilon: float | None = None,
        first_gap: float | None = None,
        **options: Any,
    ) -> Self:
        """ALSVRE with the settings of the paper's equation 7 and Corollary 1.

        With ``epsilon`` and ``first_gap``, a stage has the K outer steps after which the expected duality gap
        is at most ε. Without them it has ``outer_steps``, and each stage goes on where the last ended.

        Args:
            params: Parameters or groups.
            loss_fn: Gives the mean loss over the rows of a batch.
            mu_x: The mean loss is so strongly convex in x. With 0, ``epsilon`` is also the ``gap_epsilon``,
                and the settings solve the regularized game to ε/2 (Corollary 3).
            mu_y: It is so strongly concave in y, and no less than ``mu_x``.
            L: The root mean square of the Lipschitz constants of the rows' gradients.
            rows: The number of rows.
            epsilon: The duality gap to reach.
            first_gap: A bound on the duality gap at the start, the paper's Δf.
            options: Other arguments of the constructor, which may replace these settings.
        """
        mu_x = _checks.non_negative("mu_x", mu_x)
        mu_y = _checks.non_negative("mu_y", mu_y)
        if mu_y > _checks.positive("L", L):
            raise ValueError(f"mu_y cannot be above L, got mu_y={mu_y:g} and L={L:g}.")
        if (epsilon is None) != (first_gap is None) or not (mu_x or epsilon):
            raise ValueError("Give epsilon and first_gap together. With mu_x=0 they are needed.")
        optimizer = cls(params, loss_fn, **options)
        settings: dict[str, Any] = {}
        if epsilon is not None:
            reduction = _checks.positive("first_gap", first_gap) / _checks.positive("epsilon", epsilon)
        if epsilon and not mu_x:
            space = Space(optimizer.param_groups)
            added = dict(zip((g.maximize for g in space.groups), regularization(space, epsilon), strict=True))
            mu_x = added.get(False, 0.0)
            mu_y = mu_y + added.get(True, L)
            L = L + max(added.values())
            # The regularization adds at most ε/4 to the first gap.
            settings["gap_epsilon"] = epsilon
            reduction = 2 * (reduction + 1 / 4)
        settings |= _theory(mu_x, mu_y, L, _checks.count("rows", rows), reduction if epsilon else None)
        lr = settings.pop("lr")
        for name in settings.keys() - options.keys():
            setattr(optimizer, name, settings[name])
        if "lr" not in options:
            optimizer.defaults["lr"] = lr
            for group in optimizer.param_groups:
                if group["auto_lr"]:
                    group.update(lr=lr, auto_lr=False)
        return optimizer

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        beta = 0.0 if self.beta == "auto" else self.beta  # The automatic one is small beside 1 / lr.
        return 1 / (1 / super().automatic_lr(stage, z) + 2 * beta)

    def update_state(self, stage: Stage, state: _Momentum) -> None:
        z = stage.project(state.z)
        lr = self.rates(stage, z)
        steps = self.steps_in(stage)
        beta = _automatic_beta(stage, steps) if self.beta == "auto" else self.beta
        strength = [0.0 if group.maximize else beta for group in stage.space.groups]
        momentum = (1 - math.sqrt(self.q)) / (1 + math.sqrt(self.q))
        move = state.move if state.exists and not stage.new else torch.zeros_like(z)
        for outer in range(self.outer_steps):
            before = z
            rates = rates_from(lr, outer * steps)
            stage.pull_toward(*self._with_regularization(stage, state, z, z + momentum * move, strength))
            z = self._loop(stage, z, rates, steps)
            z = stage.project(z - rates_at(stage, rates, steps - 1) * stage.operator(z, stage.rows).to(z))
            move = z - before
        state.move = move
        state.z = z

    def _with_regularization(
        self, stage: Stage, state: _Momentum, z: Tensor, u: Tensor, strength: list[float]
    ) -> tuple[Tensor, list[float]]:
        """The one pull that equals the pull toward ``u`` and that of ``gap_epsilon`` together."""
        if self.gap_epsilon is None:
            return u, strength
        if state.center is None:
            state.center = z
        both = [
            beta + own
            for beta, own in zip(strength, regularization(stage.space, self.gap_epsilon), strict=True)
        ]
        shares = stage.space.spread([beta / total for beta, total in zip(strength, both, strict=True)])
        return state.center.lerp(u, shares), both


def _theory(mu_x: float, mu_y: float, L: float, rows: int, reduction: float | None) -> dict[str, Any]:
    """Corollary 1's settings. ``reduction`` is Δf / ε."""
    if not 0 < mu_x <= mu_y:
        raise ValueError(
            f"ALSVRE speeds up the min player, and needs 0 < mu_x <= mu_y, got {mu_x:g} and {mu_y:g} with any "
            "regularization. Negate the loss and swap the players."
        )
    root = math.sqrt(rows)
    kappa_x = L / mu_x
    kappa_y = L / mu_y
    # Equation 7's three cases: x is made as convex as y is concave, but no more than L / √n.
    beta = max(0.0, min(mu_y, L / root) - mu_x)
    q = mu_x / (mu_x + beta)
    steps_per_e_fold = 4 * (rows + 2 * root * (L + beta) / (mu_x + beta))
    steps = math.ceil(steps_per_e_fold * math.log(10_616_880 * root * kappa_x**3))
    settings = {"lr": 1 / (4 * root * (L + beta)), "inner_steps": steps, "beta": beta, "q": q}
    if reduction is not None:
        e_folds = math.log(10_992 * root * reduction * kappa_y * kappa_x**3)
        settings["outer_steps"] = max(1, math.ceil(2 / math.sqrt(q) * e_folds))
    return settings


def _automatic_beta(stage: Stage, steps: int) -> float:
    groups = zip(stage.space.groups, stage.step_sizes, strict=True)
    lr = max((size for group, size in groups if not group.maximize), default=0.0)
    return 4 / (lr * max(steps, 40)) if lr else 0.0  # lr·β stays small, also in a short loop.
