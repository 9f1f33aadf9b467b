"""Runs traced steps as kernels, on rows that it reads where they lie."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.inputs import Argument, Oracle, State, Step
from torch_cminimax._engine.native.loop import Counted, Given, NativeLoop, Scratch
from torch_cminimax._engine.native.lowering import is_supported
from torch_cminimax._engine.native.tape import Station
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.engine import Arguments, TracingEngine
from torch_cminimax._engine.tracing.step import TracedStep, predict_rows
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._history import Batch, RowNumbers, in_blocks
from torch_cminimax._history.sparse import as_arrays, as_csr

SPARSE_BATCH = 64
"""The most sparse rows that share one pass over the parameters."""


def add_row(oracle: Oracle, total: Tensor, *, z: Tensor, row: Tensor) -> Tensor:
    return total + oracle(z, row)


class NativeEngine(TracingEngine):
    name = "native"
    rebuilding_cost = 120
    reads_sparse = True

    def __init__(self, objective: Objective, gives_way: bool) -> None:
        super().__init__(objective, gives_way)
        self.stations: dict[Any, Station] = {}
        self._scratch = Scratch()
        row_size = sum(math.prod(field.shape) for field in objective.history.schema.fields)
        # A loop over single rows loses to batches, which share weights and skip zeros.
        is_wasteful = objective.space.size > 4 * row_size or objective.takes_sparse
        self.most_summed = max(1.0, 1e6 / objective.space.size) if is_wasteful else math.inf

    def _keeps(self, operator: object) -> bool:
        return is_supported(operator)

    def _build(self, traced: TracedStep, arguments: Arguments) -> NativeLoop:
        if any(device.type != "cpu" for device in traced.devices):
            raise Unsupported("its tensors are not all on the CPU")
        return NativeLoop(traced, arguments, self._objective.history.schema, self._scratch)

    def source(self) -> str:
        return "\n".join(f"# {key[0].__name__}\n{loop.code}" for key, (_, loop) in self._loops.items())

    @property
    def reads_in_place(self) -> bool:
        history = self._objective.history
        arrays = history.shard.arrays()
        return history.ranks.size == 1 and arrays is not None and arrays[0].is_cpu

    def _in_place(self) -> list[Tensor] | None:
        history = self._objective.history
        return history.from_row_zero() if self.reads_in_place else None

    def _fetched(self, fields: list[Tensor]) -> list[Tensor]:
        kinds = self._objective.history.schema.fields
        parts = (as_arrays(as_csr(x)) if kind.sparse else [x] for x, kind in zip(fields, kinds, strict=True))
        return [tensor.cpu().contiguous() for part in parts for tensor in part]

    def station(self, step: Step, state: State, arguments: Arguments) -> Station:
        traced, loop = self._prepare(step, state, arguments)
        assert isinstance(loop, NativeLoop)
        return Station(traced, loop)

    def prepare_to_predict(self, predict: Callable[[Batch], Any], rows: int, like: Tensor) -> None:
        """Raises ``Unsupported`` unless ``predict_rows`` can call ``predict``, which gives tensors ``like`` this."""
        self._traces.begin_stage()
        self._traces.predict = predict
        arguments = {
            "z": Argument("tensor", self._objective.space.read()),
            "table": Argument("table", like[None]),
            "rows": Given("rows", torch.arange(rows, device="cpu")),
            "slot": Counted.steps(),
        }
        self._prepare(predict_rows, torch.zeros((), device="cpu"), arguments)

    def total(self, z: Tensor, rows: RowNumbers, seed: int) -> Tensor:
        history = self._objective.history
        # Not by this rank's own share: all ranks must meet a loss that cannot be traced at the same moment.
        is_many = len(rows) // history.ranks.size > self.most_summed
        if is_many and not (self._objective.takes_sparse and self.reads_in_place):
            return super().total(z, rows, seed)
        total, held = [torch.zeros_like(z, dtype=torch.float64)], history.held(rows)
        if is_many and (whole := len(held) // SPARSE_BATCH * SPARSE_BATCH):
            batches = next(in_blocks(held, whole)).view(-1, SPARSE_BATCH)
            arguments = {"z": Argument("tensor", z), "row": Argument("rows", batches, per_step=True)}
            total = self._prepare(add_row, total[0], arguments)[1](
                total, len(batches), arguments, history.shard.arrays() or []
            )
            total, held = [total[0].mul_(SPARSE_BATCH)], held[whole:]
        arguments = {"z": Argument("tensor", z), "row": _EACH_ROW}
        loop = self._prepare(add_row, total[0], arguments)[1]
        assert isinstance(loop, NativeLoop)
        if isinstance(held, range) and (fields := history.shard.arrays()) and fields[0].is_cpu:
            return loop(total, len(held), arguments, fields, held.start)[0]
        with randomness.seeded(seed, z.device):
            for count, chunk in self._objective.chunks(held):
                total = loop(total, count, arguments, self._fetched(chunk))
        return total[0]


_EACH_ROW = Counted.rows()
