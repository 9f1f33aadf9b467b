"""The base class of every method."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torch_cminimax import _checks, _torch_internals
from torch_cminimax._engine.choice import ENGINES
from torch_cminimax._engine.inputs import Scheduled
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.survey import Survey
from torch_cminimax._history import Batch, History, InMemory, Reservoir, Retention, Storage
from torch_cminimax._history.reservoir import check_memory
from torch_cminimax.optim._core import LossFn, ParamsT, PerGroup, Setting, Stage, State
from torch_cminimax.optim._core.groups import check_group, drop_repeated_params, step_sizes
from torch_cminimax.optim._core.memory import saved_keys
from torch_cminimax.optim._core.readings import Readings
from torch_cminimax.optim._core.run import Run
from torch_cminimax.optim._core.saving import Persistence
from torch_cminimax.optim._core.stage import Progress
from torch_cminimax.optim._core.steps import Schedule, scheduled
from torch_cminimax.optim._curvature.smoothness import (
    CURVATURE_FIELDS,
    Curvature,
    Point,
    curvature,
    forget_rows,
)
from torch_cminimax.optim._driver.driver import Driver
from torch_cminimax.optim._driver.feed import Feed
from torch_cminimax.optim._driver.forgetting import require_no_variable_per_row
from torch_cminimax.optim._driver.method import MethodHooks, is_ours
from torch_cminimax.optim._driver.transaction import between_stages


class _MemorySetting(Setting[Reservoir | None]):
    """The history follows it at once, so that a change which it refuses changes nothing."""

    def __set__(self, optimizer: Any, value: Reservoir | None) -> None:
        if hasattr(optimizer, "_run") and (history := history_of(optimizer)) is not None:
            history.follow(check_memory("memory", value) or optimizer.window)
        super().__set__(optimizer, value)


@_torch_internals.sees_grad_scalers
class ContinualOptimizer(Persistence, Readings):
    """An optimizer that tracks the saddle point of the mean loss over all rows seen.

    Call ``observe(batch)`` with new rows, then ``step()``. A method subclasses this, names its ``state_type``, and
    defines ``update_state``.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` (the max player) and
            ``constraint`` (on the group's parameters taken together).
        loss_fn: Gives the mean loss over the rows of a batch, as a scalar tensor.
        lr: The step size, or "auto" to have it chosen from the rows' smoothness. With "auto" the group's
            ``lr`` is 1.0 and multiplies the chosen size, so that schedulers work; see ``step_sizes``.
        inner_steps: Steps in a stage, or a function of the stage's number that gives them.
        lr_schedule: A function of the inner steps and the stage's number, whose values multiply ``lr``.
        batch_size: Old rows drawn for each inner step.
        engine: "native", "compile", "eager", or "auto" for the fastest that can run the loss.
        seed: Seeds the optimizer's own generator. By default it is drawn from torch's global generator.
        history: Where rows are kept: ``InMemory()`` (the default), ``OnDisk(...)`` or ``FromDataset(...)``.
        sharded: Whether to split the rows among the ranks when ``torch.distributed`` is running.
        window: With a number, the loss is the mean over only so many latest rows, and older ones are not kept.
        memory: With a ``Reservoir``, the loss is the mean over a sample of all rows seen, and no others are kept.
    """

    inner_steps: Setting[int | Callable[[int], int]] = Setting(_checks.count_or_function)
    lr_schedule: Setting[Schedule | None] = Setting(_checks.either(None, _checks.function))
    batch_size: Setting[int] = Setting(_checks.count)
    window: Setting[int | None] = Setting(_checks.either(None, _checks.count), formerly=None)
    memory = _MemorySetting(check_memory, formerly=None)

    short_name: ClassVar[str]
    """The method's name on the command line, if not the class's."""
    state_type: ClassVar[type[State]] = State
    """The record of all that the method keeps."""
    projects: ClassVar[bool] = True
    """False in a method that touches the constraints only through ``linear_minimizer``."""
    _for_networks: ClassVar[bool] = False
    """True in a method that takes no differences of gradients, and so takes BatchNorm and losses that are no mean."""
    _group_keys: ClassVar[tuple[str, ...]] = ()
    """The method's own options that a group may set."""

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        lr: float | Literal["auto"] = "auto",
        inner_steps: int | Callable[[int], int] = 100,
        lr_schedule: Schedule | None = None,
        batch_size: int = 1,
        engine: str = "auto",
        seed: int | None = None,
        history: Storage | None = None,
        sharded: bool = True,
        window: int | None = None,
        memory: Reservoir | None = None,
    ) -> None:
        if not callable(loss_fn):
            raise TypeError(f"loss_fn must be a function from a batch to its mean loss, got {loss_fn!r}.")
        if engine not in ENGINES:
            raise ValueError(f"engine must be one of {', '.join(map(repr, ENGINES))}, got {engine!r}.")
        if not isinstance(history, Storage | None):
            raise TypeError(
                f"history must be InMemory(), OnDisk(folder) or FromDataset(dataset), got {history!r}."
            )
        if seed is not None and (not isinstance(seed, Integral) or not -(2**63) <= seed < 2**64):
            raise ValueError(f"seed must be a whole number of at most 64 bits, or None, got {seed!r}.")
        self._settings = {}
        self.inner_steps = inner_steps
        self.lr_schedule = lr_schedule
        self.batch_size = batch_size
        self.window = window
        self.memory = memory
        if self._retention():
            require_no_variable_per_row(loss_fn, "window or memory")
        lr = _checks.either("auto", _checks.positive)("lr", lr)
        super().__init__(params, {"lr": lr, "maximize": False, "constraint": None})
        seed = int(torch.randint(2**62, (), device="cpu") if seed is None else seed)
        sharded = _checks.flag("sharded", sharded)
        generator = torch.Generator().manual_seed(seed)
        self._run = Run(
            loss_fn, engine, history or InMemory(), sharded, self.projects, generator, self._for_networks
        )
        self._driver = Driver(self._run)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if taken := saved_keys(cls.state_type) & CURVATURE_FIELDS:
            raise TypeError(
                f"{cls.state_type.__name__} has a field {min(taken)!r}, as lr='auto' does. Rename it."
            )

    # What users call.

    def observe(self, batch: Batch) -> None:
        """Copy new rows into the history. A batch that is refused changes nothing."""
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return self.observe(batch)
        return self._run.observe(batch, self.param_groups, self._retention())

    @_torch_internals.hooked_only_if_needed
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run one stage, whole or not at all. ``closure`` is called once, first, and its value returned."""
        if _torch_internals.remove_grad_scaler_marks(self):
            raise RuntimeError(
                f"{type(self).__name__} takes its own gradients in full precision, so a GradScaler has nothing "
                "to scale. Call optimizer.step() directly; under Lightning, use precision '32' or 'bf16-mixed'."
            )
        value = None
        if closure is not None:
            with torch.enable_grad():
                value = closure()
        self._driver.step(self._as_method())
        for follow in self._run.followers:
            follow()
        return value

    def stream(
        self, batch: Batch, *, samples_per_stage: int = 1, predict: Callable[[Batch], Any] | None = None
    ) -> Any:
        """Do what ``observe`` and ``step`` on each slice of ``batch`` in turn would do, but sooner.

        After a failure or Ctrl-C the finished stages stand, no later row is kept, and ``samples`` tells where
        to go on. The exception's ``predictions`` are then those of the finished stages, or None.

        Args:
            batch: Any number of rows.
            samples_per_stage: The rows in a slice. The last may have fewer.
            predict: Evaluated on each slice before its stage, with gradients off. It is compiled like the loss,
                so it must depend on nothing but the slice and tensors, and have no other effect.

        Returns:
            What ``predict`` gave, joined along the first dimension, or None without it.
        """
        feed = feed_of(self, batch, samples_per_stage, predict)
        try:
            run_feed(self, feed)
        except BaseException as error:
            # They cannot be made again, as the model has since learned those rows.
            vars(error)["predictions"] = feed.predictions
            raise
        return feed.predictions

    def forget(self, rows: Iterable[int] | int) -> None:
        """Drop rows by their numbers in order of arrival, from 0. The next stages track the others' saddle point.

        It copies the rows that are kept, so give many numbers at once. A row that has already gone is passed over.
        """
        with torch.inference_mode(False):
            self._driver.forget(self._as_method(), rows, saved_too=True)

    def refresh(self) -> None:
        """Take a snapshot here, and the full operator over the rows of finished stages."""
        if self._run.finished_rows:
            between_stages(self._run, self._as_method(), self.take_snapshot)

    def discard_waiting(self) -> int:
        """Forget the rows observed since the last stage, as when the loss fails on one. Returns their number."""
        waiting = self.waiting
        self._run.rewind(0)
        return waiting

    # What a method defines, and what it can use.

    def prepare_state(self, stage: Stage, state: Any) -> None:
        """Set the fields that ``state`` lacks, and those that follow from the settings.

        It is called before the first stage, and again after anything was changed from outside: ``state.z``, a
        setting or a group, or the whole state, as by ``load_state_dict``, ``forget`` or a failure.
        """

    def update_state(self, stage: Stage, state: Any) -> None:
        """Take one stage, from ``state.z`` to its output there. A sum over rows must lose ``stage.left``.

        As long as it only gives steps to ``stage`` and uses no tensor of the state, many stages share a native call.
        The parameters, the loss and the optimizer's counters then stand still, so use ``stage`` and ``state`` alone.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update_state(stage, state).")

    def settle_state(self, stage: Stage, state: Any) -> None:
        """Work out from the state's tensors what is to be saved or reported. Many stages may share one call."""

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        """Go from ``z`` to the stage's output. A class that defines this is called for one stage at a time.

        Unless it also defines ``drop_rows``, its memory is emptied whenever rows leave.
        """
        state = stage.state
        state.z = z
        self.prepare_state(stage, state)
        self.update_state(stage, state)
        self.settle_state(stage, state)
        stage.catch_up()
        return state.z

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        """What ``refresh`` does, in a method that keeps a snapshot between stages."""
        raise TypeError(
            f"{type(self).__name__} keeps no snapshot between stages, so it has nothing to refresh."
        )

    def drop_rows(self, stage: Stage) -> None:
        """What ``forget`` does: take ``stage.left``, a vector of rows, out of what the memory holds of the rows.

        The others number ``len(stage.rows)``, and cannot be read. A method that defines this also takes out
        ``stage.left`` in its stages. One that does not has its memory emptied by ``forget``. In a method of
        your own it is also called after each stage in which rows lose their places in a ``Reservoir``.
        """

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        """The step size that ``lr="auto"`` stands for in this stage."""
        return self._curvature(stage, z).quiet_step(self.steps_in(stage), self.batch_size)

    def steps_in(self, stage: Stage) -> int:
        steps = self.inner_steps
        return _checks.count("inner_steps(stage)", steps(stage.number)) if callable(steps) else steps

    def rates(self, stage: Stage, z: Point) -> PerGroup:
        """The step sizes, as an input for ``Stage.repeat``. Given the state as ``z``, it seldom waits for a step."""
        groups = stage.space.groups
        sizes = step_sizes(groups, lambda: [self.automatic_lr(stage, z)] * len(groups))
        stage.step_sizes = sizes
        schedule = self.lr_schedule
        if schedule is None:
            return PerGroup(sizes)
        factors = scheduled(schedule, stage)
        return PerGroup(Scheduled(lambda *steps: (f := factors.block(*steps)).outer(f.new_tensor(sizes))))

    @property
    def _has_own_rates(self) -> bool:
        """Whether a subclass chooses steps or their sizes. It may then read z or the optimizer, or change the loss."""
        return not (is_ours(self.steps_in) and is_ours(self.rates) and is_ours(self.automatic_lr))

    @property
    def _has_steady_rates(self) -> bool:
        """Whether they follow from the settings and the rows' smoothness alone."""
        is_built_in = is_ours(self.update_state) and not self._has_own_rates
        return is_built_in and not any(map(callable, self._settings.values()))

    def _point(self, state: State) -> Point:
        """What to give ``rates``."""
        return state.z if self._has_own_rates else state

    def _retention(self) -> Retention:
        window = self._settings["window"]
        memory = self._settings["memory"]
        if window and memory:
            raise ValueError("Give window for the latest rows or memory for a sample of all, and not both.")
        return window or memory

    def _needs_order(self) -> bool:
        return not is_ours(self.drop_rows)

    def _as_method(self) -> MethodHooks:
        shared = self._drop_rows, self._settings, self.param_groups, self._retention, self._needs_order
        if is_ours(self.run_stage):
            return MethodHooks(
                self.state_type, self.prepare_state, self.update_state, self.settle_state, True, *shared
            )
        return MethodHooks(self.state_type, _nothing, self._update_by_run_stage, _nothing, False, *shared)

    def _update_by_run_stage(self, stage: Stage, state: State) -> None:
        if stage.left:
            self._empty_unknown_memory(stage)
        output = self.run_stage(stage, start := state.z)
        state.z = start if output is None else output

    def _drop_rows(self, stage: Stage) -> None:
        self._empty_unknown_memory(stage)
        self.drop_rows(stage)
        forget_rows(stage)

    def _empty_unknown_memory(self, stage: Stage) -> None:
        """A method from outside may hold sums over rows, and know nothing of rows that leave."""
        is_known = is_ours(self.run_stage) and is_ours(self.update_state)
        if not is_known and type(self._unwrapped).drop_rows is ContinualOptimizer.drop_rows:
            stage.memory = {name: value for name, value in stage.memory.items() if name in CURVATURE_FIELDS}

    def _curvature(self, stage: Stage, z: Point) -> Curvature:
        return curvature(stage, z, self.steps_in(stage) * (self.batch_size or 1))

    # What torch calls.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = check_group(self.defaults | param_group, type(self), self._group_keys)
        _torch_internals.without_compiler(torch.optim.Optimizer.add_param_group)(self, group)
        drop_repeated_params(group)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._driver = Driver(self._run)


def _nothing(stage: Stage, state: State) -> None:
    pass


# What the rest of the package may know of an optimizer, beyond its public members.


def objective_of(optimizer: ContinualOptimizer) -> Objective:
    """The loss, rows and trainable parameters as they now are. There must be rows."""
    return optimizer._run.objective(optimizer.param_groups)


def feed_of(
    optimizer: ContinualOptimizer, batch: Batch, size: int, predict: Callable[[Batch], Any] | None
) -> Feed:
    predict = _checks.either(None, _checks.function)("predict", predict)
    return Feed(optimizer._run, batch, _checks.count("samples_per_stage", size), predict)


def run_feed(optimizer: ContinualOptimizer, feed: Feed) -> None:
    """``stream``, for a caller that wants more of the feed than its predictions."""
    itself: ContinualOptimizer = getattr(optimizer, "optimizer", optimizer)  # Not Lightning's wrapper.
    # The optimizer stands still during a native call, which only a class that is written over a state expects.
    sees_each_stage = itself._has_own_rates and is_ours(itself.update_state)
    is_step_watched = sees_each_stage or _torch_internals.is_step_watched(itself, ContinualOptimizer.step)
    with torch.inference_mode(False):
        itself._driver.stream(itself._as_method(), feed, itself.step, is_step_watched)
    _torch_internals.mark_as_stepped(itself)


def restorer_of(optimizer: ContinualOptimizer) -> Callable[[], None]:
    """A function that takes back all later stages and rows, but not what they did to the parameters and the loss."""
    restore_run = optimizer._run.restorer()
    settings = dict(optimizer._settings)

    def restore() -> None:
        restore_run()
        optimizer._settings.update(settings)
        optimizer._driver = Driver(optimizer._run)

    return restore


def successor_of(
    optimizer: ContinualOptimizer, method: type[ContinualOptimizer], params: ParamsT
) -> ContinualOptimizer:
    """An optimizer of another method, which goes on with the same loss, rows and counters."""
    run = optimizer._run
    successor = method(params, run.loss_fn, window=optimizer.window, memory=optimizer.memory, seed=0)
    successor._run = replace(
        run,
        progress=replace(run.progress, memory={}),
        adapts_steps=successor._run.adapts_steps,
        engine=None,
        _objective=None,
    )
    successor._driver = Driver(successor._run)
    return successor


def start_afresh(optimizer: ContinualOptimizer) -> None:
    """Drop all that the method has worked out from the rows, whose losses are now others."""
    run = optimizer._run
    run.progress = replace(run.progress, memory={})
    optimizer._driver = Driver(run)


def drop_arrivals(optimizer: ContinualOptimizer, arrivals: Any) -> None:
    """As ``forget``, but the last checkpoint keeps its rows on disk, and so can still be loaded."""
    optimizer._driver.forget(optimizer._as_method(), arrivals, saved_too=False)


@contextmanager
def uncounted_stages(optimizer: ContinualOptimizer) -> Iterator[None]:
    """For a caller that tells by a stage's number which rows it takes."""
    run = optimizer._run
    stage = run.progress.stage
    try:
        yield
    finally:
        run.progress = replace(run.progress, stage=stage)
        optimizer._driver = Driver(run)


def vouch_for_loss(optimizer: ContinualOptimizer) -> None:
    """Promise that until the next such call, the loss is a mean that makes the same torch calls on the same tensors.

    Their values may change. It is then checked once, and not at every stage. No copy inherits the promise.
    """
    optimizer._run.promise = object()


def seed_of(optimizer: ContinualOptimizer) -> int:
    """Drawn from its generator, and so saved and restored with it."""
    return int(torch.randint(2**31, (), generator=optimizer._run.generator, device="cpu"))


def history_of(optimizer: ContinualOptimizer) -> History | None:
    return optimizer._run.history


def followers_of(optimizer: ContinualOptimizer) -> dict[Callable[..., None], Callable[[int], int]]:
    return optimizer._run.followers


def settings_of(optimizer: ContinualOptimizer) -> dict[str, Any]:
    """The method's name, its settings and its groups' options, with ``lr`` as it was given."""
    settings = {"method": type(getattr(optimizer, "optimizer", optimizer)).__name__} | optimizer._settings
    if "budget" in settings:  # Such a method chooses its own steps.
        del settings["inner_steps"], settings["lr_schedule"]
    for number, group in enumerate(optimizer.param_groups):
        options = {key: group[key] for key in optimizer.defaults if key in group}
        lr = "auto" if group["auto_lr"] else group.get("initial_lr", group["lr"])
        settings[f"group_{number}"] = options | {"lr": lr}
    return settings


def survey_of(optimizer: ContinualOptimizer) -> Survey:
    return optimizer._run.survey


def progress_of(optimizer: ContinualOptimizer) -> Progress:
    """What the finished stages left, to be read only."""
    return optimizer._run.progress
