"""Picks the engine, and moves to a slower one, with one message, when the loss is beyond it."""

import traceback
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torch_cminimax._engine.compiled import CompileEngine
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.inputs import Argument, State, Step
from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.engine import TracingEngine
from torch_cminimax._engine.tracing.unsupported import Unsupported, is_users
from torch_cminimax._engine.vetting import NotAMeanError
from torch_cminimax._errors import EngineError, EngineWarning
from torch_cminimax._history import Rows

T = TypeVar("T")

_BY_NAME = {kind.name: kind for kind in (NativeEngine, CompileEngine, EagerEngine)}
ENGINES = ("auto", *_BY_NAME)

# Parameters times batch size, up to which the native loop is the fastest. From benchmarks/crossover.py.
_MOST_NATIVE_WORK = 5_000_000


class Engine:
    """The engine in use, behind the interface of ``EagerEngine``."""

    def __init__(self, objective: Objective, wanted: str, batch_size: int) -> None:
        self._objective, self._may_change = objective, wanted == "auto"
        name, reason = _fastest(objective, batch_size) if self._may_change else (wanted, None)
        self.current: EagerEngine = _BY_NAME[name](objective)
        if reason:
            warnings.warn(
                f"Running on the {name} engine: {reason}. Pass engine={name!r} to silence this.",
                EngineWarning,
                2,
            )

    @property
    def name(self) -> str:
        return self.current.name

    def begin_stage(self) -> None:
        self.current.begin_stage()

    def repeat(
        self, step: Step, state: State, steps: int, arguments: dict[str, Argument], seed: int
    ) -> tuple[State, int]:
        engine = self.current
        if isinstance(engine, TracingEngine) and (
            loop := self._attempt(lambda: engine.prepare(step, state, arguments))
        ):
            return engine.run(loop, state, steps, arguments, seed)
        return self.current.repeat(step, state, steps, arguments, seed)

    def total(self, z: Tensor, held: Rows, seed: int) -> Tensor:
        engine = self.current
        if not (isinstance(engine, NativeEngine) and engine.sums_faster(len(held))):
            return engine.total(z, held, seed)
        if loop := self._attempt(engine.prepare_total):
            return engine.run_total(loop, z, held, seed)
        return self.current.total(z, held, seed)

    def _attempt(self, prepare: Callable[[], T]) -> T | None:
        """What ``prepare`` gives, or ``None`` after moving to the eager engine."""
        try:
            return prepare()
        except Exception as error:
            if _is_the_users_error(error):
                raise
            reason = str(error) if isinstance(error, Unsupported) else _internal_failure(error)
            problem = f"The {self.name} engine cannot run this loss: {reason}."
            if not self._may_change:
                raise EngineError(f"{problem} Pass engine='eager' or 'auto', or change the loss.") from error
        warnings.warn(
            f"{problem} Running on the slower eager engine; pass engine='eager' to silence this.",
            EngineWarning,
            2,
        )
        self.current = EagerEngine(self._objective)
        return None


def _fastest(objective: Objective, batch_size: int) -> tuple[str, str | None]:
    """An engine's name, and why it is not the native one."""
    space = objective.space
    if space.device.type != "cpu":
        return (
            "compile" if space.device.type == "cuda" else "eager",
            f"the native one needs a CPU, not {space.device}",
        )
    if space.size * batch_size <= _MOST_NATIVE_WORK:
        return "native", None
    size = (
        f"{space.size:,} parameters at a batch size of {batch_size} are too many for the native one to gain"
    )
    if objective.history.ranks.size > 1 and batch_size > 1:
        return "eager", f"{size}, and this one splits each batch among the ranks"
    if objective.takes_sparse:
        return "eager", f"{size}, and this one keeps the rows sparse"
    return "compile", size


def _is_the_users_error(error: Exception) -> bool:
    """Whether any engine would have raised it: from the loss's own code, or from a check of the loss."""
    if isinstance(error, Unsupported):
        return False
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    in_library = (
        "site-packages" in frame.f_code.co_filename and "torch_cminimax" not in frame.f_code.co_filename
    )
    return isinstance(error, NotAMeanError | torch.OutOfMemoryError) or (is_users(frame) and not in_library)


def _internal_failure(error: Exception) -> str:
    summary = str(error).strip().splitlines()[:1]
    return f"tracing or compiling it failed ({': '.join([type(error).__name__, *summary])})"
