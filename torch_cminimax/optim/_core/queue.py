"""Steps on a state that wait in a list until a result is needed, and then run in one native call."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import (
    Argument,
    Drawn,
    InPlace,
    PerGroup,
    PerStep,
    RowWeights,
    Step,
    as_argument,
)
from torch_cminimax._engine.native.blueprint import Counted, Given
from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._engine.native.loop import AddressTable, NativeLoop
from torch_cminimax._engine.native.tape import run_tape
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.step import predict_rows
from torch_cminimax._history import Batch
from torch_cminimax.optim._core.buffers import Buffers
from torch_cminimax.optim._core.draws import MOST_BLOCK_DRAWS, MOST_BLOCK_STEPS, Draws
from torch_cminimax.optim._core.memory import State, Variable, share_with_queue
from torch_cminimax.optim._core.state_steps import StateStep, state_step

_SWEEPING = {"rows": Counted.rows(), "count": 1}
_MOST_WAITING_DRAWS = 1 << 18


@dataclass(slots=True, eq=False)
class _Binding:
    """A step's kernel, bound to the buffers of a state, and the inputs of its steps that wait."""

    loop: NativeLoop
    table: AddressTable
    calls: int
    work: float
    changes: list[Variable]
    state: list[Tensor]
    tensors: dict[str, Tensor]
    drawn: str
    filled_for: list[int] | None = None
    steps: int = 0


class Queue:
    """Its methods that add steps are called for every row of a stream, and so are kept lean.

    Attributes:
        can_run: Whether the engine is one that can run it.
        work: The operations of the steps added since ``begin_call``.
        was_awaited: Whether a result has been needed since then.
    """

    def __init__(self, state: State, objective: Objective, engine: Any, counts: Counter[str]) -> None:
        self.can_run = isinstance(engine, NativeEngine) and engine.reads_in_place
        self.most_swept = engine.most_summed if self.can_run else 0
        self._engine: NativeEngine = engine
        self._space = objective.space
        self._history = objective.history
        self._counts = counts
        self._buffers = Buffers(objective.space)
        self._bindings: dict[Any, _Binding] = {}
        self._ones = torch.ones(0, dtype=objective.space.dtype, device="cpu")
        self._most_ones = 0
        self._empty()
        self.begin_call()
        share_with_queue(state, self._buffers, self.run)

    @property
    def is_in_use(self) -> bool:
        return bool(self._bindings)

    def begin_call(self) -> None:
        self.work = 0.0
        self.was_awaited = False

    def repeat(self, step: Step, state: State, steps: int, inputs: dict[str, Any], is_wide: bool) -> bool:
        """Returns False, and adds nothing, if these steps cannot wait. With ``is_wide``, floats stay float64."""
        if not 0 < steps <= MOST_BLOCK_STEPS:
            return False
        key: tuple[Any, ...] = step, is_wide
        if not inputs:
            binding = self._waiting.get(key) or self._enlist(key, step, state, inputs, is_wide)
            self._entries += binding.table.header, 0, steps, 0
            self.work += steps * binding.work
            return True
        numbers = self._numbers
        first_number = len(numbers)
        blocks: tuple[tuple[str, Tensor], ...] = ()
        draws = None
        for name, value in inputs.items():
            kind = type(value)
            if kind is Draws and draws is None and steps * value.batch_size <= MOST_BLOCK_DRAWS:
                draws = value
                key += name, kind, value.batch_size, value.favoured is None
            elif isinstance(value, float):
                numbers.append(value)
                key += name, float
            elif kind is range:
                numbers.append(self._history.first + value.start)
                key += name, kind, len(value)
            elif kind is PerGroup and isinstance(value.values, list | tuple):
                numbers += value.values
                key += name, kind, len(value.values)
            elif isinstance(value, Tensor | InPlace | Drawn | RowWeights):
                return False
            elif isinstance(value, PerGroup | PerStep):
                if not (argument := as_argument(value, 0, steps, self._space)).per_step:
                    return False
                blocks += ((name, argument.value),)
                key += name, kind, argument.value.shape[1:], argument.value.dtype
            else:
                key += name, kind, value
        binding = self._waiting.get(key) or self._enlist(key, step, state, inputs, is_wide)
        if numbers is not self._numbers or (
            draws is not None and not self._draw_later(binding, draws, steps)
        ):
            self.run()
            return self.repeat(step, state, steps, inputs, is_wide)
        for name, block in blocks:
            self._blocks.setdefault((binding, name), []).append(block)
        first = binding.steps
        binding.steps = first + steps
        self._entries += binding.table.header, first, first + steps, first_number
        self.work += steps * binding.work
        if binding.calls:
            self._counts["ifo"] += steps * binding.calls
        return True

    def sweep(self, step: Step, state: State, rows: range) -> None:
        """One step for each row."""
        binding = self._waiting.get(step) or self._enlist(step, step, state, _SWEEPING)
        first = self._history.first + rows.start
        count = len(rows)
        self._entries += binding.table.header, first, first + count, 0
        self._counts["ifo"] += count * binding.calls
        self.work += count * binding.work

    def prepare_to_predict(
        self, predict: Callable[[Batch], Any], state: State, table: Tensor, rows: int
    ) -> None:
        """Raises ``Unsupported`` unless ``predict`` of so many rows can fill a slot of ``table``."""
        self._load()
        self._engine.predict_with(predict)
        arguments = {"table": Argument("table", table), "rows": Given.rows(rows), "slot": Counted.steps()}
        self._bindings[predict_rows] = self._bind(StateStep(predict_rows, ("z",), {}), state, arguments)

    def predict(self, state: State, slot: int, first_row: int) -> None:
        binding = self._waiting.get(predict_rows) or self._enlist(predict_rows, predict_rows, state, {})
        self._entries += binding.table.header, slot, slot + 1, len(self._numbers)
        self._numbers.append(self._history.first + first_row)

    def run(self) -> None:
        """Take the steps that wait."""
        self.was_awaited = True
        if not self._entries:
            return self._waiting.clear()
        if self._drawing is not None:
            self._draw(*self._drawing)
        fields = self._history.shard.arrays() or []
        addresses = self._engine.addresses(fields)
        for binding, name in self._blocks:
            self._give(binding, name, torch.cat(self._blocks[binding, name]))
        for binding in self._waiting.values():
            binding.steps = 0
            if binding.filled_for != addresses or addresses is None:
                binding.loop.fill(binding.table, binding.state, binding.tensors, fields)
                binding.filled_for = addresses
        entries, numbers = self._entries, self._numbers
        self._empty()
        return run_tape(entries, numbers)

    def catch_up(self, may_be_edited: bool) -> None:
        """Run, and bring the memory up to date."""
        self.run()
        self._buffers.fetch_saved()
        if may_be_edited:
            self._buffers.suspect.update(self._buffers)

    def _empty(self) -> None:
        self._waiting: dict[Any, _Binding] = {}
        self._entries: list[int] = []  # With the numbers, as ``run_tape`` takes them.
        self._numbers: list[float] = []
        self._drawing: tuple[_Binding, Draws] | None = None
        self._stretches: list[int] = []
        self._blocks: dict[tuple[_Binding, str], list[Tensor]] = {}

    def _draw_later(self, binding: _Binding, draws: Draws, steps: int) -> bool:
        """The generator is used in the order of the steps, so all that wait must draw alike. Else returns False."""
        if (drawing := self._drawing) is None:
            self._drawing = binding, draws
        elif (
            drawing[0] is not binding
            or drawing[1].favoured is not draws.favoured
            or binding.steps * draws.batch_size > _MOST_WAITING_DRAWS
        ):
            return False
        rows = draws.rows
        self._stretches += draws.departed + rows.start, len(rows), steps
        return True

    def _draw(self, binding: _Binding, draws: Draws) -> None:
        rows, weights = draws.sample(self._stretches, self._history.dropped)
        self._give(binding, binding.drawn, rows)
        self._engine.note_steps(binding.loop.traced, binding.steps)
        if weights is not None:
            self._give(binding, "weight", self._space.placed(weights))
        elif draws.favoured is not None:
            if self._most_ones < binding.steps:
                self._most_ones = 2 * binding.steps
                self._ones = self._ones.new_ones(self._most_ones)
            if binding.tensors["weight"] is not self._ones:
                self._give(binding, "weight", self._ones)

    def _give(self, binding: _Binding, name: str, tensor: Tensor) -> None:
        binding.tensors[name] = tensor = tensor.contiguous()
        binding.loop.point(binding.table, name, tensor)

    def _load(self) -> None:
        if self._buffers.suspect and not self._buffers.load():
            self._bindings.clear()

    def _enlist(
        self, key: Any, step: Step, state: State, inputs: dict[str, Any], is_wide: bool = False
    ) -> _Binding:
        """Make a binding ready for its first steps since the last run."""
        self._load()
        binding = self._bindings.get(key)
        if binding is None or not self._engine.is_current(binding.loop.traced):
            arguments = self._examples(inputs, is_wide)
            binding = self._bindings[key] = self._bind(
                state_step(step, state, arguments, self._space), state, arguments
            )
        self._buffers.outdated.update(binding.changes)
        self._waiting[key] = binding
        return binding

    def _examples(self, inputs: dict[str, Any], is_wide: bool) -> dict[str, Argument]:
        arguments: dict[str, Argument] = {}
        for name, value in inputs.items():
            match value:
                case Argument():
                    arguments[name] = value
                case range():
                    arguments[name] = Given.rows(len(value))
                case float() if is_wide:
                    arguments[name] = Given.wide_number()
                case Draws():
                    arguments |= value.examples(name, self._space)
                case _:
                    arguments[name] = as_argument(value, 0, 1, self._space)
        return arguments

    def _bind(self, step: StateStep, state: State, arguments: dict[str, Argument]) -> _Binding:
        changed = [self._buffers.tensor_for(state, name) for name in step.changes]
        fields = {
            argument: Argument(kind, self._buffers.tensor_for(state, name))
            for argument, (name, kind) in step.reads.items()
        }
        loop = self._engine.loop_for(step.on_tensors, tuple(changed), fields | arguments)
        tensors = {name: argument.value for name, argument in (fields | arguments).items()}
        drawn = next((name for name, a in arguments.items() if a.kind == "rows" and a.per_step), "")
        changes = [getattr(type(state), name) for name in step.changes]
        return _Binding(
            loop, loop.new_table(), loop.traced.calls, loop.work, changes, changed, tensors, drawn
        )
