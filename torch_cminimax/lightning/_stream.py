"""The stream as Lightning's fit loop sees it: one epoch, which a resumed run enters where it left off."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from torch_cminimax._history import Batch
from torch_cminimax.optim import ContinualOptimizer


@dataclass
class Stream:
    """Not a DataLoader, so that Lightning neither splits it among ranks nor shuffles it."""

    batches: Callable[[], Iterator[Batch]]

    def __iter__(self) -> Iterator[Batch]:
        try:
            yield from self.batches()
        except (Exception, KeyboardInterrupt):
            # Lightning holds one batch back. This takes its place, so that its stage runs before the failure.
            yield None
            raise

    # The position is the optimizer's. These two only tell Lightning that the stream can be resumed.

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


@dataclass
class SizedStream(Stream):
    length: int
    """The batches of the whole epoch, those before a checkpoint included."""

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch]:
        yield from self.batches()


def waiting_rows(optimizer: ContinualOptimizer, most: int | None) -> Batch:
    """Rows of the stage that a failure cut short. The history has them, and the data may not."""
    history = optimizer._run.history
    assert history is not None
    rows = torch.arange(optimizer.samples - optimizer.waiting, optimizer.samples)
    return history.schema.build(history.take_dense(rows[:most]))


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
