"""The rows that one process holds: in arrays of its own, or in the user's data set."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data import default_collate

from torch_cminimax._errors import CheckpointError
from torch_cminimax._history.arrays import Array, MemoryArray
from torch_cminimax._history.schema import Field, Schema
from torch_cminimax._history.sparse import csr_from_parts, entry_positions

MakeArray = Callable[[str, tuple[int, ...], torch.dtype], Array]


class Store(Protocol):
    def write(self, start: int, fields: list[Tensor]) -> None: ...

    def take(self, indices: Tensor) -> list[Tensor]:
        """Copies of the rows, field by field."""

    def resident(self) -> list[Tensor] | None:
        """Every field as one dense tensor that can be read in place, where there is such a thing."""

    def state(self, length: int) -> Any: ...

    def load(self, state: Any, length: int) -> None: ...


class SparseArray:
    """Sparse rows as three arrays: each row's span of entries, and the entries' columns and values."""

    def __init__(self, name: str, field: Field, make: MakeArray) -> None:
        self._width = field.shape[0]
        self._spans = make(f"{name}-spans", (2,), torch.int64)
        self._columns = make(f"{name}-columns", (), torch.int32)
        self._values = make(f"{name}-values", (), field.dtype)

    def _entries(self, length: int) -> int:
        return int(self._spans.take(torch.tensor([length - 1])).sum()) if length else 0

    def write(self, start: int, rows: Tensor) -> None:
        entries, offsets = self._entries(start), rows.crow_indices().long()
        self._columns.write(entries, rows.col_indices().int())
        self._values.write(entries, rows.values())
        self._spans.write(start, torch.stack([entries + offsets[:-1], offsets.diff()], dim=1))

    def take(self, indices: Tensor) -> Tensor:
        starts, lengths = self._spans.take(indices).unbind(1)
        positions = entry_positions(starts, lengths)
        return csr_from_parts(
            lengths, self._columns.take(positions), self._values.take(positions), self._width
        )

    def state(self, length: int) -> list[Any]:
        entries = self._entries(length)
        return [self._spans.state(length), self._columns.state(entries), self._values.state(entries)]

    def load(self, state: list[Any], length: int) -> None:
        self._spans.load(state[0], length)
        self._columns.load(state[1], self._entries(length))
        self._values.load(state[2], self._entries(length))


class ArrayStore:
    def __init__(self, schema: Schema, make: MakeArray) -> None:
        self._arrays: list[Array] = [
            SparseArray(f"field{k}", field, make)
            if field.sparse
            else make(f"field{k}", field.shape, field.dtype)
            for k, field in enumerate(schema.fields)
        ]

    def write(self, start: int, fields: list[Tensor]) -> None:
        for array, rows in zip(self._arrays, fields, strict=True):
            array.write(start, rows)

    def take(self, indices: Tensor) -> list[Tensor]:
        return [array.take(indices) for array in self._arrays]

    def resident(self) -> list[Tensor] | None:
        buffers = [array.buffer for array in self._arrays if isinstance(array, MemoryArray)]
        return buffers if len(buffers) == len(self._arrays) else None

    def state(self, length: int) -> list[Any]:
        return [array.state(length) for array in self._arrays]

    def load(self, state: list[Any], length: int) -> None:
        for array, saved in zip(self._arrays, state, strict=True):
            array.load(saved, length)


class DatasetStore:
    """Holds nothing: row k is item ``first + k * stride`` of the data set."""

    def __init__(self, schema: Schema, dataset: Any, first: int, stride: int) -> None:
        self._schema, self._dataset, self._first, self._stride = schema, dataset, first, stride

    def write(self, start: int, fields: list[Tensor]) -> None:
        last = start + len(fields[0]) - 1
        if last >= start and not self._holds(last, [field[-1:] for field in fields]):
            raise ValueError(
                f"The batch does not match item {self._first + last * self._stride} of the data set given "
                "to FromDataset. Observe that data set's items in order, without shuffling; "
                "torch.utils.data.Subset gives it another order."
            )

    def _holds(self, index: int, row: list[Tensor]) -> bool:
        if self._first + index * self._stride >= len(self._dataset):
            return False
        with torch.random.fork_rng(devices=[]):
            once, twice = (self.take(torch.tensor([index])) for _ in range(2))
        # Items that are augmented at random cannot be compared.
        return _equal(once, row) or not _equal(once, twice)

    def take(self, indices: Tensor) -> list[Tensor]:
        if len(indices) == 0:
            return [torch.empty((0, *field.shape), dtype=field.dtype) for field in self._schema.fields]
        items = [self._dataset[self._first + index * self._stride] for index in indices.tolist()]
        return self._schema.flatten(default_collate(items))

    def resident(self) -> None:
        return None

    def state(self, length: int) -> list[Tensor]:
        """The last row, by which the data set is recognized."""
        with torch.random.fork_rng(devices=[]):
            return self.take(torch.arange(length)[-1:])

    def load(self, state: list[Tensor], length: int) -> None:
        if length and not self._holds(length - 1, state):
            raise CheckpointError(
                "The data set given to FromDataset is not the one this checkpoint was saved with. "
                "Give the same items in the same order; more may follow them."
            )


def _equal(these: list[Tensor], those: list[Tensor]) -> bool:
    return all(torch.equal(a.cpu(), b.cpu()) for a, b in zip(these, those, strict=True))
