"""``stream``: a batch cut into stages, of which as many as possible run without coming back here."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._errors import EngineWarning
from torch_cminimax._history import Batch
from torch_cminimax._history.schema import Schema
from torch_cminimax._history.sparse import as_csr, slice_rows
from torch_cminimax.optim._core.run import Groups, Run
from torch_cminimax.optim._plans.horizon import Onward

_MOST_BYTES, _MOST_STAGES = 16 << 20, 8192


class Feed:
    """One call of ``stream``.

    Attributes:
        predictions: What ``predict`` gave for the stages that have finished, in pieces.
        refreshes: The number of each stage that refreshed, and the calls made by its end.
    """

    def __init__(self, run: Run, batch: Batch, size: int, predict: Callable[[Batch], Any] | None) -> None:
        self._run, self._size, self._predict, self._schema = run, size, predict, Schema.of(batch)
        fields = [batch] if isinstance(batch, Tensor) else [batch[key] for key in self._schema.keys]
        self._fields = [field if field.layout == torch.strided else as_csr(field) for field in fields]
        self._rows, self._start = fields[0].shape[0], run.samples
        if not self._rows or any(field.shape[0] != self._rows for field in fields):
            self._schema.flatten(batch)  # It says what is wrong.
        self.predictions: list[Any] = []
        self.refreshes: list[tuple[int, int]] = []
        self._one_by_one_until = 0

    @property
    def _done(self) -> int:
        return self._run.samples - self._start

    def run(self, step: Callable[[], Any], groups: Groups, window: int | None, in_bulk: bool) -> None:
        run, waiting = self._run, self._run.waiting
        most = min(_MOST_STAGES, self._schema.rows_in(_MOST_BYTES) // self._size)
        try:
            while self._done < self._rows:
                stages = min((self._rows - self._done) // self._size, most)
                if in_bulk and stages > 1 and self._can_go_in_bulk(groups):
                    self._in_bulk(stages, step, groups, window)
                else:
                    found = self._predicted(self._slice(self._size))
                    run.observe(self._slice(self._size), groups, window)
                    self._step(step, found, Onward(self._size, window, None, self.refreshes))
        except BaseException as error:
            run.rewind(waiting if run.progress.rows < self._start + 1 else 0, window)
            if isinstance(error, Exception):
                error.add_note(
                    f"stream() has learned the first {self._done:,} rows of its batch, and kept none of the others. "
                    f"Go on from that row; optimizer.samples is {run.samples:,}."
                )
            raise

    def _can_go_in_bulk(self, groups: Groups) -> bool:
        run = self._run
        if self._done < self._one_by_one_until or run.waiting or not run.history:
            return False
        if self._predict and run.originals:
            return False  # A deep copy's traces read the original's tensors, and predict reads its own.
        run.objective(groups)  # The parameters may have changed, and the engine with them.
        return isinstance(run.engine, NativeEngine) and run.engine.reads_in_place

    def _in_bulk(self, stages: int, step: Callable[[], Any], groups: Groups, window: int | None) -> None:
        run, end, engine = self._run, self._done + stages * self._size, self._run.engine
        assert run.history is not None
        found = self._predicted(self._slice(self._size))
        if not self._predicts_natively(found):
            self._one_by_one_until = self._rows
            return
        table = None if found is None else found.new_empty((stages, *found.shape))
        try:
            run.store_ahead(self._slice(stages * self._size), groups)
            while self._done < end and run.engine is engine:
                run.history.reveal(self._size, window)
                self._step(step, found, Onward(self._size, window, table, self.refreshes))
                found = self._predicted(self._slice(self._size)) if self._done < end else None
        except Exception:
            # Stage by stage, the failure comes again at the row that causes it.
            self._one_by_one_until = end
        if self._done < end or run.waiting:
            run.rewind(0, window)

    def _predicts_natively(self, like: Any) -> bool:
        if self._predict is None:
            return True
        assert isinstance(self._run.engine, NativeEngine)
        try:
            if not isinstance(like, Tensor):
                raise Unsupported(f"it returns a {type(like).__name__}, and not one tensor")
            self._run.engine.prepare_to_predict(self._predict_on_history, self._size, like)
        except Unsupported as error:
            warnings.warn(
                f"The native engine cannot run predict: {error}. So stream() runs its stages one at a time.",
                EngineWarning,
                stacklevel=5,
            )
            return False
        return True

    def _predict_on_history(self, rows: Batch) -> Any:
        """The first batch may have been another kind of tuple than this one."""
        assert self._predict is not None
        return self._predict(self._schema.build(rows) if isinstance(rows, tuple | list) else rows)

    def _step(self, step: Callable[[], Any], predicted: Any, onward: Onward) -> None:
        run, before, refreshes = self._run, self._run.progress, len(self.refreshes)
        try:
            run.onward = onward
            step()
        finally:
            run.onward, later = None, run.progress.stage - before.stage - 1
            if later < 0:
                del self.refreshes[refreshes:]
            elif self._predict is not None:
                self.predictions.append(_as_rows(predicted))
                if later and onward.predictions is not None:
                    table = onward.predictions[:later].clone()
                    self.predictions.append(table.flatten(0, 1) if table.ndim > 1 else table)

    def _slice(self, rows: int) -> Batch:
        stop = min(self._done + rows, self._rows)
        return self._schema.build([slice_rows(field, self._done, stop) for field in self._fields])

    def _predicted(self, rows: Batch) -> Any:
        if self._predict is None:
            return None
        with torch.no_grad():
            return _each_tensor(self._predict(rows), Tensor.clone)  # It may be a view of a parameter.


def _each_tensor(found: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(found, Mapping):
        return {key: _each_tensor(part, function) for key, part in found.items()}
    if isinstance(found, tuple):
        return tuple(_each_tensor(part, function) for part in found)
    try:
        return function(torch.as_tensor(found))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"predict returned {type(found).__name__}. Return a tensor, or a tuple or dict of tensors."
        ) from None


def _as_rows(found: Any) -> Any:
    return _each_tensor(found, torch.atleast_1d)


def joined(pieces: list[Any]) -> Any:
    if not pieces:
        return None
    if isinstance(first := pieces[0], dict):
        return {key: joined([piece[key] for piece in pieces]) for key in first}
    if isinstance(first, tuple):
        return tuple(joined(list(parts)) for parts in zip(*pieces, strict=True))
    return torch.cat(pieces)
