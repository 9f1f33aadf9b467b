"""CSAGA: continual SAGA, which trades memory for refreshes."""

from typing import Any, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import Drawn, InPlace, Oracle, PerStep
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import ContinualOptimizer, Options
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage

State = tuple[Tensor, Tensor]
"""z, and the sum of the table's rows in float64, so that it does not drift."""


def _check_single(name: str, value: object) -> int:
    if _checks.count(name, value) != 1:
        raise ValueError(f"CSAGA keeps every row's own operator, so {name} must be 1, got {value!r}.")
    return 1


class CSAGA(ContinualOptimizer):
    """Variance reduction from a table of every row's last operator, so that it never pauses to refresh.

    A new row enters the table with its operator at the current point. With g the table's mean, and u drawn
    from all rows, an inner step costs one call::

        z = Π(z − lr·(h_u(z) − table_u + g))
        table_u = h_u at the z before, and g follows

    The table holds rows × parameters numbers, on every rank and in every checkpoint.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
        max_table_bytes: A stage whose table would be larger raises ``MemoryError`` and changes nothing.

    Reference: Defazio, Bach and Lacoste-Julien, "SAGA: A Fast Incremental Gradient Method With Support for
    Non-Strongly Convex Composite Objectives".
    """

    batch_size: Setting[int] = Setting(_check_single)
    max_table_bytes: Setting[int] = Setting(_checks.count)

    def __init__(
        self, params: ParamsT, loss_fn: LossFn, *, max_table_bytes: int = 2**30, **options: Unpack[Options]
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.max_table_bytes = max_table_bytes

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        saga_bound = 1 / (3 * self._curvature(stage, z).safe)
        return min(super().automatic_lr(stage, z), saga_bound)

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        memory, rows = stage.memory, len(stage.rows)
        z, table = stage.project(z), self._table_with_room(stage, z)
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        new = torch.arange(len(stage.old) if "total" in memory else 0, rows, device="cpu")[:, None]
        drawn = torch.randint(rows, (steps, 1), generator=stage.generator, device="cpu")

        # The table is too large to copy, so a stage that fails puts back the rows that it drew.
        touched = drawn[drawn < rows - len(new)].unique().to(z.device)
        before = table[touched]

        def put_back() -> None:
            table[touched], table[rows - len(new) : rows] = before, 0.0

        stage.on_failure(put_back)
        total = memory.get("total", torch.zeros_like(z, dtype=stage.space.wide_dtype))
        total = stage.repeat(_entering_step, total, len(new), z=z, **_at(new, table))
        z, total = stage.repeat(_saga_step, (z, total), steps, lr=lr, share=1 / rows, **_at(drawn, table))
        memory.update(table=table, total=total)
        return z

    def _table_with_room(self, stage: Stage, z: Tensor) -> Tensor:
        rows, row_bytes = len(stage.rows), z.numel() * z.element_size()
        if rows * row_bytes > self.max_table_bytes:
            raise MemoryError(
                f"CSAGA's table of {rows:,} rows by {z.numel():,} parameters would take {rows * row_bytes:,} "
                f"bytes, and max_table_bytes is {self.max_table_bytes:,}. Raise that setting (an optimizer can then "
                "step again), or use AutoSaddle or CSVRG, which keep no table."
            )
        table = stage.memory.get("table", z.new_zeros((0, len(z))))
        if len(table) >= rows:
            return table
        height = min(max(rows, 3 * len(table) // 2), self.max_table_bytes // row_bytes)
        return torch.nn.functional.pad(table, (0, 0, 0, height - len(table)))


def _at(rows: Tensor, table: Tensor) -> dict[str, Any]:
    """Each step's row, for the oracle and as a place in the table."""
    return {"row": Drawn(rows), "slot": PerStep(rows), "table": InPlace(table)}


def _entering_step(
    oracle: Oracle, total: Tensor, *, z: Tensor, row: Tensor, slot: Tensor, table: Tensor
) -> Tensor:
    h = oracle(z, row)
    table[slot] = h[None]
    return total + h


def _saga_step(
    oracle: Oracle, state: State, *, lr: Tensor, share: float, row: Tensor, slot: Tensor, table: Tensor
) -> State:
    z, total = state
    h, last = oracle(z, row), table[slot][0]
    z = oracle.project(z - lr * (h - last + share * total.to(z.dtype)))
    total = total + h - last
    table[slot] = h[None]
    return z, total
