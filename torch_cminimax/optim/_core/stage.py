"""One stage's work in progress: all that a method may use, and nothing that it could leave half done."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.inputs import Argument, Drawn, Oracle, PerGroup, Step, Tensors, as_argument
from torch_cminimax._engine.jacobian import total_linearization
from torch_cminimax._engine.objective import Objective
from torch_cminimax._history import RowNumbers
from torch_cminimax._tensors import row_numbers
from torch_cminimax.optim._core.draws import MOST_BLOCK_STEPS, Draws, Favoured, most_steps
from torch_cminimax.optim._core.memory import State, carried_over, require_only_fields
from torch_cminimax.optim._core.queue import Queue
from torch_cminimax.optim._core.state_steps import example_of, state_step

StateT = TypeVar("StateT", bound=State | Tensors)
HelperT = TypeVar("HelperT")

_NO_ROWS = range(0)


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
    """What a method works with in one stage.

    Steps on the method's ``State`` may wait, to run together with those of later stages. That never shows in a
    result: whatever needs one runs them first.

    Attributes:
        number: This stage's number, from 1.
        rows: The rows held, as a range from 0. The oldest is first, unless a reservoir has given its place away.
        old: Those among them that finished stages had.
        new: Those observed since. There may be none.
        left: The rows that the last stage had and that have since left. They can still be evaluated.
        departed: How many rows have left so far. Added to a row, it gives a number that stays, but not in a reservoir.
        counts: Running totals. "ifo" is kept for you; add to "refreshes", or to a name of your own.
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
        state_type: type[State],
    ) -> None:
        history = self.history = objective.history
        self.number = progress.stage
        self.space = objective.space
        self.counts = progress.counts.copy()
        self.step_sizes = progress.step_sizes
        self.engine = engine
        self.objective = objective
        self._generator = generator
        fits = progress.layout == self.space.layout
        self._memory = (
            dict(progress.memory) if fits else carried_over(state_type, progress.memory, self.space)
        )
        self._helpers: dict[Any, Any] = {}
        self.state = state_type(self._memory)
        self.queue = Queue(self.state, objective, engine, self.counts)
        self._pull: tuple[list[float], Tensor] | None = None
        self._queued: State | None = None  # The state, if steps on it can wait.
        first = history.row_of(progress.first)
        self.departed = history.dropped + history.first + first
        self.rows = range(history.row_of(progress.rows) - first)
        self.left: RowNumbers = _NO_ROWS
        self.advance()

    @property
    def changes(self) -> int:
        """How many rows have come so far, and how many have left or been forgotten."""
        return self.history.changes

    @property
    def memory(self) -> dict[str, Any]:
        """The saved fields of the method's ``State`` by name, and anything else that checkpoints are to hold.

        Replace its tensors and never change them in place, so that a failed stage leaves no trace. It is empty at
        the first stage, and again when the set of trainable parameters or their dtype has changed, or a part of the
        loss has given the rows far other weights.
        """
        self.catch_up()
        return self._memory

    @memory.setter
    def memory(self, contents: dict[str, Any]) -> None:
        contents = dict(contents)
        self.memory.clear()
        self._memory.update(contents)

    @property
    def generator(self) -> torch.Generator:
        """The source of every random draw."""
        self.catch_up()
        return self._generator

    def project(self, z: Tensor) -> Tensor:
        return self.space.project(z)

    def operator(self, z: Tensor, rows: RowNumbers) -> Tensor:
        """The mean operator of ``rows`` (a range, or a vector of row numbers) at ``z``, in float64."""
        self.catch_up()
        z = self.space.placed(z)
        rows = self._checked(rows)
        mean = self.history.ranks.sum(self.engine.total(z, rows, self.seed()))
        self.counts["ifo"] += len(rows)
        if len(rows) > 1:
            mean /= len(rows)
        if self._pull is not None:
            strength, center = self._pull
            mean += self.space.spread(strength) * (z - center)
        return mean

    def full_operator(self, z: Tensor) -> Tensor:
        """The mean operator of all rows at a new snapshot ``z``, which counts as a refresh."""
        self.counts["refreshes"] += 1
        return self.operator(z, self.rows)

    def draw(self, rows: range, batch_size: int, _favoured: Sequence[Favoured] | None = None) -> Drawn:
        """``batch_size`` uniform draws from ``rows`` for every inner step."""
        return Draws(self._generator, rows, self.origin, batch_size, _favoured)

    def pull_toward(self, center: Tensor, strength: list[float]) -> None:
        """From now on in this stage, add ``strength * (z - center)`` to every row's operator.

        ``strength`` has a number for each group. This is the operator of a proximal term.
        """
        self._pull = strength, center
        self._queued = None

    def on_failure(self, undo: Callable[[], None]) -> None:
        """Have ``undo`` called if this stage fails, to put back what an ``InPlace`` input had."""
        self.objective.undoings.append(undo)

    def repeat(self, step: Step, state: StateT, steps: int, **inputs: Any) -> StateT:
        """Take ``step(oracle, state, **inputs)`` ``steps`` times on the optimizer's engine, and return the state.

        ``state`` is the method's ``State``, to whose tensor fields the step assigns. It may instead be a tensor or
        a tuple of tensors, and the step then returns the next. ``step`` is a module-level function in torch
        operations, which neither branches on values nor reads anything but its arguments. An input is a tensor, a
        float (which the step may get as a scalar tensor), a short ``range`` of rows, ``Drawn``, ``PerStep``,
        ``PerGroup`` or ``InPlace``. Any other hashable value, ints included, is fixed at compile time.
        """
        if state is self._queued and self.queue.repeat(step, self.state, steps, inputs, False):
            return state
        self.catch_up()
        sizes = (value.batch_size for value in inputs.values() if isinstance(value, Draws))
        most = min(map(most_steps, sizes), default=MOST_BLOCK_STEPS)
        for start in range(0, steps, most):
            stop = min(start + most, steps)
            arguments = self._arguments(inputs, start, stop)
            if isinstance(state, State):
                bound = state_step(step, state, arguments, self.space)
                arguments = bound.read(state, self.space) | arguments
                bound.write(state, self._run(bound.on_tensors, bound.changed(state), stop - start, arguments))
            else:
                state = self._run(step, state, stop - start, arguments)
        return state

    def apply(self, step: Step, state: State, **inputs: Any) -> None:
        """Take ``step(oracle, state, **inputs)`` once, to keep the books. Its floats keep all their digits."""
        if not (state is self._queued and self.queue.repeat(step, state, 1, inputs, True)):
            self._take_at_once(step, state, self._arguments(inputs, 0, 1))

    def sweep(self, step: Step, state: State, rows: RowNumbers) -> None:
        """Take ``step(oracle, state, rows=piece, count=len(piece))`` on pieces that hold each of ``rows`` once.

        The engine cuts the pieces, so the step should add ``count`` times the piece's mean to a sum.
        """
        is_consecutive = rows is self.new or (type(rows) is range and self.history.has(rows))
        if state is self._queued and is_consecutive and len(rows) <= self.queue.most_swept:
            self.queue.sweep(step, state, rows)  # type: ignore[arg-type]
        elif count := float(len(rows)):
            self._take_at_once(
                step, state, {"rows": Argument("rows", rows), "count": Argument("number", count)}
            )

    def _checked(self, rows: RowNumbers) -> RowNumbers:
        """Engines take a range to be consecutive, and a kernel reads wherever it is told to."""
        if not isinstance(rows, range) or not rows or self.history.has(rows):
            return rows
        if not self.history.has(range(min(rows[0], rows[-1]), max(rows[0], rows[-1]) + 1)):
            raise IndexError(f"The stage was given the rows {rows}, and holds {self.rows}.")
        return torch.tensor(rows, device="cpu")

    def _arguments(self, inputs: dict[str, Any], start: int, stop: int) -> dict[str, Argument]:
        arguments: dict[str, Argument] = {}
        for name, value in inputs.items():
            if isinstance(value, Draws):
                arguments |= value.arguments(name, stop - start, self.space)
            elif isinstance(value, range):
                rows = self._checked(value)
                arguments[name] = Argument("rows", row_numbers(rows) if isinstance(rows, range) else rows)
            else:
                arguments[name] = as_argument(value, start, stop, self.space)
        return arguments

    def _run(self, step: Step, state: Any, steps: int, arguments: dict[str, Argument]) -> Any:
        if self._pull is not None:
            strength, center = self._pull
            step = _pulled(step)
            arguments = arguments | self._arguments(
                {"_strength": PerGroup(strength), "_center": center}, 0, 1
            )
        state, calls = self.engine.repeat(step, state, steps, arguments, self.seed())
        self.counts["ifo"] += calls
        if self.history.ranks.size == 1:
            return state
        # Unlike processors round differently, and the ranks must not drift apart.
        first = self.history.ranks.first
        return first(state) if isinstance(state, Tensor) else tuple(map(first, state))

    def _take_at_once(self, step: Step, state: State, arguments: dict[str, Argument]) -> None:
        bound = state_step(step, state, arguments, self.space)
        arguments = bound.read(state, self.space) | arguments
        inputs = {name: example_of(argument, self.space) for name, argument in arguments.items()}
        bound.write(state, bound.on_tensors(_StageOracle(self), bound.changed(state), **inputs))

    # The rest is for the package's own use, and no promise.

    def advance(self) -> None:
        """Become the next stage, on the rows that the history now holds."""
        history = self.history
        held = history.stop - history.first
        gone = history.dropped + history.first - self.departed
        self.number += 1
        if gone:
            kept = self.rows.stop - gone
            self.departed += gone
            self.left = range(-gone, kept if kept < 0 else 0)
            self.old = range(kept if kept > 0 else 0)
        else:
            self.left = _NO_ROWS
            self.old = self.rows
        self.new = range(self.old.stop, held)
        self.rows = range(held)
        self.origin = (
            0 if history.places else self.departed
        )  # With a row, a number that stays while it is held.
        self._pull = None
        self._queued = self.state if self.queue.can_run else None

    def swaps(self) -> tuple[list[int], list[int]] | None:
        """For a table of the last stage's rows, if a reservoir has let some go since: the entries to exchange.

        Those of the rows that left then follow the others. From a window it is the first ones that leave.
        """
        places = self.history.places
        if not (places and places.left):
            return None
        return [*places.swaps, *places.swaps.values()], [*places.swaps.values(), *places.swaps]

    def visit(self, step: Step, state: State, rows: RowNumbers) -> None:
        """As ``sweep``, for a step that must get the rows one by one, and in order."""
        if state is self._queued and (rows is self.new or (type(rows) is range and self.history.has(rows))):
            self.queue.sweep(step, state, rows)
        elif len(rows):
            numbers = row_numbers(rows) if isinstance(rows, range) else rows
            self.repeat(step, state, len(rows), rows=Drawn(numbers[:, None]), count=1)

    def linearization(self, z: Tensor, rows: RowNumbers) -> tuple[Tensor, Tensor, Tensor]:
        """The mean loss, operator and Jacobian. A row's Jacobian counts as a call for each parameter."""
        self.catch_up()
        size = self.space.size
        total = total_linearization(self.objective, self.space.placed(z), self._checked(rows), self.seed())
        self.counts["ifo"] += len(rows) * (1 + size)
        self.counts["jacobians"] += 1
        loss, operator, jacobian = (self.history.ranks.sum(total) / len(rows)).split([1, size, size * size])
        return loss, operator, jacobian.view(size, size)

    def catch_up(self) -> None:
        """Take the steps that wait."""
        self.queue.catch_up(may_be_edited=True)

    def helper(self, kind: Callable[["Stage"], HelperT]) -> HelperT:
        """``kind(self)``, made once for all the stages that this object becomes."""
        if kind not in self._helpers:
            self._helpers[kind] = kind(self)
        return self._helpers[kind]

    def progress(self) -> Progress:
        counts: Counter[str] = Counter.__new__(Counter)
        dict.update(counts, self.counts)  # Several times quicker than a copy.
        self.queue.catch_up(may_be_edited=False)
        require_only_fields(self.state)
        memory = dict(self._memory)
        history = self.history
        layout = self.space.layout
        return Progress(
            self.number, history.arrivals, counts, memory, layout, self.step_sizes, history.arrival_of(0)
        )

    def seed(self) -> int:
        """For a random loss. It is not drawn, so that the rows drawn are the same on every engine."""
        return hash((self._generator.initial_seed(), self.counts["ifo"], self.history.ranks.rank))


@dataclass
class _StageOracle:
    stage: Stage

    def __call__(self, z: Tensor, rows: RowNumbers) -> Tensor:
        return self.stage.operator(z, rows)

    def difference(self, z: Tensor, w: Tensor, rows: RowNumbers) -> Tensor:
        return self(z, rows) - self(w, rows)

    def project(self, z: Tensor) -> Tensor:
        return self.stage.project(z)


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
