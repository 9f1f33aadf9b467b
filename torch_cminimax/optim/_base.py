"""The base class of every method."""

import copy
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, Literal, TypedDict

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks, _torch_internals
from torch_cminimax._engine.choice import ENGINES
from torch_cminimax._engine.inputs import PerGroup, PerStep
from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._engine.objective import LossFn
from torch_cminimax._history import Batch, InMemory, Storage
from torch_cminimax.optim import _checkpoint
from torch_cminimax.optim._groups import check_group, drop_repeated_params, step_sizes
from torch_cminimax.optim._run import Run
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._smoothness import Curvature, curvature
from torch_cminimax.optim._stage import Stage

Schedule = Callable[[Tensor, int], Tensor]
"""A function of the inner steps t = 0, 1, ... (a float64 vector) and of the stage's number."""


class RunOptions(TypedDict, total=False):
    """The arguments of ``ContinualOptimizer`` that every method takes."""

    batch_size: int
    engine: str
    seed: int | None
    history: Storage | None
    sharded: bool


class Options(RunOptions, total=False):
    """Those, and the arguments of methods that repeat a step of a given size."""

    lr: float | Literal["auto"]
    inner_steps: int | Callable[[int], int]
    lr_schedule: Schedule | None


@_torch_internals.sees_grad_scalers
class ContinualOptimizer(Optimizer):
    """An optimizer that tracks the saddle point of the mean loss over all rows seen.

    Call ``observe(batch)`` with new rows, then ``step()``. A method subclasses this and defines ``run_stage``.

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
    """

    inner_steps: Setting[int | Callable[[int], int]] = Setting(_checks.count_or_function)
    lr_schedule: Setting[Schedule | None] = Setting(_checks.either(None, _checks.function))
    batch_size: Setting[int] = Setting(_checks.count)

    short_name: ClassVar[str]
    """The method's name on the command line, if not the class's."""
    projects: ClassVar[bool] = True
    """False in a method that touches the constraints only through ``linear_minimizer``."""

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
        self._settings: dict[str, Any] = {}
        self.inner_steps, self.lr_schedule, self.batch_size = inner_steps, lr_schedule, batch_size
        lr = _checks.either("auto", _checks.positive)("lr", lr)
        super().__init__(params, {"lr": lr, "maximize": False, "constraint": None})
        generator = torch.Generator().manual_seed(
            int(torch.randint(2**62, (), device="cpu") if seed is None else seed)
        )
        self._run = Run(
            loss_fn, engine, history or InMemory(), _checks.flag("sharded", sharded), self.projects, generator
        )

    # What users call.

    def observe(self, batch: Batch) -> None:
        """Copy new rows into the history. A batch that is refused changes nothing."""
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return self.observe(batch)
        return self._run.observe(batch, self.param_groups[0]["params"][0].device)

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
        self._run.advance(self.param_groups, self.batch_size, self.run_stage, is_stage=True)
        return value

    def refresh(self) -> None:
        """Take a snapshot here, and the full operator over the rows of finished stages."""
        if self._run.progress.rows:
            self._run.advance(self.param_groups, self.batch_size, self.take_snapshot, is_stage=False)

    def discard_waiting(self) -> int:
        """Forget the rows observed since the last stage, as when the loss fails on one. Returns their number."""
        waiting = self.waiting
        self._run.discard_waiting()
        return waiting

    @property
    def stage(self) -> int:
        """Stages done."""
        return self._run.progress.stage

    @property
    def samples(self) -> int:
        """Rows seen, with those that wait for the next ``step``."""
        return len(self._run.history or ())

    @property
    def waiting(self) -> int:
        """Rows observed since the last stage."""
        return self.samples - self._run.progress.rows

    @property
    def ifo(self) -> int:
        """Per-row gradients that the method evaluated, set-up estimates included and metrics not."""
        return self._run.progress.counts["ifo"]

    @property
    def refreshes(self) -> int:
        """Full operators computed at a new snapshot."""
        return self._run.progress.counts["refreshes"]

    @property
    def snapshot(self) -> list[Tensor] | None:
        """A copy of the trainable parameters as of the last refresh, if there was one."""
        w = self._run.progress.memory.get("snapshot")
        return None if w is None else self._run.objective(self.param_groups).space.unflatten(w.clone())

    @property
    def step_sizes(self) -> list[float]:
        """The step size that each group with trainable parameters had in the last stage."""
        return list(self._run.progress.step_sizes)

    @property
    def engine(self) -> str:
        """The engine in use. "auto" settles at the first stage, and may stay "auto" until then."""
        return self._run.engine.name if self._run.engine else self._run.wanted_engine

    def native_source(self) -> str:
        """The loops that the native engine has generated so far, as the Python source given to Numba."""
        engine = self._run.engine
        if not isinstance(engine, NativeEngine):
            raise RuntimeError(
                f"There is no native source: the engine is {self.engine!r}, or no stage has run."
            )
        return engine.source()

    # What a method defines, and what it can use.

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        """Go from ``z``, the trainable parameters as one vector, to the stage's output."""
        raise NotImplementedError(f"{type(self).__name__} must define run_stage(stage, z).")

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        """What ``refresh`` does, in a method that keeps a snapshot between stages."""
        raise TypeError(
            f"{type(self).__name__} keeps no snapshot between stages, so it has nothing to refresh."
        )

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        """The step size that ``lr="auto"`` stands for in this stage."""
        return self._curvature(stage, z).quiet_step(self.steps_in(stage), self.batch_size)

    def steps_in(self, stage: Stage) -> int:
        steps = self.inner_steps
        return _checks.count("inner_steps(stage)", steps(stage.number)) if callable(steps) else steps

    def rates(self, stage: Stage, z: Tensor) -> PerGroup:
        """The step sizes, as an input for ``Stage.repeat``."""
        groups = stage.space.groups
        sizes = step_sizes(groups, lambda: [self.automatic_lr(stage, z)] * len(groups))
        stage.step_sizes, schedule = sizes, self.lr_schedule
        if schedule is None:
            return PerGroup(sizes)

        def scheduled(start: int, stop: int) -> Tensor:
            t = torch.arange(start, stop, dtype=torch.float64)
            factors = torch.as_tensor(schedule(t, stage.number), dtype=t.dtype).expand(len(t))
            return torch.outer(factors, t.new_tensor(sizes))

        return PerGroup(PerStep(scheduled))

    def _curvature(self, stage: Stage, z: Tensor) -> Curvature:
        return curvature(stage, z, self.steps_in(stage) * (self.batch_size or 1))

    # What torch calls.

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = check_group(self.defaults | param_group, type(self))
        super().add_param_group(group)
        drop_repeated_params(group)

    # Saving and loading are torch's outermost hooks, so that the user's own hooks see the whole state.

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to go on exactly, the history included. With several ranks, all must call it."""

        def pack(_: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
            return _checkpoint.pack(state, self._method, self._settings, self.param_groups, self._run)

        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state, with its settings and step sizes. A refused state changes nothing."""
        unpacked: list[_checkpoint.Unpacked] = []

        def unpack(_: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
            with torch.inference_mode(False):
                unpacked.append(
                    _checkpoint.unpack(
                        state, type(self._unwrapped), self._settings, self.param_groups, self._run
                    )
                )
            return state

        def commit(_: Optimizer) -> None:
            ((constraints, settings, run),) = unpacked
            for group, constraint in zip(self.param_groups, constraints, strict=True):
                group["constraint"] = constraint
            self._settings.update(settings)
            vars(self._run).update(vars(run))

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(commit, prepend=True),
        ):
            # torch rebinds param_groups, which must happen on the optimizer itself. It also needs a dict.
            Optimizer.load_state_dict(self._unwrapped, state_dict if isinstance(state_dict, dict) else {})

    @property
    def _unwrapped(self) -> "ContinualOptimizer":
        """The optimizer itself, where ``self`` is Lightning's wrapper."""
        return getattr(self, "optimizer", self)

    @property
    def _method(self) -> str:
        return type(self._unwrapped).__name__

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's wrapper of step() belong to this very object, as in torch.
        return {
            k: v
            for k, v in vars(self).items()
            if k != "step" and not _torch_internals.holds_optimizer_hooks(k)
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> "ContinualOptimizer":
        twin = memo[id(self)] = object.__new__(type(self))
        originals = self._run.originals
        memo[id(originals)] = {}
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        if twin._run.loss_fn is self._run.loss_fn:
            # A closure is not copied, and still reads the original tensors. The twin borrows those.
            for mine, theirs in zip(self.param_groups, twin.param_groups, strict=True):
                for p, twin_p in zip(mine["params"], theirs["params"], strict=True):
                    twin._run.originals[twin_p] = originals.get(p, p)
        return twin
