"""The rows that are evaluated on and never trained on."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from torch_cminimax import _checks
from torch_cminimax._history import Batch
from torch_cminimax.lightning._sources import Cuts, IterableRows, Source, TaskRows, TensorRows, open_source

_TENSOR_ROWS = 8192
_ITEMS = 256


class HeldOutRows:
    """Batches of bounded size, which can be read many times over."""

    def __init__(
        self, data: Any, collate_fn_now: Callable[[], Any], *, batched: bool = False, workers: int = 0
    ) -> None:
        self._collate_fn_now = collate_fn_now
        can_hold_batches = isinstance(data, list | Iterator | IterableDataset)
        batched = isinstance(data, DataLoader) or (batched and can_hold_batches)
        rows = data if isinstance(data, Source) else open_source(data, batched=batched, workers=workers)
        self._cuts = Cuts(None if batched else _TENSOR_ROWS if isinstance(rows, TensorRows) else _ITEMS)
        self._rows = list(rows.batches(0, self._cuts)) if isinstance(rows, IterableRows) else rows
        self.tasks = rows.tasks if isinstance(rows, TaskRows) else {}

    def __len__(self) -> int:
        return len(self._rows) if isinstance(self._rows, list) else self._cuts.batches_in(self._rows, 0)

    def __iter__(self) -> Iterator[Batch]:
        cuts = replace(self._cuts, collate_fn=self._collate_fn_now())
        yield from self._rows if isinstance(self._rows, list) else self._rows.batches(0, cuts)


def training_rows(rows: int, held_out: Any) -> int:
    """How many rows are left when ``held_out``, a share or a number, is taken from them."""
    _checks.non_negative("held_out", held_out)
    held = int(held_out) if isinstance(held_out, Integral) else max(round(held_out * rows), held_out > 0)
    if held >= rows:
        raise ValueError(
            f"held_out={held_out!r} leaves none of the {rows} rows to train on. "
            "Give a share below 1.0, or a smaller number of rows."
        )
    return rows - held


def split(rows: Source, held_out: Any) -> tuple[Source, Source]:
    if isinstance(rows, IterableRows):
        raise ValueError("An iterable has no last rows to hold out. Give held_out the rows themselves.")
    if isinstance(rows, TaskRows):
        if held_out == 0:
            return rows, rows.part(0, 0)
        parts = {name: split(task, held_out) for name, task in rows.tasks.items()}
        kept_tasks = {name: kept for name, (kept, _) in parts.items()}
        return TaskRows(kept_tasks), TaskRows({name: held for name, (_, held) in parts.items()})
    kept = training_rows(len(rows), held_out)
    return rows.part(0, kept), rows.part(kept, len(rows))
