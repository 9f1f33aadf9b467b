"""The stream as Lightning's fit loop sees it: one epoch, which a resumed run enters where it left off."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch.utils.data import default_collate

from torch_cminimax._errors import warn
from torch_cminimax._history import Batch
from torch_cminimax._history.schema import CollateFn
from torch_cminimax.lightning._collating import CollatedLoader, collated
from torch_cminimax.lightning._sources import Cuts, Indexable, Source
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import history_of


class Place(NamedTuple):
    """How far a fit has come."""

    samples: int = 0
    waiting: int = 0
    stage: int = 0
    steps: int = 0


@dataclass
class Stream:
    """Not a DataLoader, so that Lightning neither splits it among ranks nor shuffles it.

    A stage without new rows (one that a failure cut short, or an extra one) repeats the latest rows, so that
    ``training_step`` has a batch.
    """

    rows: Source
    cuts: Cuts
    start: int
    place: Place
    optimizer: ContinualOptimizer | None
    """None until it has been built and restored."""
    extra_stages: int
    stages_without_rows: int
    """Stages that the optimizer has run since its last new rows."""
    collate_fn: CollateFn | None
    lists: dict[int, Any] = field(default_factory=dict, init=False)
    _revealed: int = field(default=0, init=False)
    _rows_end_at: float = field(default=math.inf, init=False)

    def __iter__(self) -> Iterator[Batch]:
        latest, extra, batches = self._latest_in_history(), self._extra_stages_left, 0
        if self.place.waiting:
            batches += 1
            yield latest
        new = self.rows.batches(self.start, self.cuts)
        if self.collate_fn:
            new = collated(new, self.collate_fn, self.lists, first=self.place.steps + batches)
        for latest in new:
            extra, batches = self.extra_stages, batches + 1
            yield latest
        self._rows_end_at = batches
        if latest is not None:
            yield from repeat(latest, extra)

    def next_is_new(self) -> bool:
        """Call once for each of the fit's batches, in order: whether the optimizer has yet to observe it."""
        self._revealed += 1
        return bool(self.place.waiting) < self._revealed <= self._rows_end_at

    def is_first_load(self) -> bool:
        """Whether the batch that ``next_is_new`` was just asked about is ``first_stage_samples``."""
        return (
            bool(self.cuts.first_size) and self.start == 0 and self._revealed == 1 + bool(self.place.waiting)
        )

    @property
    def _extra_stages_left(self) -> int:
        return max(self.extra_stages - self.stages_without_rows, 0)

    def _latest_in_history(self) -> Batch | None:
        """One row only, as the history gives them dense."""
        if self.optimizer is None or not (history := history_of(self.optimizer)):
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

    def __post_init__(self) -> None:
        new = self.cuts.batches_in(self.rows, self.start)
        extra = self.extra_stages if new else self._extra_stages_left
        self._length = self.place.steps + bool(self.place.waiting) + new + extra

    def __len__(self) -> int:
        """The batches of the whole epoch, those before a checkpoint included."""
        return self._length


def ask_for_the_loader_again(trainer: Trainer) -> None:
    trainer.fit_loop._combined_loader = None
    trainer.fit_loop.setup_data()


def collate_own_loader(trainer: Trainer, collate_fn: CollateFn) -> None:
    source = trainer.fit_loop._data_source
    loader = source.dataloader()
    if getattr(loader, "collate_fn", list) not in (collate_fn, list, default_collate):
        warn(
            "The DataLoader has another collate_fn than the optimizer, whose own is used for new and replayed rows "
            "alike. Give both the same function, or the loader none."
        )
    source.instance = CollatedLoader(loader, collate_fn)
    trainer.fit_loop._combined_loader = None


def running_iterators(trainer: Trainer) -> object:
    return trainer.fit_loop._combined_loader


def reopen_epoch(checkpoint: dict[str, Any]) -> None:
    """Make a checkpoint read as if it was saved inside the first epoch, between two batches.

    Lightning would not go on after a finished epoch, and would count a batch that failed as begun.
    """
    if "loops" not in checkpoint:  # The command's, which had no Trainer.
        return
    loop, steps = checkpoint["loops"]["fit_loop"], checkpoint["global_step"]
    epoch = {"ready": 1, "started": 0, "processed": 0, "completed": 0}
    batches = dict.fromkeys(epoch, steps)
    loop["epoch_progress"] = {"total": epoch, "current": epoch}
    loop["epoch_loop.batch_progress"] = {"total": batches, "current": batches, "is_last_batch": False}
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = steps
