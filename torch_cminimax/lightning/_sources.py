"""The kinds of data, each of which can give its rows in batches from any position."""

import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset, default_collate

from torch_cminimax._history import Batch
from torch_cminimax._history.schema import CollateFn, Schema
from torch_cminimax._history.sparse import as_csr, slice_rows
from torch_cminimax._learner.curves import next_point
from torch_cminimax.lightning._collating import RowList, row_lists
from torch_cminimax.lightning._workers import checked


@dataclass(frozen=True)
class Cuts:
    """Where batches end. With no ``size``, the data's items are batches already."""

    size: int | None
    first_size: int | None = None
    stages_per_step: int = 1
    start: int = 0
    stages_done: int = 0
    """At the row ``start``."""
    collate_fn: CollateFn | None = None

    def size_at(self, position: int) -> int:
        if position == 0 and self.first_size:
            return self.first_size
        if (most := self.stages_per_step) == 1:
            return self.size or 1
        done = self.stages_done + Cuts(self.size, self.first_size).count(self.start, position)
        return (self.size or 1) * min(most - done % most, next_point(done) - done)

    def count(self, start: int, stop: int) -> int:
        if self.stages_per_step > 1:
            return sum(1 for _ in self.spans(start, stop))
        return 1 + len(range(start + self.size_at(start), stop, self.size or 1)) if start < stop else 0

    def batches_in(self, rows: "Indexable", start: int) -> int:
        parts = rows.remaining(start, self) if isinstance(rows, TaskRows) else [(rows, start, self)]
        return sum(cuts.count(first, len(part)) for part, first, cuts in parts)

    def spans(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        while start < stop:
            end = start + self.size_at(start)
            if end > stop and (start or not self.first_size):
                end = stop - (stop - start) % (self.size or 1)  # A short last stage is a step by itself.
            yield start, (start := min(end, stop) if end > start else stop)


class TensorRows(Dataset[Batch]):
    """Tensors with a common first dimension. A batch is one slice of each, with no work per row."""

    def __init__(self, tensors: Batch) -> None:
        self._schema = Schema.of(tensors)
        fields = (tensors[key] for key in self._schema.keys) if not isinstance(tensors, Tensor) else [tensors]
        self._fields = [field if field.layout == torch.strided else as_csr(field) for field in fields]
        lengths = [field.shape[0] for field in self._fields]
        if len(set(lengths)) > 1:
            raise ValueError(f"The tensors have {lengths} rows. Give equally many, or a Dataset of rows.")

    def __len__(self) -> int:
        return self._fields[0].shape[0]

    def __getitem__(self, row: int) -> Batch:
        row = range(len(self))[row]
        return self._schema.build([slice_rows(field, row, row + 1).to_dense()[0] for field in self._fields])

    @property
    def dataset(self) -> Dataset[Batch]:
        return self

    def fingerprint(self) -> int:
        """A checksum of the first row, which stays as the data grows."""
        first = [slice_rows(field, 0, 1).to_dense().tolist() for field in self._fields]
        return zlib.crc32(repr(first).encode())

    def part(self, start: int, stop: int) -> "TensorRows":
        return TensorRows(self.batch(start, stop))

    def batches(self, start: int, cuts: Cuts) -> Iterator[Batch]:
        if cuts.collate_fn:
            return DatasetRows(self, workers=0).batches(start, cuts)
        return (self.batch(*span) for span in cuts.spans(start, len(self)))

    def batch(self, start: int, stop: int) -> Batch:
        return self._schema.build([slice_rows(field, start, stop) for field in self._fields])


@dataclass
class DatasetRows:
    """A map-style data set whose items are rows."""

    dataset: Any
    workers: int

    def __len__(self) -> int:
        return len(self.dataset)

    def part(self, start: int, stop: int) -> "DatasetRows":
        return DatasetRows(Subset(self.dataset, range(start, stop)), self.workers)

    def batches(self, start: int, cuts: Cuts) -> Iterator[Batch]:
        indices = (list(range(*span)) for span in cuts.spans(start, len(self)))
        return iter(_loader(self.dataset, self.workers, batch_sampler=indices, collate_fn=cuts.collate_fn))


class TaskRows(DatasetRows):
    """Tasks one after another. Each is cut by itself, so that no batch straddles two."""

    def __init__(self, tasks: dict[Any, Any]) -> None:
        if unfit := [name for name, rows in tasks.items() if isinstance(rows, IterableRows) or not rows]:
            raise ValueError(f"Tasks {unfit} have no rows to index. Give Datasets, and samples_per_stage.")
        super().__init__(torch.utils.data.ConcatDataset(rows.dataset for rows in tasks.values()), workers=0)
        self.tasks = tasks

    def batches(self, start: int, cuts: Cuts) -> Iterator[Batch]:
        for rows, first, own_cuts in self.remaining(start, cuts):
            yield from rows.batches(first, own_cuts)

    def remaining(self, start: int, cuts: Cuts) -> Iterator[tuple["Indexable", int, Cuts]]:
        """The tasks with rows from ``start`` on, each with its own start, and cuts that count its own rows."""
        for rows in self.tasks.values():
            if start < len(rows):
                yield rows, start, replace(cuts, start=start)
            stages = Cuts(cuts.size, cuts.first_size).count(start, len(rows))
            cuts = replace(cuts, first_size=None, stages_done=cuts.stages_done + stages)
            start = max(start - len(rows), 0)


class IterableRows:
    """An iterable of rows or of batches, which may be readable only once."""

    def __init__(self, items: Iterable[Any], workers: int) -> None:
        self._items, self._reads_once = items, isinstance(items, Iterator)
        # Several workers would each repeat the stream, and even one would lose an iterator's place.
        self._in_worker = workers > 0 and not isinstance(items, Iterator | DataLoader)
        # Kept open between reads, as starting again would lose rows of an iterable that empties a queue.
        self._iterator: Iterator[Any] | None = None
        self._position = 0
        # Lightning reads one batch ahead, so the optimizer may not have taken in the last two.
        self._recent: deque[tuple[int, Batch]] = deque(maxlen=2)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_iterator": None}

    def batches(self, start: int, cuts: Cuts) -> Iterator[Batch]:
        if self._in_worker:
            return iter(_loader(_InWorker(self, start, cuts), 1, batch_size=None, collate_fn=_unchanged))
        return self.read(start, cuts)

    def read(self, start: int, cuts: Cuts) -> Iterator[Batch]:
        """Any number of readers may take turns, as when the user looks at a batch during a fit."""
        while (batch := self._batch_at(start, cuts)) is not None:
            start += count_rows(batch)
            yield (cuts.collate_fn or default_collate)(batch) if cuts.size else batch

    def _batch_at(self, start: int, cuts: Cuts) -> Batch | None:
        wants_lists = cuts.collate_fn and not cuts.size
        if wants_lists and not self._reads_once and any(type(x) is not RowList for _, x in self._recent):
            self._recent.clear()  # They were read before there was an optimizer.
            self._iterator = None
        if start in (recent := dict(self._recent)):
            return recent[start]
        if self._reads_once and start < self._position:
            raise ValueError(
                f"The iterator was read to row {self._position} and cannot go back to row {start}. "
                "Give StreamingDataModule a new one."
            )
        items, self._iterator = self._iterator, None  # One that ends or fails is not read on.
        if items is None or start < self._position:
            items = checked(row_lists(self._items) if wants_lists else self._items)
            self._position = self._position if self._reads_once else 0
        self._skip_to(start, items, cuts)
        if (batch := _next_batch(items, cuts, start)) is not None:
            self._recent.append((start, batch))
            self._iterator, self._position = items, start + count_rows(batch)
        elif not self._reads_once:
            self._recent.clear()  # The next pass may give other rows.
        return batch

    def _skip_to(self, start: int, items: Iterator[Any], cuts: Cuts) -> None:
        if self._position >= start:
            return
        rank_zero_info(f"Skipping {start - self._position} rows that the optimizer has taken in.")
        for item in items:
            self._position += 1 if cuts.size else count_rows(item)
            if self._position >= start:
                break
        if self._position < start:
            raise too_short(self._position, start)
        if self._position > start:
            raise ValueError(
                f"The optimizer has taken in {start} of these rows, which is inside a batch. "
                "Give the batches of the saved run, or only the new ones with first_row='next'."
            )


@dataclass
class _InWorker(IterableDataset[Batch]):
    rows: IterableRows
    start: int
    cuts: Cuts

    def __iter__(self) -> Iterator[Batch]:
        return self.rows.read(self.start, self.cuts)


Indexable = TensorRows | DatasetRows
Source = Indexable | IterableRows
_TASK = Dataset | DataLoader | tuple | Mapping


def open_source(data: Any, *, batched: bool, workers: int) -> Source:
    if isinstance(data, list | tuple) and data and all(isinstance(x, Dataset | DataLoader) for x in data):
        data = dict(enumerate(data))
    # A dict of tensors is one table.
    if isinstance(data, Mapping) and data and all(isinstance(x, _TASK) for x in data.values()):
        return TaskRows({name: open_source(x, batched=batched, workers=workers) for name, x in data.items()})
    if type(data) is TensorDataset and not batched:
        data = data.tensors
    if _is_tensors(data) and not (batched and isinstance(data, list)):
        if batched:
            raise ValueError("Tensors need a number for samples_per_stage. None is for iterables of batches.")
        return TensorRows(apply_to_collection(data, np.ndarray, torch.tensor))
    if isinstance(data, DataLoader) and not batched:
        raise ValueError("A DataLoader gives batches. Pass its data set instead, or samples_per_stage=None.")
    indexable = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if indexable and not batched and not isinstance(data, IterableDataset):
        return DatasetRows(data, workers)
    if indexable or isinstance(data, Iterable):
        return IterableRows(data, workers)
    raise TypeError(
        f"Cannot stream {type(data).__name__}. Give tensors, a Dataset, an iterable, or a path or name."
    )


def too_short(rows: int, taken: int) -> ValueError:
    return ValueError(
        f"The data has {rows} rows, and the optimizer has already taken in {taken}. "
        "Give the whole stream again, or only its new rows with first_row='next'."
    )


def count_rows(batch: Batch) -> int:
    if isinstance(batch, RowList):
        return len(batch)
    schema = Schema.of(batch)
    return (batch if isinstance(batch, Tensor) else batch[schema.keys[0]]).shape[0]


def _is_tensors(data: Any) -> bool:
    if isinstance(data, list):  # Rows have one shape, so a list of unlike tensors holds fields.
        return all(isinstance(item, Tensor) for item in data) and len({item.shape for item in data}) > 1
    return isinstance(data, Tensor | np.ndarray | tuple | Mapping)


def _next_batch(items: Iterator[Any], cuts: Cuts, position: int) -> Batch | None:
    # Copies, because the iterable may fill the same buffer again before the batch is observed.
    taken = [
        apply_to_collection(item, (Tensor, np.ndarray), _copy)
        for item in islice(items, cuts.size_at(position))
    ]
    if not taken:
        return None
    return RowList(taken) if cuts.size else taken[0]


def _copy(values: Tensor | np.ndarray) -> Tensor:
    return values.clone() if isinstance(values, Tensor) else torch.tensor(values)


def _unchanged(batch: Batch) -> Batch:
    return batch


def _loader(dataset: Any, workers: int, **options: Any) -> DataLoader[Batch]:
    # With its own generator the loader leaves torch's global one alone, and all ranks' workers draw alike.
    return DataLoader(dataset, num_workers=workers, generator=torch.Generator(), **options)
