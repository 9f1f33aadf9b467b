"""The stream as Lightning's fit loop sees it: one epoch, which a resumed run enters where it left off."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch

from torch_cminimax._history import Batch
from torch_cminimax.lightning._sources import Cuts, Indexable, Source
from torch_cminimax.optim import ContinualOptimizer


@dataclass
class Stream:
    """Not a DataLoader, so that Lightning neither splits it among ranks nor shuffles it.

    A stage without new rows (one that a failure cut short, or an extra one) repeats the latest rows, so that
    ``training_step`` has a batch.
    """

    rows: Source
    cuts: Cuts
    start: int
    optimizer: ContinualOptimizer | None
    extra_stages: int
    stages_without_rows: int
    """Stages that the optimizer has run since its last new rows."""
    _is_new: deque[bool] = field(default_factory=deque, init=False)

    def __iter__(self) -> Iterator[Batch]:
        self._is_new.clear()
        for batch, is_new in self._stages():
            self._is_new.append(is_new)
            yield batch

    def next_is_new(self) -> bool:
        """Call once for each batch, in order: whether the optimizer has yet to observe it."""
        return self._is_new.popleft()

    def _stages(self) -> Iterator[tuple[Batch, bool]]:
        latest, extra = self._latest_in_history(), self._extra_stages_left
        if self.optimizer and self.optimizer.waiting:
            yield latest, False
        for latest in self.rows.batches(self.start, self.cuts):
            extra = self.extra_stages
            yield latest, True
        for _ in range(extra if latest is not None else 0):
            yield latest, False

    @property
    def _extra_stages_left(self) -> int:
        return max(self.extra_stages - self.stages_without_rows, 0)

    def _latest_in_history(self) -> Batch | None:
        """One row only, as the history gives them dense."""
        if self.optimizer is None or not (history := self.optimizer._run.history):
            return None
        return history.schema.build(history.take_dense(torch.tensor([len(history) - 1])))

    # The position is the optimizer's. These two only tell Lightning that the stream can be resumed.

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


class UnsizedStream(Stream):
    def __iter__(self) -> Iterator[Batch]:
        try:
            yield from super().__iter__()
        except (Exception, KeyboardInterrupt):
            # Lightning holds one batch back. This takes its place, so that its stage runs before the failure.
            yield None
            raise


@dataclass
class SizedStream(Stream):
    rows: Indexable
    steps_done: int

    def __post_init__(self) -> None:
        unfinished = bool(self.optimizer and self.optimizer.waiting)
        new = self.cuts.count(self.start, len(self.rows))
        extra = self.extra_stages if new else self._extra_stages_left
        self._length = self.steps_done + unfinished + new + extra

    def __len__(self) -> int:
        """The batches of the whole epoch, those before a checkpoint included."""
        return self._length


def reopen_epoch(checkpoint: dict[str, Any]) -> None:
    """Make a checkpoint read as if it was saved inside the first epoch, between two batches.

    Lightning would not go on after a finished epoch, and would count a batch that failed as begun.
    """
    loop, steps = checkpoint["loops"]["fit_loop"], checkpoint["global_step"]
    epoch = {"ready": 1, "started": 0, "processed": 0, "completed": 0}
    batches = dict.fromkeys(epoch, steps)
    loop["epoch_progress"] = {"total": epoch, "current": epoch}
    loop["epoch_loop.batch_progress"] = {"total": batches, "current": batches, "is_last_batch": False}
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = steps
