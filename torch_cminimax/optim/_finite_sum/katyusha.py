"""Katyusha: accelerated variance-reduced gradient descent."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import LossFn, Oracle, ParamsT, PerStep, Setting, Stage, State
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import by_step, estimate, rates_from
from torch_cminimax.optim._curvature.smoothness import Point

Iterates = tuple[Tensor, Tensor, Tensor]


class Katyusha(ContinualOptimizer):
    """SVRG with momentum, for minimization only. It reads all rows seen at every stage.

    An outer step computes the mean gradient g of all rows at the snapshot w. Then, with u drawn from all
    rows, each of its m inner steps moves a near point and a far one::

        x    = τ·far + w/2 + (1/2 − τ)·near
        v    = h_u(x) − h_u(w) + g − μx
        far  = Π((far − (lr/τ)·v) / (1 + (lr/τ)·μ))
        near = Π((x − lr·v) / (1 + lr·μ))

    Here Π projects onto the constraints, and h_u is the gradient of row u's loss.

    The mean of the near points, with weights that grow by the factor 1 + (lr/τ)·μ, is the next snapshot, and
    the last snapshot is the output. The rules are the paper's: ``lr="auto"`` is 1 / 3L, with L estimated,
    and τ = min(√(m·μ·lr), 1/2), or 2 / (s + 4) in the stage's outer step s = 0, 1, ... when μ = 0.

    Args:
        params: Parameters, or groups of them. A group may set ``lr`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        outer_steps: Snapshots in a stage.
        mu: A number μ such that every row's loss is μ-strongly convex. 0 asks only for convexity.
        lr: The step size, or "auto" for the rule above.
        inner_steps: Steps after each snapshot, 100 by default, or a function of the stage's number.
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
        >>> x = torch.zeros(1, requires_grad=True)
        >>> def loss_fn(a):  # It is least where x is the mean of the rows.
        ...     return ((x - a) ** 2 / 2).mean()
        >>> optimizer = cm.Katyusha([x], loss_fn, mu=1.0, inner_steps=10, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.2f}")
        2.00
        4.00

    Reference: Allen-Zhu, "Katyusha: The First Direct Acceleration of Stochastic Gradient Methods".
    """

    outer_steps: Setting[int] = Setting(_checks.count)
    mu: Setting[float] = Setting(_checks.non_negative)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        outer_steps: int = 10,
        mu: float = 0.0,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.outer_steps = outer_steps
        self.mu = mu

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if param_group.get("maximize"):
            raise ValueError("Katyusha only minimizes, and a group has maximize=True. Use ALSVRE or SVRG.")
        super().add_param_group(param_group)

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        return 1 / (3 * self._curvature(stage, z).safe)

    def update_state(self, stage: Stage, state: State) -> None:
        w = near = far = stage.project(state.z)
        lr = self.rates(stage, w)
        steps = self.steps_in(stage)
        contraction = self.mu * max(stage.step_sizes)
        for outer in range(self.outer_steps):
            tau = min(math.sqrt(steps * contraction), 0.5) if contraction else 2 / (outer + 4)
            terms = {"w": w, "g": stage.full_operator(w), "drawn": stage.draw(stage.rows, self.batch_size)}
            weights = {"tau": tau, "mu": self.mu, "share": _shares(contraction / tau)}
            rates = rates_from(lr, outer * steps)
            near, far, w = stage.repeat(_katyusha_step, (near, far, w), steps, lr=rates, **weights, **terms)
        state.z = w


def _katyusha_step(
    oracle: Oracle,
    state: Iterates,
    *,
    lr: Tensor,
    tau: float,
    mu: float,
    share: Tensor,
    w: Tensor,
    **terms: Any,
) -> Iterates:
    near, far, mean = state
    x = tau * far + 0.5 * w + (0.5 - tau) * near
    v = estimate(oracle, x, w=w, **terms) - mu * x
    far = oracle.project((far - lr / tau * v) / (1 + lr / tau * mu))
    near = oracle.project((x - lr * v) / (1 + lr * mu))
    return near, far, mean + share * (near - mean)


def _shares(growth: float) -> PerStep:
    """Each step's share of a running mean whose weights grow by the factor 1 + ``growth``."""
    decay = -math.log1p(growth)
    return by_step(lambda t: math.expm1(decay) / torch.expm1(decay * (t + 1)) if growth else 1 / (t + 1))
