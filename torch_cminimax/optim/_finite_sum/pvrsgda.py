"""PVR-SGDA: probabilistic variance-reduced smoothed gradient descent-ascent."""

from typing import Any, Literal, Self, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import LossFn, Oracle, ParamsT, PerGroup, Setting, Stage, State
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._core.steps import over_rows_held, rates_from, tosses_until_heads
from torch_cminimax.optim._curvature.smoothness import Point

Iterates = tuple[Tensor, Tensor, Tensor, Tensor]
"""z, the center c, the point of the last estimate, and that estimate v."""


class _Estimate(State):
    estimate: Tensor  # v.
    before: Tensor  # The point at which v estimates the mean operator.
    offset: Tensor  # c − z. Kept so, the center follows parameters that are changed from outside.

    def resume(self, stage: Stage, z: Tensor) -> Iterates:
        if not self.exists:
            return z, z, z, torch.zeros_like(z)
        v = over_rows_held(stage, self.estimate, self.before)
        return z, z + self.offset, self.before, v


class PVRSGDA(ContinualOptimizer):
    """Descent-ascent for losses that are concave in y but need not be convex in x.

    It holds x near a slowly moving center c, and keeps an estimate v of the mean operator h of all rows
    seen. With u drawn from all rows, an inner step is::

        v = h(z) with probability p, and otherwise v + h_u(z) − h_u(the z before)
        z = Π(z − lr·(v + r·(x − c)))
        c = c + ρ·(x − c)

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    On a stream, v and c last from stage to stage, and a new row joins v at the cost of one call.

    The paper gives each player a draw of its own. Here they share u and the coin, since one call gives both
    halves of h_u. That halves the calls, and leaves the mean and variance of each player's estimate as they are.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        p: The probability above, or "auto" for b / (n + b), with n rows seen and a ``batch_size`` of b.
            Full operators then take about a third of the calls.
        smoothing: The weight r, or "auto" for 2L, with the rows' smoothness L estimated.
        rho: The center's speed ρ, in (0, 1]. At 1 there is no smoothing.
        lr: The step size, or "auto" to have it chosen from the rows.
        inner_steps: Steps in a stage, 100 by default, or a function of the stage's number.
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
        >>> optimizer = cm.PVRSGDA(groups, loss_fn, smoothing=0.5, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.2f}")
        1.00
        2.00

    Reference: "Single-Loop Variance-Reduced Stochastic Algorithm for Nonconvex-Concave Minimax
    Optimization", Algorithm 1.
    """

    state_type = _Estimate
    p: Setting[float | Literal["auto"]] = Setting(_checks.either("auto", _checks.fraction))
    smoothing: Setting[float | Literal["auto"]] = Setting(_checks.either("auto", _checks.non_negative))
    rho: Setting[float] = Setting(_checks.fraction)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        p: float | Literal["auto"] = "auto",
        smoothing: float | Literal["auto"] = "auto",
        rho: float = 0.1,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.p = p
        self.smoothing = smoothing
        self.rho = rho

    @classmethod
    def from_theory(cls, params: ParamsT, loss_fn: LossFn, *, L: float, p: float, **options: Any) -> Self:
        """PVRSGDA with r = 2L and the largest steps that the paper's Proposition IV.1 allows, which are tiny.

        The proposition's second bound on y's step is left out, as the paper does not define its ω.

        Args:
            params: Parameters or groups. One with an ``lr`` of its own keeps it.
            loss_fn: Gives the mean loss over the rows of a batch.
            L: Every row's gradient is L-Lipschitz.
            p: The probability of a full operator.
            options: Other arguments of the constructor, which may replace these settings.
        """
        p = _checks.fraction("p", p)
        L = max(1.0, _checks.positive("L", L))
        r = 2 * L
        gamma = 4 + 2 / L
        lr_x = p / (p * (1 + 24 * L + 2 * L**2) + 80 * gamma * L**2)
        lr_y = p / (2 * p * (1 + 9 * L) + 10 * gamma * L**2)
        settings: dict[str, Any] = {"p": p, "smoothing": r, "rho": 4 * p / (1200 * p + 9 * r * gamma)}
        optimizer = cls(params, loss_fn, **settings | options)
        for group in optimizer.param_groups:
            if group["auto_lr"] and "lr" not in options:
                group.update(lr=lr_y if group["maximize"] else lr_x, auto_lr=False)
        return optimizer

    def drop_rows(self, stage: Stage) -> None:
        if (memory := _Estimate(stage.memory)).exists:
            memory.estimate = over_rows_held(stage, memory.estimate, memory.before)

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        # The estimate's errors add up until the next full operator, and the smoothing adds to L.
        found = self._curvature(stage, z)
        steps = 1 + len(stage.rows) / self.batch_size if self.p == "auto" else 1 / self.p
        r = 2 * found.rms if self.smoothing == "auto" else self.smoothing
        return 1 / (1 / found.stable_step(steps) + 2 * r)

    def update_state(self, stage: Stage, state: _Estimate) -> None:
        z = stage.project(state.z)
        lr = self.rates(stage, z)
        steps = self.steps_in(stage)
        done = 0
        p = self.batch_size / (len(stage.rows) + self.batch_size) if self.p == "auto" else self.p
        r = 2 * self._curvature(stage, z).rms if self.smoothing == "auto" else self.smoothing
        pull = PerGroup([0.0 if group.maximize else r for group in stage.space.groups])
        drawn = stage.draw(stage.rows, self.batch_size)

        iterates = state.resume(stage, z)
        # The first step of all has no estimate to correct.
        tails = tosses_until_heads(p, stage.generator) - 1 if state.exists else 0
        while done < steps:
            terms = {"lr": rates_from(lr, done), "pull": pull, "rho": self.rho}
            if run := min(tails, steps - done):
                iterates = stage.repeat(_corrected_step, iterates, run, drawn=drawn, **terms)
                done = done + run
                tails = 0
            else:
                exact = stage.full_operator(iterates[0]).to(z)
                iterates = stage.repeat(_smoothed_step, (*iterates[:3], exact), 1, **terms)
                done = done + 1
                tails = tosses_until_heads(p, stage.generator) - 1
        state.z, center, state.before, state.estimate = iterates
        state.offset = center - state.z


def _smoothed_step(oracle: Oracle, state: Iterates, *, lr: Tensor, pull: Tensor, rho: float) -> Iterates:
    z, center, _, v = state
    moved = oracle.project(z - lr * (v + pull * (z - center)))
    return moved, center + rho * (moved - center), z, v


def _corrected_step(oracle: Oracle, state: Iterates, *, drawn: Tensor, **terms: Any) -> Iterates:
    z, center, before, v = state
    return _smoothed_step(oracle, (z, center, before, v + oracle.difference(z, before, drawn)), **terms)
