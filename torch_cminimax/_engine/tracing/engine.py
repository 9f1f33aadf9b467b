"""What the native and compile engines share: a step is traced once, and traced again only when stale."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.inputs import Argument, Step, Tensors
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.step import TracedStep, Traces, trace_step
from torch_cminimax._engine.tracing.unsupported import Unsupported, failing_as_unsupported
from torch_cminimax._tensors import give_back_memory

Arguments = dict[str, Argument]

_STAGED_BYTES = 16 << 20
_MOST_VARIANTS = 8


class Loop(Protocol):
    code: str

    def __call__(
        self, state: list[Tensor], steps: int, arguments: Arguments, fields: list[Tensor]
    ) -> list[Tensor]:
        """The state after ``steps`` steps. Row numbers in ``arguments`` index ``fields``."""


class TracingEngine(EagerEngine):
    """Raises ``Unsupported`` when the loss is beyond it, or, if it ``gives_way``, when the eager engine is faster."""

    rebuilding_cost: ClassVar[int]
    """Of tracing a step again and building its loop, for ``Upkeep``."""
    is_native: ClassVar[bool] = False
    """Only that engine reads sparse rows, and adds up tallies."""

    def __init__(self, objective: Objective, gives_way: bool) -> None:
        super().__init__(objective)
        self._gives_way = gives_way
        self._traces = Traces(objective, self.is_native)
        self._codes: dict[Any, Counter[str]] = {}
        self._has_reported_churn = False
        self._loops: dict[Any, tuple[TracedStep, Loop]] = {}

    def _keeps(self, operator: Any) -> bool:
        """Whether the engine takes ``operator`` as it is, and not decomposed."""
        return True

    def _build(self, traced: TracedStep, arguments: Arguments) -> Loop:
        raise NotImplementedError

    def _in_place(self) -> list[Tensor] | None:
        """The rows stored as a loop takes them, if it can read them where they lie."""
        fields = self._objective.history.resident()
        return fields if fields is not None and fields[0].device == self._objective.space.device else None

    def _fetched(self, fields: list[Tensor]) -> list[Tensor]:
        """Copies of some rows as a loop takes them."""
        return [field.to_dense().to(self._objective.space.device).contiguous() for field in fields]

    def is_current(self, traced: TracedStep) -> bool:
        return self._traces.are_current(traced.functions)

    def note_steps(self, traced: TracedStep, steps: int) -> None:
        self._traces.upkeep.saved += traced.gradients * steps

    def begin_stage(self) -> None:
        self._traces.begin_stage()
        if self._gives_way:
            self._traces.upkeep.settle()

    def repeat(
        self, step: Step, state: Tensors, steps: int, arguments: Arguments, seed: int
    ) -> tuple[Tensors, int]:
        (traced, loop) = self._prepare(step, state, arguments)
        fields = self._in_place()
        tensors = [state] if isinstance(state, Tensor) else list(state)
        if fields is not None:
            tensors = loop(tensors, steps, self._as_stored(arguments), fields)
        else:
            for block in self._staged(steps, arguments, seed):
                tensors = loop(tensors, *block)
        self.note_steps(traced, steps)
        return tensors[0] if isinstance(state, Tensor) else tuple(tensors), traced.calls * steps

    def _as_stored(self, arguments: Arguments) -> Arguments:
        held_among = self._objective.history.held_among
        return {
            name: Argument("rows", held_among(a.value), a.per_step) if a.kind == "rows" else a
            for name, a in arguments.items()
        }

    def _prepare(self, step: Step, state: Tensors, arguments: Arguments) -> tuple[TracedStep, Loop]:
        if self._objective.takes_sparse:
            give_back_memory(self._objective.space.size)
        states = (state,) if isinstance(state, Tensor) else state
        key = (
            step,
            isinstance(state, Tensor),
            *((s.shape, s.dtype, s.is_cpu) for s in states),
            *((k, _form(a)) for k, a in arguments.items()),
        )
        if (known := self._loops.get(key)) and self.is_current(known[0]):
            return known
        if known:
            self._traces.upkeep.spent += self.rebuilding_cost
        traced, loop = self._make(key, step, state, arguments)
        self._watch_for_churn(self._codes.setdefault(key, Counter()), loop.code)
        self._loops[key] = traced, loop
        return traced, loop

    def _make(self, key: Any, step: Step, state: Tensors, arguments: Arguments) -> tuple[TracedStep, Loop]:
        with failing_as_unsupported("tracing", runs_users_code=True):
            traced = trace_step(self._traces, step, state, _with_small_tables(arguments), self._keeps)
        with failing_as_unsupported("compiling", runs_users_code=False):
            return traced, self._build(traced, arguments)

    def _watch_for_churn(self, codes: Counter[str], code: str) -> None:
        codes[code] += 1
        if len(codes) > _MOST_VARIANTS:
            raise Unsupported("its operators, shapes or integers keep changing, and each change is a compile")
        if codes.total() == _MOST_VARIANTS and not self._has_reported_churn:
            self._has_reported_churn = True
            logging.getLogger("torch_cminimax").warning(
                "The loss keeps changing in a way that needs a new trace, which takes about a tenth of a second "
                "each time. A value that is only added, multiplied or compared, or is held in a tensor, needs none."
            )

    def _staged(
        self, steps: int, arguments: Arguments, seed: int
    ) -> Iterator[tuple[int, Arguments, list[Tensor]]]:
        """Blocks of steps, each with the rows it will read, fetched from wherever they are."""
        history = self._objective.history
        device = self._objective.space.device
        per_step = sum(a.value.shape[-1] for a in arguments.values() if a.kind == "rows" and a.per_step)
        stay_sparse = self.is_native and history.ranks.size == 1
        most = history.schema.rows_in(_STAGED_BYTES, stay_sparse)
        size = max(1, most // per_step) if per_step else steps
        for start in range(0, steps, size):
            block = {
                name: Argument(a.kind, a.value[start : start + size], True) if a.per_step else a
                for name, a in arguments.items()
            }
            rows = {name: a for name, a in block.items() if a.kind == "rows"}
            numbers = [a.value.reshape(-1) for a in rows.values()] or [
                torch.zeros(1, dtype=torch.int64, device="cpu")
            ]
            wanted, places = torch.cat(numbers).unique(return_inverse=True)
            for (name, a), place in zip(rows.items(), places.split([len(n) for n in numbers]), strict=False):
                block[name] = Argument("rows", place.view_as(a.value), a.per_step)
            with randomness.seeded(seed + start, device):  # The user's data set may augment at random.
                fields = self._fetched(history.take(wanted))
            yield min(size, steps - start), block, fields


def _form(argument: Argument) -> Any:
    value = argument.value
    if argument.kind == "static":
        return type(value).__name__, value
    if not isinstance(value, Tensor):
        return argument.kind
    unbounded = argument.per_step or argument.kind == "table"
    return (
        type(argument),
        argument.kind,
        argument.per_step,
        value.shape[unbounded:],
        value.dtype,
        value.is_cpu,
    )


def _with_small_tables(arguments: Arguments) -> Arguments:
    """Stand-ins of two rows, as a trace writes to its examples. A table's height is no part of the trace."""
    if not any(a.kind == "table" for a in arguments.values()):
        return arguments

    def stand_in(a: Argument) -> Argument:
        if a.kind == "table":
            return Argument("table", a.value.new_zeros((2, *a.value.shape[1:])))
        is_slots = type(a) is Argument and a.kind == "tensor" and a.value.dtype == torch.int64
        return (
            Argument(a.kind, torch.zeros_like(a.value[:1] if a.per_step else a.value), a.per_step)
            if is_slots
            else a
        )

    return {name: stand_in(a) for name, a in arguments.items()}
