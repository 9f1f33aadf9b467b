"""What ``batch_size="auto"`` stands for."""

import math

import torch

from torch_cminimax._engine.native.engine import SPARSE_BATCH
from torch_cminimax.optim._core import Memory, Stage

_SMALL_MODEL = 2000  # Parameters.
_ON_A_PROCESSOR, _ON_AN_ACCELERATOR = 16, 128
_SAMPLED_ROWS = 64
_WORK_PER_ENTRY = 8
"""An entry of a sparse row costs a step about as much as so many parameters."""


class _Sparsity(Memory):
    entries_per_row: float  # Of the first rows.


def suitable_batch_size(stage: Stage, wanted_engine: str, budget: int) -> int:
    """Single rows make the most of a gradient call, so a batch is only as large as a step's fixed cost asks for.

    A small model on an engine that was asked for by name keeps the native one's size, and with it its trajectory.
    """
    space = stage.space
    if stage.engine.name == "native" or (wanted_engine != "auto" and space.size <= _SMALL_MODEL):
        size = _for_sparse_rows(stage) if stage.objective.takes_sparse else 1
    else:
        size = _ON_A_PROCESSOR if space.device.type == "cpu" else _ON_AN_ACCELERATOR
    # Powers of two, since each size is compiled. Sixteen new rows pay for a step at least.
    return size if size == 1 else 1 << int(math.log2(min(size, 4 * budget)))


def _for_sparse_rows(stage: Stage) -> int:
    if not (memory := _Sparsity(stage.memory)).exists:
        rows = torch.arange(min(len(stage.rows), _SAMPLED_ROWS), device="cpu")
        entries = (
            (x if x.layout == torch.strided else x.values()).count_nonzero() for x in stage.history.take(rows)
        )
        memory.entries_per_row = max(1.0, float(sum(entries)) / len(rows))
    return max(1, min(int(stage.space.size / (_WORK_PER_ENTRY * memory.entries_per_row)), SPARSE_BATCH))
