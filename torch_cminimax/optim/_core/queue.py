"""Steps on a state that wait in a list until a result is needed, and then run in one native call."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine.inputs import (
    Argument,
    InPlace,
    PerGroup,
    PerStep,
    Scheduled,
    Step,
    as_argument,
)
from torch_cminimax._engine.native.blueprint import Counted, Given
from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._engine.native.tape import run_tape
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.step import predict_rows
from torch_cminimax._history import Batch
from torch_cminimax.optim._core.binding import Binding, examples_of
from torch_cminimax.optim._core.buffers import Buffers
from torch_cminimax.optim._core.draws import MOST_BLOCK_STEPS, Draws
from torch_cminimax.optim._core.memory import State, share_with_queue
from torch_cminimax.optim._core.state_steps import StateStep, state_step

_SWEEPING = {"rows": Counted.rows(), "count": 1}
_SWEEPING_LISTED = {"rows": Argument("rows", Counted.rows().value[None], per_step=True), "count": 1}
_PREDICTING = StateStep(predict_rows, ("z",), {})


class Queue:
    """Its methods that add steps are called for every row of a stream, and so are kept lean.

    Attributes:
        can_run: Whether the engine is one that can run it.
        was_awaited: Whether a result has been needed since the driver last set this to False.
    """

    def __init__(self, state: State, objective: Objective, engine: Any, counts: Counter[str]) -> None:
        self.can_run = isinstance(engine, NativeEngine) and engine.reads_in_place
        self.most_swept = engine.most_summed if self.can_run else 0
        self.was_awaited = False
        self._engine: NativeEngine = engine
        self._space = objective.space
        self._history = objective.history
        self._counts = counts
        self._buffers = Buffers(objective.space)
        self._bindings: dict[Any, Binding] = {}
        self._ones = torch.ones(0, dtype=objective.space.dtype, device="cpu")
        self._empty()
        share_with_queue(state, self._buffers, self.run)

    @property
    def is_in_use(self) -> bool:
        return bool(self._bindings)

    @property
    def work_per_call(self) -> float:
        """The most operations that a step has for each of its gradient calls."""
        return max(binding.loop.work / (binding.calls or 1) for binding in self._bindings.values())

    def repeat(self, step: Step, state: State, steps: int, inputs: dict[str, Any], is_wide: bool) -> bool:
        """Returns False, and adds nothing, if these steps cannot wait. With ``is_wide``, floats stay float64."""
        if not 0 < steps <= MOST_BLOCK_STEPS:
            return False
        if not inputs:
            binding = self._waiting.get(step) or self._enlist(step, step, state, inputs)
            self._entries += binding.header, 0, steps, 0
            return True
        form: list[Any] = [step, is_wide, *inputs]
        numbers = self._numbers
        first_number = len(numbers)
        draws = None
        blocks: tuple[tuple[str, Tensor], ...] = ()
        for name, value in inputs.items():
            if (kind := type(value)) is Draws and draws is None and value.rows.start >= 0:
                draws = value
                form += kind, value.batch_size, value.favoured is None
            elif isinstance(value, float):
                numbers.append(value)
                form.append(float)
            elif kind is range:
                if not self._history.has(value) or (
                    self._history.places and value.start < self._history.shuffled
                ):
                    return False
                numbers.append(self._history.first + value.start)
                form += kind, len(value)
            elif kind is PerGroup and isinstance(value.values, list | tuple):
                numbers += value.values
                form += kind, len(value.values)
            elif not isinstance(value, Tensor | InPlace | PerGroup | PerStep):
                form += kind, value
            elif (block := self._block_of(value, steps)) is not None:
                blocks += ((name, block),)
                form += kind, block.shape[1:], block.dtype
            else:
                return False
        key = tuple(form)
        binding = self._waiting.get(key) or self._enlist(key, step, state, inputs, is_wide)
        first = binding.steps
        # Enlisting may have run the queue, which took the numbers with it.
        has_room = numbers is self._numbers and first + steps <= binding.most_steps
        if not has_room or (draws and not self._draw_later(binding, draws, steps)):
            self.run()
            return steps <= binding.most_steps and self.repeat(step, state, steps, inputs, is_wide)
        for name, block in blocks:
            self._blocks.setdefault((binding, name), []).append(block)
        binding.steps = last = first + steps
        self._entries += binding.header, first, last, first_number
        self._counts["ifo"] += steps * binding.calls
        return True

    def sweep(self, step: Step, state: State, rows: range) -> None:
        """One step for each of these rows, which the history ``has``."""
        first = self._history.first
        start = first + rows.start
        stop = first + rows.stop
        if (places := self._history.places) and start < places.end:
            # Rows that have left still lie where they came, unless one of them took a place.
            if rows.stop > 0 or type(places.left) is not range:
                self._sweep_listed(step, state, places.lookup_stretch(range(start, stop)))
                return
            start += len(places.order)
            stop += len(places.order)
        binding = self._waiting.get(step) or self._enlist(step, step, state, _SWEEPING)
        self._entries += binding.header, start, stop, 0
        self._counts["ifo"] += len(rows) * binding.calls

    def _sweep_listed(self, step: Step, state: State, positions: np.ndarray) -> None:
        """For rows that do not lie side by side."""
        key = step, "listed"
        binding = self._waiting.get(key) or self._enlist(key, step, state, _SWEEPING_LISTED)
        self._blocks.setdefault((binding, "rows"), []).append(torch.from_numpy(positions))
        self._entries += binding.header, binding.steps, binding.steps + len(positions), 0
        binding.steps += len(positions)
        self._counts["ifo"] += len(positions) * binding.calls
        if binding.steps > binding.most_steps:
            self.run()

    def prepare_to_predict(
        self, predict: Callable[[Batch], Any], state: State, table: Tensor, rows: int
    ) -> None:
        """Raises ``Unsupported`` unless ``predict`` of so many rows can fill a slot of ``table``."""
        self._load()
        self._engine.predict_with(predict)
        known = self._bindings.get(predict_rows)
        if not (known and known.tensors["table"] is table and self._engine.is_current(known.loop.traced)):
            arguments = {"table": Argument("table", table), "rows": Given.rows(rows), "slot": Counted.steps()}
            self._bindings[predict_rows] = Binding(self._engine, _PREDICTING, state, self._buffers, arguments)

    def predict(self, state: State, slot: int, first_row: int) -> None:
        binding = self._waiting.get(predict_rows) or self._enlist(predict_rows, predict_rows, state, {})
        self._entries += binding.header, slot, slot + 1, len(self._numbers)
        self._numbers.append(self._history.first + first_row)

    def run(self) -> None:
        """Take the steps that wait."""
        self.was_awaited = True
        if not self._waiting:
            return
        if self._drawing is not None:
            self._draw(*self._drawing)
        for (binding, name), blocks in self._blocks.items():
            binding.give(name, torch.cat(blocks))
        fields = self._history.shard.arrays() or []
        addresses = self._engine.addresses(fields)
        for binding in self._waiting.values():
            binding.ready_to_run(fields, addresses)
        tape = self._entries, self._numbers
        self._empty()
        run_tape(*tape)

    def catch_up(self, may_be_edited: bool) -> None:
        """Run, and bring the memory up to date."""
        self.run()
        self._buffers.fetch_saved()
        if may_be_edited:
            self._buffers.suspect.update(self._buffers)

    def _empty(self) -> None:
        self._waiting: dict[Any, Binding] = {}
        self._entries: list[int] = []  # With the numbers, as ``run_tape`` takes them.
        self._numbers: list[float] = []
        self._blocks: dict[tuple[Binding, str], list[Tensor]] = {}
        self._drawing: tuple[Binding, Draws] | None = None
        self._stretches: list[int] = []
        self._firsts: list[int] = []  # The history's, at each stretch.

    def _enlist(
        self, key: Any, step: Step, state: State, inputs: dict[str, Any], is_wide: bool = False
    ) -> Binding:
        """Make a binding ready for its first steps since the last run."""
        self._load()
        binding = self._bindings.get(key)
        if binding is None or not self._engine.is_current(binding.loop.traced):
            arguments = examples_of(inputs, is_wide, self._space)
            bound = state_step(step, state, arguments, self._space)
            binding = self._bindings[key] = Binding(self._engine, bound, state, self._buffers, arguments)
        self._buffers.outdated.update(binding.changes)
        self._waiting[key] = binding
        return binding

    def _load(self) -> None:
        if self._buffers.suspect and not self._buffers.load():
            self._bindings.clear()

    def _block_of(self, value: Any, steps: int) -> Tensor | None:
        """The values of so many steps, if this is a schedule. Any other function might draw, and so cannot wait."""
        schedule = value.values if type(value) is PerGroup else value
        is_schedule = type(schedule) is Scheduled or (
            type(schedule) is PerStep and isinstance(schedule.values, Tensor)
        )
        return as_argument(value, 0, steps, self._space).value if is_schedule else None

    def _draw_later(self, binding: Binding, draws: Draws, steps: int) -> bool:
        """The generator is used in the order of the steps, so all that wait must draw alike. Else returns False."""
        if (drawing := self._drawing) is None:
            self._drawing = binding, draws
        elif drawing[0] is not binding or drawing[1].favoured is not draws.favoured:
            return False
        self._stretches += draws.origin + draws.rows.start, len(draws.rows), steps
        self._firsts.append(self._history.first)
        return True

    def _draw(self, binding: Binding, draws: Draws) -> None:
        places = self._history.places
        rows, weights = draws.sample(self._stretches, 0 if places else self._history.dropped)
        if places:
            firsts = np.repeat(self._firsts, np.array(self._stretches[2::3]) * draws.batch_size)
            rows = torch.from_numpy(places.lookup_in_past(rows.numpy().ravel(), firsts))
        binding.give(binding.drawn, rows)
        self._engine.note_steps(binding.loop.traced, binding.steps)
        if weights is not None:
            binding.give("weight", self._space.placed(weights))
        elif draws.favoured is not None:
            if self._ones.numel() < binding.steps:
                self._ones = self._ones.new_ones(2 * binding.steps)
            if binding.tensors["weight"] is not self._ones:
                binding.give("weight", self._ones)
