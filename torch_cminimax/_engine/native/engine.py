"""Runs traced steps as kernels, on rows that it reads where they lie."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx

from torch_cminimax._engine import randomness
from torch_cminimax._engine.inputs import Argument, Oracle, Step, Tensors
from torch_cminimax._engine.native.blueprint import Counted, blueprint_of, recalled, remember
from torch_cminimax._engine.native.loop import NativeLoop, Scratch
from torch_cminimax._engine.native.lowering import is_supported
from torch_cminimax._engine.native.tallier import Tallier, add_tallies
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.engine import Arguments, Loop, TracingEngine
from torch_cminimax._engine.tracing.fingerprint import fingerprint
from torch_cminimax._engine.tracing.step import ONE_ROW, TracedStep
from torch_cminimax._engine.tracing.unsupported import Unsupported, failing_as_unsupported
from torch_cminimax._history import Batch, RowNumbers, in_blocks
from torch_cminimax._history.sparse import as_arrays, as_csr

SPARSE_BATCH = 64
"""The most sparse rows that share one pass over the parameters."""


def add_row(oracle: Oracle, total: Tensor, *, z: Tensor, row: Tensor) -> Tensor:
    return total + oracle(z, row)


class NativeEngine(TracingEngine):
    name = "native"
    rebuilding_cost = 120
    is_native = True

    def __init__(self, objective: Objective, gives_way: bool) -> None:
        super().__init__(objective, gives_way)
        self._scratch = Scratch()
        self._can_tally = self.reads_in_place
        self._tallier: Tallier | None = None
        row_size = sum(math.prod(field.shape) for field in objective.history.schema.fields)
        # A loop over single rows loses to batches, which share weights and skip zeros.
        is_wasteful = objective.space.size > 4 * row_size or objective.takes_sparse
        self.most_summed = max(1.0, 1e6 / objective.space.size) if is_wasteful else math.inf

    def _keeps(self, operator: object) -> bool:
        return is_supported(operator)

    def _build(self, traced: TracedStep, arguments: Arguments) -> NativeLoop:
        if any(device.type != "cpu" for device in traced.devices):
            raise Unsupported("its tensors are not all on the CPU")
        return NativeLoop(
            traced, blueprint_of(traced, arguments, self._objective.history.schema), self._scratch
        )

    def _make(self, key: Any, step: Step, state: Tensors, arguments: Arguments) -> tuple[TracedStep, Loop]:
        """Only the loss is traced, if this step has been made for such a loss before, in any process."""
        with failing_as_unsupported("tracing", runs_users_code=True):
            functions = self._traces.needed_by(step, arguments)
        name = fingerprint(key, self._traces.description(functions))
        if name is not None and (blueprint := recalled(name)):
            traced = TracedStep(fx.Graph(), blueprint.calls, blueprint.gradients, functions, [], set())
            with failing_as_unsupported("compiling", runs_users_code=False):
                return traced, NativeLoop(traced, blueprint, self._scratch)
        traced, loop = super()._make(key, step, state, arguments)
        assert isinstance(loop, NativeLoop)
        if name is not None and not traced.constants:
            remember(name, loop.blueprint)
        return traced, loop

    def source(self) -> str:
        return "\n".join(f"# {key[0].__name__}\n{loop.code}" for key, (_, loop) in self._loops.items())

    @property
    def reads_in_place(self) -> bool:
        history = self._objective.history
        arrays = history.shard.arrays()
        return history.ranks.size == 1 and arrays is not None and arrays[0].is_cpu

    def _in_place(self) -> list[Tensor] | None:
        return self._objective.history.shard.arrays() if self.reads_in_place else None

    def _fetched(self, fields: list[Tensor]) -> list[Tensor]:
        kinds = self._objective.history.schema.fields
        parts = (as_arrays(as_csr(x)) if kind.sparse else [x] for x, kind in zip(fields, kinds, strict=True))
        return [tensor.cpu().contiguous() for part in parts for tensor in part]

    def loop_for(self, step: Step, state: Tensors, arguments: Arguments) -> NativeLoop:
        loop = self._prepare(step, state, arguments)[1]
        assert isinstance(loop, NativeLoop)
        return loop

    def predict_with(self, predict: Callable[[Batch], Any]) -> None:
        """Set what ``predict_rows`` calls."""
        self._traces.predict = predict

    def addresses(self, fields: list[Tensor]) -> list[int] | None:
        """While these stay the same, so do those that ``NativeLoop.fill`` takes from rows and traces."""
        captured = self._traces.captured()
        if not all(map(Tensor.is_contiguous, captured)):
            return None  # A kernel gets copies of those.
        return list(map(Tensor.data_ptr, [*fields, *captured, self._scratch.bytes]))

    def tally(self, z: Tensor, rows: range) -> dict[Any, np.ndarray] | None:
        if not (self._can_tally and len(rows) <= self.most_summed):
            return None
        if self._tallier is None or not self.is_current(self._tallier.loop.traced):
            self._tallier = self._new_tallier(z)
        return None if self._tallier is None else self._tallier(z, self._side_by_side(rows))

    def _side_by_side(self, rows: RowNumbers) -> Iterator[tuple[range, list[Tensor]]]:
        """This rank's part of the rows, as stretches of arrays: the store's own if it can be, and else copies."""
        history = self._objective.history
        held = history.held(rows)
        if isinstance(held, range) and (fields := history.shard.arrays()) and fields[0].is_cpu:
            yield held, fields
        else:
            for count, chunk in self._objective.chunks(held):
                yield range(count), self._fetched(chunk)

    def _new_tallier(self, z: Tensor) -> Tallier | None:
        with failing_as_unsupported("tracing", runs_users_code=True):
            self._traces.get(ONE_ROW)
        vector, parts = self._traces.tallies.views()
        if (
            not 0 < len(parts) == len(self._traces.tallies.gathered)
        ):  # A part that is called twice is refused later.
            return None
        try:
            loop = self.loop_for(
                add_tallies, torch.from_numpy(vector), {"z": Argument("tensor", z), "row": _EACH_ROW}
            )
        except Unsupported:
            self._can_tally = False  # The stage's own steps tell whether the loss is beyond this engine.
            return None
        return Tallier(loop, vector, parts)

    def total(self, z: Tensor, rows: RowNumbers, seed: int) -> Tensor:
        history = self._objective.history
        # Not by this rank's own share: all ranks must meet a loss that cannot be traced at the same moment.
        is_many = len(rows) // history.ranks.size > self.most_summed
        if is_many and not (self._objective.takes_sparse and self.reads_in_place):
            return super().total(z, rows, seed)
        total = [torch.zeros_like(z, dtype=torch.float64)]
        if is_many and (whole := len(rows) // SPARSE_BATCH * SPARSE_BATCH):
            batches = history.held_among(next(in_blocks(rows, whole))).view(-1, SPARSE_BATCH)
            arguments = {"z": Argument("tensor", z), "row": Argument("rows", batches, per_step=True)}
            total = self.loop_for(add_row, total[0], arguments)(
                total, len(batches), arguments, history.shard.arrays() or []
            )
            total = [total[0].mul_(SPARSE_BATCH)]
            rows = rows[whole:]
        arguments = {"z": Argument("tensor", z), "row": _EACH_ROW}
        loop = self.loop_for(add_row, total[0], arguments)
        is_users = history.shard.arrays() is None  # A data set may augment at random.
        with randomness.seeded(seed, z.device) if is_users else nullcontext():
            for stretch, fields in self._side_by_side(rows):
                total = loop(total, len(stretch), arguments, fields, stretch.start)
        return total[0]


_EACH_ROW = Counted.rows()
