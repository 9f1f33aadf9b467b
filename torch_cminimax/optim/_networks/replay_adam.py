"""ReplayAdam: Adam on rows drawn from all those held, for neural networks."""

import math
from typing import Any, Literal, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import RowWeights, Step
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._history.reservoir import check_memory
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
)
from torch_cminimax.optim._core.groups import step_sizes
from torch_cminimax.optim._core.options import MachineOptions
from torch_cminimax.optim._networks.adam import EPS, AdamOptions, inputs_of_steps, plain_step, weighted_step
from torch_cminimax.optim._networks.distillation import OUTPUTS, Distillation, distilling_step, forget_outputs
from torch_cminimax.optim._networks.pace import Pace, pace_for
from torch_cminimax.optim._networks.rates import automatic_rates, measure_inputs
from torch_cminimax.optim._networks.replay import SIZES, Replay
from torch_cminimax.optim._networks.state import AdamState

_AVERAGING_IN_A_GAME = 30
"""The mean has to span the players' circles."""
_ROUND = 32
"""Steps whose rows are drawn together. Between rounds the rows' sizes come back from the device."""


class _Batches(NamedTuple):
    steps: int
    size: int
    for_new_rows: int = 0


def _check_module(name: str, value: Any) -> nn.Module | None:
    if not isinstance(value, nn.Module | None):
        raise TypeError(f"{name} must be a module that the loss calls, such as the model, got {value!r}.")
    return value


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

    With a ``Reservoir``, the new rows take part of each batch in turn, and each step first moves z a little
    toward z̄. A smaller memory has a smaller ``budget`` and a smaller c, down to 20 and 10 at 400 rows.

    It is the one method that takes a loss which is no mean of its rows' own losses, as with ``nn.BatchNorm``, a mean
    over tokens or a contrastive loss. Rows are then drawn uniformly.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize``, ``constraint``, ``betas``,
            ``eps`` and ``weight_decay``.
        loss_fn: Gives the loss of a batch, as a scalar.
        budget: Gradient calls for each new row: 300 by default, or fewer in a reservoir of under 6,000 rows, but not
            below any group's ``least_budget``. A stage with no new rows gets ``budget`` and two calls a row held.
        batch_size: Rows drawn for each step: 128 by default, or as few as 40 in a small reservoir. Calls that do not
            fill a batch are saved for the next stage, but in a reservoir a stage makes at least two for each new row.
        lr: Adam's step size. "auto" is 0.05 / √(the most inputs of any unit in the group), and at most 0.01
            for the max player. It is reached over the first 100 steps, and suits weights that start at random.
            In a reservoir it also follows the size of the layers' inputs. Give a number to fine-tune.
        betas: As in ``torch.optim.AdamW``. By default (0.9, 0.99), and (0.9, 0.999) in a reservoir.
        eps: As in ``torch.optim.AdamW``.
        weight_decay: As in ``torch.optim.AdamW``, whose default is 0.01.
        max_grad_norm: With a number, each step's gradient is clipped to that length, as by ``clip_grad_norm_``.
        collate_fn: With a function, ``observe`` and ``stream`` take a list of rows of any length or structure, as a
            ``Dataset`` gives them. The loss gets ``collate_fn(drawn_rows)``, on the model's device.
        distill: A module that the loss calls, such as the model or its head. Its outputs for a row are stored when
            the row has first been learned, and are matched when it is replayed. It needs the eager engine.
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
    Deep Learning with Importance Sampling". ``distill`` is after "Dark Experience for General Continual Learning".
    """

    state_type = AdamState
    distill: Setting[nn.Module | None] = Setting(_check_module, formerly=None)
    budget: Setting[int] = Setting(_checks.count)
    max_grad_norm: Setting[float | None] = Setting(_checks.either(None, _checks.positive), formerly=None)
    _for_networks = True
    _group_keys = AdamOptions._fields

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        budget: int | None = None,
        batch_size: int | None = None,
        lr: float | Literal["auto"] = "auto",
        betas: tuple[float, float] | None = None,
        eps: float = EPS,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        collate_fn: CollateFn | None = None,
        distill: nn.Module | None = None,
        **options: Unpack[MachineOptions],
    ) -> None:
        if given := options.keys() & {"inner_steps", "lr_schedule"}:
            raise TypeError(
                f"ReplayAdam takes no {min(given)}. Set budget, and change lr between stages with a scheduler."
            )
        pace = pace_for(check_memory("memory", options.get("memory")))
        batch_size = pace.batch_size if batch_size is None else batch_size
        betas = pace.betas if betas is None else betas
        super().__init__(params, loss_fn, lr=lr, batch_size=batch_size, **options)
        least = (group.get("least_budget", 0) for group in self.param_groups)
        self.budget = max(pace.budget, *least) if budget is None else budget
        self.distill = distill
        self.max_grad_norm = max_grad_norm
        self._run.collate_fn = _checks.either(None, _checks.function)("collate_fn", collate_fn)
        self._fill_groups(AdamOptions.of({"betas": betas, "eps": eps, "weight_decay": weight_decay}))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._fill_groups(AdamOptions(Pace().betas))  # Release 0.2.0 saved none.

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
        norm = AdamState(progress_of(self).memory).gradient_norm
        return None if norm is None else float(norm)

    def prepare_state(self, stage: Stage, state: AdamState) -> None:
        if not state.exists:
            state.first_moment = state.second_moment = torch.zeros_like(state.z)

    def update_state(self, stage: Stage, state: AdamState) -> None:
        if self.distill is not None and stage.engine.name != "eager":
            raise Unsupported("distill follows a module's calls")
        if not state.exists or not torch.equal(state.z, stage.space.rounded(state.mean)):
            state.iterate = state.mean = stage.project(state.z)
        state.follow(stage.space)
        if self.memory and any(group["auto_lr"] for group in self.param_groups):
            measure_inputs(stage, state.iterate, state.steps, self.batch_size)
        calls = self.budget * len(stage.new) or self.budget + 2 * len(stage.rows)
        limit = stage.counts["ifo"] + state.credit + calls
        replay = Replay(stage, state.iterate, state.steps, self.batch_size, self.budget)
        limit += replay.free_calls
        distillation = self._distillation(stage)
        stage.on_failure(restorer(stage.objective.norms.statistics()))

        batches = self._batches(stage, limit - stage.counts["ifo"])
        for done in range(0, batches.steps, _ROUND):
            one_round = batches._replace(steps=min(_ROUND, batches.steps - done))
            self._take_round(stage, state, one_round, replay, distillation)
        if distillation:
            distillation.finish(state.iterate, self.batch_size)
        state.credit = limit - stage.counts["ifo"]
        if self.memory:
            state.credit = max(state.credit, 0)  # What the new rows needed beyond the budget is not owed.
        state.z = state.mean
        _share_statistics(stage.objective)

    def drop_rows(self, stage: Stage) -> None:
        SIZES.drop_rows(stage)
        OUTPUTS.drop_rows(stage)

    def _distillation(self, stage: Stage) -> Distillation | None:
        if self.distill is None:
            forget_outputs(stage)  # They would no longer follow the rows.
            return None
        return Distillation(stage, self.distill)

    def _batches(self, stage: Stage, calls: int) -> _Batches:
        new = len(stage.new)
        if not (self.memory and new):
            return _Batches(calls // self.batch_size, self.batch_size)
        # A new row may get no place, so this stage learns from each, and from as many others, whatever the budget.
        size = min(self.batch_size, max(self.budget, 2) * new)
        steps = max(calls // size, math.ceil(new / (size // 2 or 0.5)))
        return _Batches(
            steps, size, math.ceil(max(pace_for(self.memory).share_of_new_rows * size, new / steps))
        )

    def _take_round(
        self,
        stage: Stage,
        state: AdamState,
        batches: _Batches,
        replay: Replay,
        distillation: Distillation | None,
    ) -> None:
        groups = stage.space.groups
        steps = range(state.steps + 1, state.steps + batches.steps + 1)
        stage.step_sizes = step_sizes(groups, lambda: automatic_rates(stage, steps[-1]))
        rows, weights = replay.draw(*batches)
        step: Step = plain_step
        inputs = inputs_of_steps(groups, stage.step_sizes, steps) | {
            "rows": Drawn(rows),
            "max_norm": self.max_grad_norm,
            "pull": pace_for(self.memory).pull or None,
            "of_mean": PerStep(self._shares_of_mean(stage, steps)),
        }
        if replay.is_weighted:
            step = weighted_step
            sizes = state.z.new_zeros(rows.shape)
            slots = torch.arange(len(steps), device="cpu")[:, None]
            inputs |= {"weights": RowWeights(weights), "sizes": InPlace(sizes), "slot": PerStep(slots)}
        if distillation:
            inputs |= {"inner": step, "distillation": distillation}
            step = distilling_step
        state.iterates = stage.repeat(step, state.iterates, len(steps), **inputs)
        state.steps = steps[-1]
        if replay.is_weighted:
            replay.note(rows, sizes)

    def _shares_of_mean(self, stage: Stage, steps: range) -> Tensor:
        """What each step contributes to z̄."""
        is_game = any(group.maximize for group in stage.space.groups)
        # Under a window, the mean must not lag by more than a small part of it.
        most = self.budget * self.window / self.batch_size if self.window else math.inf
        if len(stage.rows) == 1 and not is_game:
            most = 0  # The draws have no noise to even out.
        c = min(pace_for(self.memory).averaging, _AVERAGING_IN_A_GAME if is_game else math.inf)
        return torch.tensor([c / (c + min(t - 1, most)) for t in steps], dtype=torch.float64, device="cpu")


def _share_statistics(objective: Objective) -> None:
    """Each rank's BatchNorm saw its own part of the batches."""
    if (ranks := objective.history.ranks).size > 1:
        for buffer in objective.norms.statistics():
            buffer.copy_(
                ranks.sum(buffer) / ranks.size if buffer.is_floating_point() else ranks.first(buffer)
            )
