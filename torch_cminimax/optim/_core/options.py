"""The keyword arguments that methods hand on to ``ContinualOptimizer``."""

from collections.abc import Callable
from typing import Literal, TypedDict

from torch_cminimax._history import Reservoir, Storage
from torch_cminimax.optim._core.steps import Schedule


class MachineOptions(TypedDict, total=False):
    """The arguments of ``ContinualOptimizer`` that every method takes."""

    engine: str
    seed: int | None
    history: Storage | None
    sharded: bool
    window: int | None
    memory: Reservoir | None


class RunOptions(MachineOptions, total=False):
    """The arguments of ``ContinualOptimizer`` that are left when a method chooses its own steps."""

    batch_size: int


class FullBatchOptions(MachineOptions, total=False):
    """Those that have a meaning without draws and without a schedule."""

    lr: float | Literal["auto"]
    inner_steps: int | Callable[[int], int]


class StepOptions(RunOptions, FullBatchOptions, total=False):
    """All of them."""

    lr_schedule: Schedule | None
