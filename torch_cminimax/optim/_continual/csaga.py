"""CSAGA: continual SAGA, which trades memory for refreshes."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._core import (
    Drawn,
    InPlace,
    LossFn,
    Oracle,
    ParamsT,
    PerStep,
    Setting,
    Stage,
    State,
)
from torch_cminimax.optim._core.options import StepOptions
from torch_cminimax.optim._curvature.smoothness import Point

Iterates = tuple[Tensor, Tensor]
"""z, and the table's total."""


class _Operators(State):
    table: Tensor  # Each row's last operator, with room for more rows.
    total: Tensor  # Their sum, in float64 so that it does not drift.
    first_slot: int = 0  # Where the oldest row is. Under a window the table is a ring.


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

    Here z is all trainable parameters, Π projects onto the constraints, and h_u is row u's operator: its
    gradient, with the max player's sign reversed.

    Args:
        params: Parameters, or groups of them. A group may set ``lr``, ``maximize`` and ``constraint``.
        loss_fn: Gives the mean loss over the rows of a batch.
        max_table_bytes: A stage whose table would be larger raises ``MemoryError`` and changes nothing.
        lr: The step size, or "auto" to have it chosen from the rows.
        inner_steps: Steps in a stage, or a function of the stage's number.
        lr_schedule: A function of the inner steps and the stage's number, whose values multiply ``lr``.
        batch_size: Must be 1.
        window: With a number, the loss is the mean over only so many latest rows.
        memory: With a ``Reservoir``, it is the mean over a sample of all rows seen.
        engine: "native", "compile", "eager", or "auto" for the fastest that can run the loss.
        seed: Seeds the draws of rows. By default it comes from torch's global generator.
        history: Where rows are kept: ``InMemory()`` (the default), ``OnDisk(...)`` or ``FromDataset(...)``.
        sharded: Whether to split the rows among the ranks when ``torch.distributed`` is running.

    Example:
        >>> import torch, torch_cminimax as cm
        >>> x, y = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
        >>> def loss_fn(a):  # At the saddle point, x and y are half the mean of the rows.
        ...     return ((x - a) ** 2 / 2 + x * y - y**2 / 2).mean()
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = cm.CSAGA(groups, loss_fn, lr=0.1, inner_steps=80, engine="eager", seed=0)
        >>> for rows in torch.tensor([[1.0, 3.0], [5.0, 7.0]]):
        ...     optimizer.observe(rows)
        ...     optimizer.step()
        ...     print(f"{x.item():.1f}")
        1.0
        2.0

    Reference: Defazio, Bach and Lacoste-Julien, "SAGA: A Fast Incremental Gradient Method With Support for
    Non-Strongly Convex Composite Objectives".
    """

    state_type = _Operators
    batch_size: Setting[int] = Setting(_check_single)
    max_table_bytes: Setting[int] = Setting(_checks.count)

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        max_table_bytes: int = 2**30,
        **options: Unpack[StepOptions],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.max_table_bytes = max_table_bytes

    def automatic_lr(self, stage: Stage, z: Point) -> float:
        saga_bound = 1 / (3 * self._curvature(stage, z).safe)
        return min(super().automatic_lr(stage, z), saga_bound)

    def update_state(self, stage: Stage, state: _Operators) -> None:
        rows = len(stage.rows)
        if not stage.old:
            state.clear()
        if state.exists and stage.left:
            self._let_rows_leave(stage, state)
        z = stage.project(state.z)
        table = self._table_with_room(stage, state, z)
        lr = self.rates(stage, z)
        steps = self.steps_in(stage)
        new = torch.arange(len(stage.old) if state.exists else 0, rows, device="cpu")[:, None]
        drawn = torch.randint(rows, (steps, 1), generator=stage.generator, device="cpu")
        entering, stepping = (_at(some, table, state.first_slot) for some in (new, drawn))
        _put_back_on_failure(
            stage, table, torch.cat([entering["slot"].values, stepping["slot"].values]).unique()
        )
        total = state.total if state.exists else torch.zeros_like(z, dtype=stage.space.wide_dtype)
        total = stage.repeat(_entering_step, total, len(new), z=z, **entering)
        state.z, state.total = stage.repeat(_saga_step, (z, total), steps, lr=lr, share=1 / rows, **stepping)
        state.table = table

    def drop_rows(self, stage: Stage) -> None:
        if (state := _Operators(stage.memory)).exists:
            is_kept = torch.ones(len(stage.rows) + len(stage.left), dtype=torch.bool, device="cpu")
            is_kept[stage.left] = False
            slots = (is_kept.nonzero()[:, 0] + state.first_slot) % len(state.table)
            state.table = state.table[slots.to(state.table.device)]
            state.first_slot = 0
            state.total = state.table.sum(0, dtype=state.total.dtype)

    def _let_rows_leave(self, stage: Stage, state: _Operators) -> None:
        table = state.table
        first = state.first_slot
        if swaps := stage.swaps():
            here, there = (_slots(rows, table, first) for rows in swaps)
            _put_back_on_failure(stage, table, here)
            table[here] = table[there]
            first += len(stage.old)
        else:
            state.first_slot = (first + len(stage.left)) % len(table)
        slots = _slots(range(len(stage.left)), table, first)
        _put_back_on_failure(stage, table, slots)
        state.total = state.total - table[slots].sum(0, dtype=state.total.dtype)
        table[slots] = 0.0

    def _table_with_room(self, stage: Stage, state: _Operators, z: Tensor) -> Tensor:
        rows = len(stage.rows)
        row_bytes = z.numel() * z.element_size()
        if rows * row_bytes > self.max_table_bytes:
            raise MemoryError(
                f"CSAGA's table of {rows:,} rows by {z.numel():,} parameters would take {rows * row_bytes:,} "
                f"bytes, and max_table_bytes is {self.max_table_bytes:,}. Raise that setting (an optimizer can then "
                "step again), or use AutoSaddle or CSVRG, which keep no table."
            )
        table = state.table if state.exists else z.new_zeros((0, len(z)))
        if len(table) >= rows:
            return table
        height = min(max(rows, 3 * len(table) // 2), self.max_table_bytes // row_bytes)
        if state.first_slot:
            table = table.roll(-state.first_slot, 0)
            state.first_slot = 0
        return torch.nn.functional.pad(table, (0, 0, 0, height - len(table)))


def _slots(rows: Sequence[int], table: Tensor, first_slot: int) -> Tensor:
    return torch.from_numpy((np.array(rows, np.int64) + first_slot) % len(table)).to(table.device)


def _put_back_on_failure(stage: Stage, table: Tensor, slots: Tensor) -> None:
    """The table is too large to copy, so only the slots that will change are."""
    slots = slots.to(table.device)
    before = table[slots]
    stage.on_failure(lambda: table.__setitem__(slots, before))


def _at(rows: Tensor, table: Tensor, first_slot: int) -> dict[str, Any]:
    """Each step's row, for the oracle and as a place in the table."""
    return {"row": Drawn(rows), "slot": PerStep((rows + first_slot) % len(table)), "table": InPlace(table)}


def _entering_step(
    oracle: Oracle, total: Tensor, *, z: Tensor, row: Tensor, slot: Tensor, table: Tensor
) -> Tensor:
    h = oracle(z, row)
    table[slot] = h[None]
    return total + h


def _saga_step(
    oracle: Oracle, state: Iterates, *, lr: Tensor, share: float, row: Tensor, slot: Tensor, table: Tensor
) -> Iterates:
    z, total = state
    h = oracle(z, row)
    last = table[slot][0]
    z = oracle.project(z - lr * (h - last + share * total.to(z.dtype)))
    total = total + h - last
    table[slot] = h[None]
    return z, total
