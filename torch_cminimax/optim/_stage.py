"""One stage's work in progress: all that a method may use, and nothing that it could leave half done."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.inputs import Argument, Drawn, InPlace, Oracle, PerGroup, PerStep, Step
from torch_cminimax._engine.objective import Objective
from torch_cminimax._history import RowNumbers, in_blocks
from torch_cminimax._tensors import row_numbers

StateT = TypeVar("StateT", bound=Tensor | tuple[Tensor, ...])

# Draws and schedules are made a block of steps at a time.
_MOST_BLOCK_STEPS = 1 << 16
_MOST_BLOCK_DRAWS = 1 << 22
_MOST_READ_BYTES = 16 << 20


@dataclass
class Progress:
    """What the finished stages left. A stage works on a copy, which replaces this only when it succeeds."""

    stage: int = 0
    rows: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    memory: dict[str, Any] = field(default_factory=dict)
    layout: list[Any] = field(default_factory=list)
    step_sizes: list[float] = field(default_factory=list)


class Stage:
    """What ``ContinualOptimizer.run_stage`` works with.

    Attributes:
        number: This stage's number, from 1.
        old: The rows of finished stages.
        new: The rows observed since. There may be none.
        rows: Both together.
        memory: The method's own tensors and plain values, which checkpoints hold. Replace its tensors and
            never change them in place, so that a failed stage leaves no trace. It is empty at the first
            stage, and again when the set of trainable parameters or their dtype has changed.
        counts: Running totals. "ifo" is kept for you; add to "refreshes", or to a name of your own.
        generator: The source of every random draw.
        space: The layout of z: its ``groups``, ``size``, ``dtype`` and ``device``, and ``spread(numbers)``,
            which makes a vector like z from one number for each group.
        step_sizes: The step size of each group, for the optimizer to report.
    """

    def __init__(
        self,
        progress: Progress,
        rows: int,
        objective: Objective,
        engine: EagerEngine,
        generator: torch.Generator,
    ) -> None:
        self.number = progress.stage + 1
        self.old, self.new, self.rows = range(progress.rows), range(progress.rows, rows), range(rows)
        self.space, self.generator = objective.space, generator
        self.memory = dict(progress.memory) if progress.layout == self.space.layout else {}
        self.counts = progress.counts.copy()
        self.step_sizes = progress.step_sizes
        self._history, self._engine = objective.history, engine
        self._block_steps = _MOST_BLOCK_STEPS
        self._pull: tuple[PerGroup, Tensor] | None = None
        self._undoings: list[Callable[[], None]] = []

    def project(self, z: Tensor) -> Tensor:
        return self.space.project(z)

    def operator(self, z: Tensor, rows: RowNumbers) -> Tensor:
        """The mean operator of ``rows`` (a range, or a vector of row numbers) at ``z``, in float64."""
        z = self._placed(z)
        mean = self._history.ranks.sum(self._engine.total(z, rows, self._seed()))
        self.counts["ifo"] += len(rows)
        if len(rows) > 1:
            mean /= len(rows)
        if self._pull is not None:
            strength, center = self._pull
            mean += self.space.spread(strength.values) * (z - center)  # type: ignore[arg-type]
        return mean

    def draw(self, rows: range, batch_size: int) -> Drawn:
        """``batch_size`` uniform draws from ``rows`` for every inner step."""

        def block(start: int, stop: int) -> Tensor:
            shape = (stop - start, batch_size)
            return torch.randint(rows.start, rows.stop, shape, generator=self.generator, device="cpu")

        self._block_steps = min(self._block_steps, max(1, _MOST_BLOCK_DRAWS // batch_size))
        return Drawn(block)

    def pull_toward(self, center: Tensor, strength: list[float]) -> None:
        """From now on in this stage, add ``strength * (z - center)`` to every row's operator.

        ``strength`` has a number for each group. This is the operator of a proximal term.
        """
        self._pull = PerGroup(strength), center

    def on_failure(self, undo: Callable[[], None]) -> None:
        """Have ``undo`` called if this stage fails, to put back what an ``InPlace`` input had."""
        self._undoings.append(undo)

    def repeat(self, step: Step, state: StateT, steps: int, **inputs: Any) -> StateT:
        """Run ``state = step(oracle, state, **inputs)`` ``steps`` times on the optimizer's engine.

        ``state`` is a tensor or a tuple of tensors. ``step`` is a module-level function in torch operations,
        which neither branches on values nor reads anything but its arguments. An input is a tensor, a
        float (which the step may get as a scalar tensor), a short ``range`` of rows, ``Drawn``, ``PerStep``,
        ``PerGroup`` or ``InPlace``. Any other value, ints included, is fixed at compile time.
        """
        if self._pull is not None:
            step, inputs = _pulled(step), inputs | {"_strength": self._pull[0], "_center": self._pull[1]}
        for start in range(0, steps, self._block_steps):
            stop = min(start + self._block_steps, steps)
            arguments = {name: self._argument(value, start, stop) for name, value in inputs.items()}
            state, calls = self._engine.repeat(step, state, stop - start, arguments, self._seed())  # type: ignore[assignment]
            self.counts["ifo"] += calls
        if self._history.ranks.size > 1:
            # Unlike processors round differently, and the ranks must not drift apart.
            first = self._history.ranks.first
            state = first(state) if isinstance(state, Tensor) else tuple(map(first, state))  # type: ignore[assignment]
        return state

    def _undo(self) -> None:
        for undo in reversed(self._undoings):
            undo()

    def _read(self, rows: range) -> Iterator[list[Tensor]]:
        """The dense fields of ``rows`` in blocks, which must not be changed."""
        history, fields = self._history, self._history.resident()
        most = max(1, _MOST_READ_BYTES // max(1, history.schema.row_bytes))
        if fields is not None and len(rows) <= most:
            yield [field[rows.start : rows.stop] for field in fields]
            return
        for block in in_blocks(rows, most):
            # The user's data set may augment at random.
            with randomness.seeded(self._seed() + int(block[0]), self.space.device):
                fields = history.take_dense(block)
            yield fields

    def _argument(self, value: Any, start: int, stop: int) -> Argument:
        match value:
            case float():
                return Argument("number", value)
            case Tensor():
                return Argument("tensor", self._placed(value))
            case range():
                return Argument("rows", row_numbers(value))
            case Drawn():
                return Argument("rows", value.block(start, stop), per_step=True)
            case PerStep():
                return Argument("tensor", self._placed(value.block(start, stop)), per_step=True)
            case PerGroup(PerStep() as values):
                return Argument("groups", self._placed(values.block(start, stop)), per_step=True)
            case PerGroup(values):
                return Argument("groups", values)
            case InPlace(tensor):
                return Argument("table", tensor)
        return Argument("static", value)

    def _placed(self, tensor: Tensor) -> Tensor:
        dtype = self.space.dtype if tensor.is_floating_point() else tensor.dtype
        if tensor.dtype == dtype and tensor.device == self.space.device:
            return tensor
        if tensor.is_cpu and self.space.device.type == "cpu" and dtype == torch.float32:
            return tensor.float()  # The common case, and quicker than to().
        return tensor.to(self.space.device, dtype, non_blocking=tensor.is_cpu)

    def _seed(self) -> int:
        """For a random loss. It is not drawn, so that the rows drawn are the same on every engine."""
        return hash((self.generator.initial_seed(), self.counts["ifo"], self._history.ranks.rank))


@dataclass
class _PulledOracle:
    oracle: Oracle
    strength: Tensor
    center: Tensor

    def __call__(self, z: Tensor, rows: Tensor) -> Tensor:
        return self.oracle(z, rows) + self.strength * (z - self.center)

    def difference(self, z: Tensor, w: Tensor, rows: Tensor) -> Tensor:
        return self.oracle.difference(z, w, rows) + self.strength * (z - w)

    def project(self, z: Tensor) -> Tensor:
        return self.oracle.project(z)


@cache  # Engines know a step by its identity.
def _pulled(step: Step) -> Step:
    def pulled_step(oracle: Oracle, state: Any, *, _strength: Tensor, _center: Tensor, **inputs: Any) -> Any:
        return step(_PulledOracle(oracle, _strength, _center), state, **inputs)

    return pulled_step
