"""ReplayAdam: Adam on rows drawn from all those held, for neural networks."""

import math
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import RowWeights
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.space import Group
from torch_cminimax._history.schema import CollateFn
from torch_cminimax._tensors import restorer
from torch_cminimax.optim._base import ContinualOptimizer, progress_of
from torch_cminimax.optim._core import (
    Drawn,
    InPlace,
    LossFn,
    ParamsT,
    PerStep,
    Setting,
    Stage,
    State,
)
from torch_cminimax.optim._core.groups import step_sizes
from torch_cminimax.optim._core.options import RunOptions
from torch_cminimax.optim._networks.adam import (
    BETAS,
    EPS,
    AdamOptions,
    Iterates,
    inputs_of_steps,
    plain_step,
    rescaling,
    weighted_step,
)
from torch_cminimax.optim._networks.replay import SIZES, Replay

_LR = 0.05
_WARMING_STEPS = 100
_MOST_ASCENT = 0.01
"""A multiplier that outruns the network's answer to it sets the two circling."""
_AVERAGING = 150
_AVERAGING_IN_A_GAME = 30
"""The mean spans about one in so many of the steps taken. In a game it has to span the players' circles."""
_ROUND = 32
"""Steps whose rows are drawn together. Between rounds the rows' sizes come back from the device."""


class _Adam(State):
    iterate: Tensor
    mean: Tensor  # What the last stage left in the parameters.
    first_moment: Tensor
    second_moment: Tensor
    steps: int = 0
    credit: int = 0  # Calls left over, too few for a step.
    gradient_norm: Tensor | None = None
    betas: list[list[float]] | None = None  # Of the last steps: each group's first, and each group's second.


class ReplayAdam(ContinualOptimizer):
    """Trains a neural network on all rows held: Adam, on batches that favour the rows it fits worst.

    A row's size is the length of its gradient at the network's output, when it was last drawn. Of a batch's rows,
    30% are drawn uniformly and 70% by size. Weights undo that bias, so h, the batch's gradient with the max
    player's sign reversed, estimates that of all rows. With Π the projection onto the constraints, step t is::

        m, v = moving means of h and of h²
        z = Π((1 − lr·weight_decay)·z − lr·m / (√v + eps))
        z̄ = z̄ + c / (c + t − 1)·(z − z̄),  with c = 150, or 30 if there is a max player

    The parameters hold z̄ between stages, and the steps go on from z unless you have changed them. A group whose
    constraint is not a ``Box`` has one v for all its entries, or Π would lead to the wrong point.

    It is the one method that takes a loss which is no mean of its rows' own losses, as with ``nn.BatchNorm``, a mean
    over tokens or a contrastive loss. Rows are then drawn uniformly.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize``, ``constraint``, ``betas``,
            ``eps`` and ``weight_decay``.
        loss_fn: Gives the loss of a batch, as a scalar.
        budget: Gradient calls for each new row. A stage with no new rows gets ``budget`` and two calls a row held.
        batch_size: Rows drawn for each step. Calls that do not fill a batch are saved for the next stage.
        lr: Adam's step size. "auto" is 0.05 / √(the most inputs of any unit in the group), and at most 0.01
            for the max player. It is reached over the first 100 steps, and suits weights that start at random.
            Give a number to fine-tune.
        betas: As in ``torch.optim.AdamW``, whose second is 0.999 by default.
        eps: As in ``torch.optim.AdamW``.
        weight_decay: As in ``torch.optim.AdamW``, whose default is 0.01.
        max_grad_norm: With a number, each step's gradient is clipped to that length, as by ``clip_grad_norm_``.
        collate_fn: With a function, ``observe`` and ``stream`` take a list of rows of any length or structure, as a
            ``Dataset`` gives them. The loss gets ``collate_fn(drawn_rows)``, on the model's device.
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
    max_grad_norm: Setting[float | None] = Setting(_checks.either(None, _checks.positive), formerly=None)
    _for_networks = True
    _group_keys = AdamOptions._fields

    def __init__(  # type: ignore[misc]
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        budget: int = 300,
        batch_size: int = 128,
        lr: float | Literal["auto"] = "auto",
        betas: tuple[float, float] = BETAS,
        eps: float = EPS,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        collate_fn: CollateFn | None = None,
        **options: Unpack[RunOptions],
    ) -> None:
        if given := options.keys() & {"inner_steps", "lr_schedule"}:
            raise TypeError(
                f"ReplayAdam takes no {min(given)}. Set budget, and change lr between stages with a scheduler."
            )
        super().__init__(params, loss_fn, lr=lr, batch_size=batch_size, **options)
        self.budget = budget
        self.max_grad_norm = max_grad_norm
        self._run.collate_fn = _checks.either(None, _checks.function)("collate_fn", collate_fn)
        self._fill_groups(AdamOptions.of({"betas": betas, "eps": eps, "weight_decay": weight_decay}))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._fill_groups(AdamOptions())  # Release 0.2.0 saved none.

    def _fill_groups(self, options: AdamOptions) -> None:
        for group in (self.defaults, *self.param_groups):
            group.update(options._asdict() | group)
            AdamOptions.of(group)

    @property
    def collate_fn(self) -> CollateFn | None:
        """As given to the constructor."""
        return self._run.collate_fn

    @property
    def gradient_norm(self) -> float | None:
        """The length of the last step's gradient, before it was clipped."""
        norm = _Adam(progress_of(self).memory).gradient_norm
        return None if norm is None else float(norm)

    def prepare_state(self, stage: Stage, state: _Adam) -> None:
        if not state.exists:
            state.first_moment = state.second_moment = torch.zeros_like(state.z)

    def update_state(self, stage: Stage, state: _Adam) -> None:
        if not state.exists or not torch.equal(state.z, stage.space.rounded(state.mean)):
            state.iterate = state.mean = stage.project(state.z)
        calls = self.budget * len(stage.new) or self.budget + 2 * len(stage.rows)
        limit = stage.counts["ifo"] + state.credit + calls
        replay = Replay(stage, state.iterate, state.steps, self.batch_size)
        limit += replay.free_calls
        stage.on_failure(restorer(stage.objective.norms.statistics()))

        _follow_betas(stage, state)
        while (steps := min(_ROUND, (limit - stage.counts["ifo"]) // self.batch_size)) > 0:
            iterates = (
                state.iterate,
                state.mean,
                state.first_moment,
                state.second_moment,
                state.z.new_zeros(()),
            )
            iterates = self._take_round(
                stage, replay, iterates, range(state.steps + 1, state.steps + steps + 1)
            )
            state.iterate, state.mean, state.first_moment, state.second_moment, state.gradient_norm = iterates
            state.steps += steps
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
        inputs = inputs_of_steps(groups, stage.step_sizes, steps) | {
            "rows": Drawn(rows),
            "max_norm": self.max_grad_norm,
            "of_mean": PerStep(self._shares_of_mean(stage, steps)),
        }
        if not replay.is_weighted:
            return stage.repeat(plain_step, state, len(steps), **inputs)
        sizes = state[0].new_zeros(rows.shape)
        slots = torch.arange(len(steps), device="cpu")[:, None]
        inputs |= {"weights": RowWeights(weights), "sizes": InPlace(sizes), "slot": PerStep(slots)}
        state = stage.repeat(weighted_step, state, len(steps), **inputs)
        replay.note(rows, sizes)
        return state

    def _shares_of_mean(self, stage: Stage, steps: range) -> Tensor:
        """What each step contributes to z̄."""
        is_game = any(group.maximize for group in stage.space.groups)
        # Under a window, the mean must not lag by more than a small part of it.
        most = self.budget * self.window / self.batch_size if self.window else math.inf
        if len(stage.rows) == 1 and not is_game:
            most = 0  # The draws have no noise to even out.
        c = _AVERAGING_IN_A_GAME if is_game else _AVERAGING
        return torch.tensor([c / (c + min(t - 1, most)) for t in steps], dtype=torch.float64, device="cpu")


def _follow_betas(stage: Stage, state: _Adam) -> None:
    """A scheduler such as ``OneCycleLR`` changes them."""
    by_group = [AdamOptions.of(group.options).betas for group in stage.space.groups]
    betas = [list(moments) for moments in zip(*by_group, strict=True)]
    if state.steps and state.betas not in (None, betas):
        first, second = (rescaling(*pair, state.steps) for pair in zip(state.betas or (), betas, strict=True))
        state.first_moment = stage.space.spread(first) * state.first_moment
        state.second_moment = stage.space.spread(second) * state.second_moment
    state.betas = betas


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
