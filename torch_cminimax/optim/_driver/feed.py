"""The batch of one call of ``stream``, and what its stages give back."""

from collections import Counter
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax._history.schema import Schema, listed
from torch_cminimax._history.sparse import as_csr, slice_rows
from torch_cminimax.optim._core.run import Run

_MOST_BYTES = 16 << 20
_MOST_STAGES = 1 << 15


class Feed:
    """What it keeps is marked with a stage's number, and counts only once that stage has finished."""

    def __init__(self, run: Run, batch: Batch, size: int, predict: Callable[[Batch], Any] | None) -> None:
        self.size = size
        self.predict = predict
        self._run = run
        self._schema = Schema.of(batch, run.collate_fn)
        self._listed = listed(batch) if run.collate_fn else None
        self._fields = [] if run.collate_fn else _fields_of(batch, self._schema)
        self.rows = len(self._listed) if self._listed else self._fields[0].shape[0]
        self.start = run.samples
        self.may_predict_natively = True
        self._latest: Any = None
        self._table: Tensor | None = None
        self._filled = 0
        self._predictions: list[tuple[int, Any]] = []
        self._refreshes: list[tuple[int, int]] = []
        self.refreshed = run.progress.counts["refreshes"]

    @property
    def done(self) -> int:
        """The rows that the optimizer has taken."""
        return self._run.samples - self.start

    @property
    def stages_to_store(self) -> int:
        """The whole stages that are left, as far as they should be kept at once."""
        rows = min(self.rows - self.done, self._schema.rows_in(_MOST_BYTES))
        stage = self._run.progress.stage
        before_stops = (next_stop(stage) - 1 - stage for next_stop in self._run.followers.values())
        return min(rows // self.size, _MOST_STAGES, *before_stops)

    @property
    def predictions(self) -> Any:
        return _joined([piece for _, piece in self._predictions])

    @property
    def refreshes(self) -> list[tuple[int, int]]:
        """The number of each stage that refreshed, and the calls made by its end."""
        return list(self._refreshes)

    def next_rows(self, stages: int = 1) -> Batch:
        stop = min(self.done + stages * self.size, self.rows)
        if self._listed:
            return self._listed[self.done : stop]
        return self._schema.build([slice_rows(field, self.done, stop) for field in self._fields])

    def predict_next(self) -> None:
        """Call ``predict`` on the next stage's rows."""
        if self.predict is not None:
            rows = self.next_rows()
            if collate_fn := self._run.collate_fn:
                rows = collate_fn(deepcopy(rows))  # It may edit them.
            with torch.no_grad():
                self._latest = _each_tensor(self.predict(rows), Tensor.clone)  # It may view a parameter.
            self._predictions.append(
                (self._run.progress.stage + 1, _each_tensor(self._latest, torch.atleast_1d))
            )

    def predict_on_history(self, rows: Batch) -> Any:
        """The first batch may have been another kind of tuple than this one."""
        assert self.predict is not None
        return self.predict(self._schema.build(rows) if isinstance(rows, tuple | list) else rows)

    def slots_for(self, stages: int) -> tuple[Tensor | None, int]:
        """A table with room for so many predictions like the latest, if that is one tensor, and its first free slot."""
        if not isinstance(latest := self._latest, Tensor):
            return None, 0
        if self._table is None or self._filled + stages > len(self._table):
            self._table = latest.new_empty((stages, *latest.shape))
            self._filled = 0
        return self._table, self._filled

    def note_slots(self, first_stage: int, stages: int) -> None:
        """So many more slots have been given to stages."""
        if self._table is not None:
            piece = self._table[self._filled : self._filled + stages]
            self._predictions.append((first_stage, piece.flatten(0, 1) if piece.ndim > 1 else piece))
            self._filled += stages

    def note_counts(self, stage: int, counts: Counter[str]) -> None:
        if counts["refreshes"] != self.refreshed:
            self.refreshed = counts["refreshes"]
            self._refreshes.append((stage, counts["ifo"]))

    def drop_after(self, stage: int) -> None:
        """Take back what later stages gave, and the refreshes of all that have not finished."""
        progress = self._run.progress
        while self._predictions and self._predictions[-1][0] > stage:
            self._predictions.pop()
        while self._refreshes and self._refreshes[-1][0] > progress.stage:
            self._refreshes.pop()
        self.refreshed = progress.counts["refreshes"]


def _fields_of(batch: Batch, schema: Schema) -> list[Tensor]:
    fields = [batch] if isinstance(batch, Tensor) else [batch[key] for key in schema.keys]
    rows = fields[0].shape[0]
    if not rows or any(field.shape[0] != rows for field in fields):
        schema.flatten(batch)  # It says what is wrong.
    return [field if field.layout == torch.strided else as_csr(field) for field in fields]


def _each_tensor(result: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(result, Mapping):
        return {key: _each_tensor(part, function) for key, part in result.items()}
    if isinstance(result, tuple):
        return tuple(_each_tensor(part, function) for part in result)
    try:
        return function(torch.as_tensor(result))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"predict returned {type(result).__name__}. Return a tensor, or a tuple or dict of tensors."
        ) from None


def _joined(pieces: list[Any]) -> Any:
    if not pieces:
        return None
    if isinstance(first := pieces[0], dict):
        return {key: _joined([piece[key] for piece in pieces]) for key in first}
    if isinstance(first, tuple):
        return tuple(_joined(list(parts)) for parts in zip(*pieces, strict=True))
    return torch.cat(pieces)
