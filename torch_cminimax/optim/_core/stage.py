"""One stage's work in progress: all that a method may use, and nothing that it could leave half done."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.inputs import (
    Argument,
    Drawn,
    InPlace,
    Oracle,
    PerGroup,
    PerStep,
    RowWeights,
    Step,
)
from torch_cminimax._engine.objective import Objective
from torch_cminimax._history import RowNumbers, in_blocks
from torch_cminimax._tensors import row_numbers, row_sizes
from torch_cminimax.optim._plans.draws import MOST_BLOCK_STEPS, most_steps
from torch_cminimax.optim._plans.horizon import Horizon, Onward

StateT = TypeVar("StateT", bound=Tensor | tuple[Tensor, ...])

_MOST_READ_BYTES, _FEW_ROWS = 16 << 20, 256


@dataclass
class Progress:
    """What the finished stages left. A stage works on a copy, which replaces this only when it succeeds."""

    stage: int = 0
    rows: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    memory: dict[str, Any] = field(default_factory=dict)
    layout: list[Any] = field(default_factory=list)
    step_sizes: list[float] = field(default_factory=list)
    first: int = 0
    """With ``rows``, the arrivals that the last stage's mean was over, but for those that were forgotten."""


class Stage:
    """What ``ContinualOptimizer.run_stage`` works with.

    Attributes:
        number: This stage's number, from 1.
        rows: The rows held, the oldest first, as a range from 0.
        old: Those among them that finished stages had.
        new: Those observed since. There may be none.
        left: The rows that the last stage had and a window has since let go. They can still be evaluated.
        departed: How many rows have left by the window so far. Added to a row, it gives a number that stays.
        changes: How many rows have come so far, and how many have left or been forgotten.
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
        objective: Objective,
        engine: EagerEngine,
        generator: torch.Generator,
        onward: Onward | None = None,
    ) -> None:
        self.number = progress.stage + 1
        history = self.history = objective.history
        held, done = len(history), history.row_of(progress.rows)
        self.rows, self.old, self.new = range(held), range(max(done, 0)), range(max(done, 0), held)
        self.left: RowNumbers = range(min(history.row_of(progress.first), done, 0), min(done, 0))
        self.departed, self.changes = history.dropped + history.first, history.changes
        self.space, self.generator = objective.space, generator
        self.memory = dict(progress.memory) if progress.layout == self.space.layout else {}
        self.counts = progress.counts.copy()
        self.step_sizes = progress.step_sizes
        self.engine, self.takes_sparse = engine, objective.takes_sparse
        self._block_steps = MOST_BLOCK_STEPS
        self._pull: tuple[PerGroup, Tensor] | None = None
        self._objective = objective
        self.horizon = Horizon(self, onward)

    def project(self, z: Tensor) -> Tensor:
        return self.space.project(z)

    def operator(self, z: Tensor, rows: RowNumbers) -> Tensor:
        """The mean operator of ``rows`` (a range, or a vector of row numbers) at ``z``, in float64."""
        z = self._placed(z)
        mean = self.history.ranks.sum(self.engine.total(z, rows, self._seed()))
        self.counts["ifo"] += len(rows)
        if len(rows) > 1:
            mean /= len(rows)
        if self._pull is not None:
            strength, center = self._pull
            mean += self.space.spread(strength.values) * (z - center)  # type: ignore[arg-type]
        return mean

    def full_operator(self, z: Tensor) -> Tensor:
        """The mean operator of all rows at a new snapshot ``z``, which counts as a refresh."""
        self.counts["refreshes"] += 1
        return self.operator(z, self.rows)

    def draw(self, rows: range, batch_size: int) -> Drawn:
        """``batch_size`` uniform draws from ``rows`` for every inner step."""

        def block(start: int, stop: int) -> Tensor:
            shape = (stop - start, batch_size)
            return torch.randint(rows.start, rows.stop, shape, generator=self.generator, device="cpu")

        self._block_steps = min(self._block_steps, most_steps(batch_size))
        return Drawn(block)

    def pull_toward(self, center: Tensor, strength: list[float]) -> None:
        """From now on in this stage, add ``strength * (z - center)`` to every row's operator.

        ``strength`` has a number for each group. This is the operator of a proximal term.
        """
        self._pull = PerGroup(strength), center

    def on_failure(self, undo: Callable[[], None]) -> None:
        """Have ``undo`` called if this stage fails, to put back what an ``InPlace`` input had."""
        self._objective.undoings.append(undo)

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
            arguments = {name: self.argument(value, start, stop) for name, value in inputs.items()}
            state, calls = self.engine.repeat(step, state, stop - start, arguments, self._seed())  # type: ignore[assignment]
            self.counts["ifo"] += calls
        if self.history.ranks.size > 1:
            # Unlike processors round differently, and the ranks must not drift apart.
            first = self.history.ranks.first
            state = first(state) if isinstance(state, Tensor) else tuple(map(first, state))  # type: ignore[assignment]
        return state

    # The rest is for the package's own use, and no promise.

    @property
    def can_queue(self) -> bool:
        return self._pull is None and getattr(self.engine, "reads_in_place", False)

    def progress(self) -> Progress:
        self.horizon.note_refresh()
        counts: Counter[str] = Counter()
        dict.update(counts, self.counts)  # Several times quicker than a copy.
        history, layout = self.history, self.space.layout
        return Progress(
            self.number,
            history.arrivals,
            counts,
            dict(self.memory),
            layout,
            self.step_sizes,
            history.arrival_of(0),
        )

    def sizes(self, rows: range) -> np.ndarray:
        found = [row_sizes(fields) for fields in self._blocks(rows)]
        return found[0] if len(found) == 1 else np.concatenate([np.zeros(0), *found])

    def _blocks(self, rows: range) -> Iterator[list[Tensor]]:
        history, fields = self.history, self.history.resident()
        if fields is not None and len(rows) <= _FEW_ROWS:
            yield [field[rows.start : rows.stop] for field in fields]
            return
        for block in in_blocks(rows, history.schema.rows_in(_MOST_READ_BYTES, history.ranks.size == 1)):
            # The user's data set may augment at random.
            with (
                randomness.seeded(self._seed() + int(block[0]), self.space.device)
                if history.shard.arrays() is None
                else nullcontext()
            ):
                fields = history.take(block)
            yield fields

    def argument(self, value: Any, start: int, stop: int) -> Argument:
        match value:
            case float():
                return Argument("number", value)
            case Tensor():
                return Argument("tensor", self._placed(value))
            case range():
                return Argument("rows", row_numbers(value))
            case Drawn():
                return Argument("rows", value.block(start, stop), per_step=True)
            case RowWeights():
                return Argument("weights", self._placed(value.block(start, stop)), per_step=True)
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
        return hash((self.generator.initial_seed(), self.counts["ifo"], self.history.ranks.rank))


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
