"""ReplayAdam: Adam on rows drawn from all those held, for neural networks."""

import math
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._constraints import Box
from torch_cminimax._engine.inputs import RowWeights
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.space import Group
from torch_cminimax._tensors import restorer
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import (
    Drawn,
    InPlace,
    LossFn,
    Oracle,
    ParamsT,
    PerGroup,
    PerStep,
    Setting,
    Stage,
    State,
)
from torch_cminimax.optim._core.groups import step_sizes
from torch_cminimax.optim._core.options import RunOptions
from torch_cminimax.optim._networks.replay import SIZES, Replay

_MOMENTUM = 0.9
_EPSILON = 1e-8
_SMOOTHING = 0.99
"""Below Adam's usual 0.999, which answers a new class too late and lets the steps overshoot."""
_LR = 0.05
_WARMING_STEPS = 100
_MOST_ASCENT = 0.01
"""A multiplier that outruns the network's answer to it sets the two circling."""
_AVERAGING = 150
_AVERAGING_IN_A_GAME = 30
"""The mean spans about one in so many of the steps taken. In a game it has to span the players' circles."""
_ROUND = 32
"""Steps whose rows are drawn together. Between rounds the rows' sizes come back from the device."""

Iterates = tuple[Tensor, Tensor, Tensor, Tensor]
"""z, its moving mean, and Adam's two moments."""


class _Adam(State):
    iterate: Tensor
    mean: Tensor  # What the last stage left in the parameters.
    first_moment: Tensor
    second_moment: Tensor
    steps: int = 0
    credit: int = 0  # Calls left over, too few for a step.


class ReplayAdam(ContinualOptimizer):
    """Trains a neural network on all rows held: Adam, on batches that favour the rows it fits worst.

    A row's size is the length of its gradient at the network's output, when it was last drawn. Of a batch's rows,
    30% are drawn uniformly and 70% by size. Weights undo that bias, so h, the batch's gradient with the max
    player's sign reversed, estimates that of all rows. With Π the projection onto the constraints, step t is::

        m, v = moving means of h and of h²
        z = Π(z − lr·m / √v)
        z̄ = z̄ + c / (c + t − 1)·(z − z̄),  with c = 150, or 30 if there is a max player

    The parameters hold z̄ between stages, and the steps go on from z unless you have changed them. A group whose
    constraint is not a ``Box`` has one v for all its entries, or Π would lead to the wrong point.

    It keeps no snapshot, and is the one method that trains ``nn.BatchNorm`` layers. With those, rows are drawn
    uniformly.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        budget: Gradient calls for each new row. A stage with no new rows gets ``budget`` and two calls a row held.
        batch_size: Rows drawn for each step. Calls that do not fill a batch are saved for the next stage.
        lr: Adam's step size. "auto" is 0.05 / √(the most inputs of any unit in the group), and at most 0.01
            for the max player. It is reached over the first 100 steps, and suits weights that start at random.
            Give a number to fine-tune.
        window: With a number, the loss is the mean over only so many latest rows.
        memory: With a ``Reservoir``, it is the mean over a sample of all rows seen.
        engine: "native", "compile", "eager", or "auto": native for a small, plain network, and else eager.
        seed: Seeds the draws of rows. By default it comes from torch's global generator.
        history: Where rows are kept: ``InMemory()`` (the default), ``OnDisk(...)`` or ``FromDataset(...)``.
        sharded: Whether to split the rows among the ranks when ``torch.distributed`` is running.

    Example:
        >>> import torch, torch_cminimax as cm
        >>> from torch import nn
        >>> _ = torch.manual_seed(0)
        >>> model = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 2))
        >>> def loss_fn(batch):
        ...     return nn.functional.cross_entropy(model(batch[0]), batch[1])
        >>> optimizer = cm.ReplayAdam(model.parameters(), loss_fn, engine="eager", seed=0)
        >>> points = torch.randn(60, 2)
        >>> labels = (points.prod(1) > 0).long()
        >>> for batch in zip(points.split(10), labels.split(10)):
        ...     optimizer.observe(batch)
        ...     optimizer.step()
        >>> bool((model(points).argmax(1) == labels).float().mean() > 0.9)
        True

    Reference: "Adam: A Method for Stochastic Optimization", and for the sizes "Not All Samples Are Created Equal:
    Deep Learning with Importance Sampling".
    """

    state_type = _Adam
    budget: Setting[int] = Setting(_checks.count)
    _for_networks = True

    def __init__(  # type: ignore[misc]
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        budget: int = 300,
        batch_size: int = 128,
        lr: float | Literal["auto"] = "auto",
        **options: Unpack[RunOptions],
    ) -> None:
        if given := options.keys() & {"inner_steps", "lr_schedule"}:
            raise TypeError(
                f"ReplayAdam takes no {min(given)}. Set budget, and change lr between stages with a scheduler."
            )
        super().__init__(params, loss_fn, lr=lr, batch_size=batch_size, **options)
        self.budget = budget

    def prepare_state(self, stage: Stage, state: _Adam) -> None:
        if not state.exists:
            state.first_moment = state.second_moment = torch.zeros_like(state.z)

    def update_state(self, stage: Stage, state: _Adam) -> None:
        if not state.exists or not torch.equal(state.z, stage.space.rounded(state.mean)):
            state.iterate = state.mean = stage.project(state.z)
        calls = self.budget * len(stage.new) or self.budget + 2 * len(stage.rows)
        limit = stage.counts["ifo"] + state.credit + calls
        replay = Replay(stage, stage.objective, state.iterate, state.steps)
        stage.on_failure(restorer(stage.objective.norms.statistics()))

        iterates = state.iterate, state.mean, state.first_moment, state.second_moment
        while (steps := min(_ROUND, (limit - stage.counts["ifo"]) // self.batch_size)) > 0:
            iterates = self._take_round(
                stage, replay, iterates, range(state.steps + 1, state.steps + steps + 1)
            )
            state.steps += steps
        state.iterate, state.mean, state.first_moment, state.second_moment = iterates
        state.credit = limit - stage.counts["ifo"]
        state.z = state.mean
        _share_statistics(stage.objective)

    def drop_rows(self, stage: Stage) -> None:
        SIZES.drop_rows(stage)

    def _take_round(self, stage: Stage, replay: Replay, state: Iterates, steps: range) -> Iterates:
        groups = stage.space.groups
        warmth = min(1.0, steps[-1] / _WARMING_STEPS)
        stage.step_sizes = step_sizes(groups, lambda: [warmth * _automatic_lr(group) for group in groups])
        rows, weights = replay.draw(len(steps), self.batch_size)
        joint = [group.span for group in groups if not isinstance(group.constraint, Box | None)]
        inputs = {
            "rows": Drawn(rows),
            "lr": PerGroup(stage.step_sizes),
            "shares": PerStep(self._shares(steps, is_game=any(group.maximize for group in groups))),
            "joint": tuple((span.start, span.stop) for span in joint),
            "is_free": all(group.constraint is None for group in groups),
        }
        if not replay.is_weighted:
            return stage.repeat(_plain_step, state, len(steps), **inputs)
        sizes = state[0].new_zeros(rows.shape)
        slots = torch.arange(len(steps), device="cpu")[:, None]
        inputs |= {"weights": RowWeights(weights), "sizes": InPlace(sizes), "slot": PerStep(slots)}
        state = stage.repeat(_weighted_step, state, len(steps), **inputs)
        replay.note(rows, sizes)
        return state

    def _shares(self, steps: range, is_game: bool) -> Tensor:
        """What each step contributes to m, v and z̄. The first two include Adam's correction of their bias."""
        # Under a window, the mean must not lag by more than a small part of it.
        most = self.budget * self.window / self.batch_size if self.window else math.inf
        c = _AVERAGING_IN_A_GAME if is_game else _AVERAGING
        shares = [
            [
                *((1 - kept) / (1 - kept**t) for kept in (_MOMENTUM, _SMOOTHING)),
                c / (c + min(t - 1, most)),
            ]
            for t in steps
        ]
        return torch.tensor(shares, dtype=torch.float64, device="cpu")


def _automatic_lr(group: Group) -> float:
    """A fixed share of the size that torch gives the widest layer's first weights."""
    trained = (p for p in group.options["params"] if p.requires_grad and p.numel())
    lr = _LR / math.sqrt(max(math.prod(p.shape[1:]) for p in trained))
    return min(lr, _MOST_ASCENT) if group.maximize else lr


def _share_statistics(objective: Objective) -> None:
    """Each rank's BatchNorm saw its own part of the batches."""
    if (ranks := objective.history.ranks).size > 1:
        for buffer in objective.norms.statistics():
            buffer.copy_(
                ranks.sum(buffer) / ranks.size if buffer.is_floating_point() else ranks.first(buffer)
            )


def _plain_step(oracle: Oracle, state: Iterates, *, rows: Tensor, **terms: Any) -> Iterates:
    return _update(oracle, state, oracle(state[0], rows), **terms)


def _weighted_step(
    oracle: Oracle,
    state: Iterates,
    *,
    rows: Tensor,
    weights: Tensor,
    sizes: Tensor,
    slot: Tensor,
    **terms: Any,
) -> Iterates:
    h, found = oracle.weighted(state[0], rows, weights)
    sizes.index_put_((slot,), found[None])
    return _update(oracle, state, h, **terms)


def _update(
    oracle: Oracle,
    state: Iterates,
    h: Tensor,
    *,
    lr: Tensor,
    shares: Tensor,
    joint: tuple[tuple[int, int], ...],
    is_free: bool,
) -> Iterates:
    (z, mean, m, v) = state
    (of_m, of_v, of_mean) = shares.unbind()
    squares = h * h
    for start, stop in joint:
        squares = torch.cat(
            [squares[:start], squares[start:stop].mean().expand(stop - start), squares[stop:]]
        )
    m = m.lerp(h, of_m)
    v = v.lerp(squares, of_v)
    z = z.addcdiv(lr * m, v.sqrt() + _EPSILON, value=-1)
    z = z if is_free else oracle.project(z)
    return z, mean.lerp(z, of_mean), m, v
