"""The rows that one process holds: in arrays of its own, or in the user's data set."""

from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data import default_collate

from torch_cminimax._errors import CheckpointError
from torch_cminimax._history.arrays import Array, FileArray, MemoryArray, foreign_rows, raw_bytes
from torch_cminimax._history.numbering import Numbering
from torch_cminimax._history.packed import PackedRows, pack
from torch_cminimax._history.schema import Field, Schema
from torch_cminimax._history.sparse import as_arrays, csr_from_parts, entry_positions

MakeArray = Callable[[str, tuple[int, ...], torch.dtype], Array]
_Change = Callable[[list[Tensor]], list[Tensor]]

_COPIED_BYTES = 16 << 20


class Store(Protocol):
    def write(self, start: int, fields: list[Tensor]) -> None: ...

    def cut(self, length: int, numbering: Numbering) -> None:
        """Drop the rows after so many."""

    def take(self, indices: Tensor) -> list[Tensor]:
        """Copies of the rows, field by field."""

    def arrays(self) -> list[Tensor] | None:
        """The memory of the rows, where it can be read in place. A sparse field has three, as in ``as_arrays``."""

    def keeping(self, indices: Tensor, numbering: Numbering) -> "Store":
        """Another store with only these rows, whose numbers are then ``numbering``. This one stays whole."""

    def clear_up(self, saved_too: bool) -> None:
        """Remove what earlier stores left behind. Unless ``saved_too``, the last checkpoint keeps its rows."""

    def state(self, length: int) -> Any: ...

    def load(self, state: Any, length: int, numbering: Numbering) -> None: ...


class SparseArray:
    """Sparse rows as three arrays: each row's span of entries, and the entries' columns and values."""

    def __init__(self, name: str, field: Field, make: MakeArray) -> None:
        self._width = field.shape[0]
        self._spans = make(f"{name}-spans", (2,), torch.int64)
        self._columns = make(f"{name}-columns", (), torch.int32)
        self._values = make(f"{name}-values", (), field.dtype)

    @property
    def parts(self) -> list[Array]:
        return [self._spans, self._columns, self._values]

    def _entries(self, length: int) -> int:
        return int(self._spans.take(torch.tensor([length - 1], device="cpu")).sum()) if length else 0

    def write(self, start: int, rows: Tensor) -> None:
        entries = self._entries(start)
        spans, columns, values = as_arrays(rows, entries)
        self._columns.write(entries, columns)
        self._values.write(entries, values)
        self._spans.write(start, spans)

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


class PackedArray:
    """Packed rows as two arrays: each row's span of bytes, and the bytes."""

    def __init__(self, name: str, make: MakeArray) -> None:
        self._spans = make(f"{name}-spans", (2,), torch.int64)
        self._bytes = make(f"{name}-bytes", (), torch.uint8)

    def _end(self, length: int) -> int:
        return int(self._spans.take(torch.tensor([length - 1], device="cpu"))[0, 1]) if length else 0

    def write(self, start: int, rows: PackedRows) -> None:
        end = self._end(start)
        edges = torch.tensor([end, *map(len, rows.items)], device="cpu").cumsum(0)
        self._bytes.write(end, rows.joined())
        self._spans.write(start, torch.stack([edges[:-1], edges[1:]], dim=1))

    def take(self, indices: Tensor) -> PackedRows:
        return PackedRows(
            [bytes(raw_bytes(self._bytes.stretch(*span))) for span in self._spans.take(indices).tolist()]
        )

    def state(self, length: int) -> list[Any]:
        return [self._spans.state(length), self._bytes.state(self._end(length))]

    def load(self, state: list[Any], length: int) -> None:
        self._spans.load(state[0], length)
        self._bytes.load(state[1], self._end(length))


class ArrayStore:
    """Rows in memory."""

    def __init__(self, schema: Schema, device: torch.device) -> None:
        self._schema, self._device = schema, device
        self._arrays = _arrays_for(schema, lambda _, shape, dtype: MemoryArray(shape, dtype, device))
        self._parts = [part for array in self._arrays for part in getattr(array, "parts", [array])]

    def write(self, start: int, fields: list[Any]) -> None:
        for array, rows in zip(self._arrays, fields, strict=True):
            array.write(start, rows)

    def cut(self, length: int, numbering: Numbering) -> None:
        self.write(length, self.take(torch.zeros(0, dtype=torch.int64, device="cpu")))

    def take(self, indices: Tensor) -> list[Tensor]:
        return [array.take(indices) for array in self._arrays]

    def arrays(self) -> list[Tensor] | None:
        return None if self._schema.is_packed else [part.buffer for part in self._parts]

    def keeping(self, indices: Tensor, numbering: Numbering) -> "ArrayStore":
        return self.copied(indices, self._schema)

    def copied(self, indices: Tensor, schema: Schema, change: _Change = list) -> "ArrayStore":
        """As ``keeping``, into the schema that the rows have after ``change``."""
        other = self._successor(schema)
        size = schema.rows_in(_COPIED_BYTES)
        for start in range(0, len(indices), size):
            other.write(start, change(self.take(indices[start : start + size])))
        return other

    def _successor(self, schema: Schema) -> "ArrayStore":
        return ArrayStore(schema, self._device)

    def clear_up(self, saved_too: bool) -> None:
        pass

    def state(self, length: int) -> list[Any]:
        return [array.state(length) for array in self._arrays]

    def load(self, state: list[Any], length: int, numbering: Numbering) -> None:
        for array, saved in zip(self._arrays, state, strict=True):
            array.load(saved, length)


class FileStore(ArrayStore):
    """Rows in files. None is ever rewritten: when rows are dropped, the others are copied to files of a new name."""

    _is_deep_copy = False

    def __init__(self, schema: Schema, folder: Path, rank: int) -> None:
        self._schema, self._folder, self._rank = schema, folder, rank
        self._saved: list[str] = []  # The endings of the files that the last checkpoints point at.
        self._is_new = True
        self._open(0)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FileStore":
        twin = object.__new__(FileStore)
        vars(twin).update(deepcopy(vars(self), memo), _is_deep_copy=True)
        return twin

    def _open(self, copy: int) -> None:
        self._copy, self._ending = copy, f".rank{self._rank}" + f".copy{copy}" * bool(copy)
        self._arrays = _arrays_for(
            self._schema,
            lambda name, shape, dtype: FileArray(shape, dtype, self._folder / f"{name}{self._ending}"),
        )

    def _files(self) -> list[Path]:
        return [
            path for ending in ("", ".*") for path in self._folder.glob(f"field*.rank{self._rank}{ending}")
        ]

    def write(self, start: int, fields: list[Tensor]) -> None:
        if self._is_new and (found := [path for path in self._files() if path.stat().st_size]):
            raise foreign_rows(found[0])
        self._is_new = False
        super().write(start, fields)
        if len(self._saved) > 1:  # Only now is the newest checkpoint known to have been written.
            self._saved = self._saved[-1:]
            self.clear_up(saved_too=False)

    def arrays(self) -> None:
        return None

    def _successor(self, schema: Schema) -> "FileStore":
        if self._is_deep_copy:
            raise RuntimeError(
                f"This optimizer is a deep copy, and cannot drop rows from {self._folder}, whose files are its "
                "original's. Copy the folder, and load the original's state_dict() into an optimizer on that copy."
            )
        other = FileStore(schema, self._folder, self._rank)
        other._open(self._copy + 1)
        other._saved, other._is_new = self._saved, False
        for path in self._folder.glob(f"field*{other._ending}"):
            path.unlink()  # From an attempt that was cut short.
        return other

    def copied(self, indices: Tensor, schema: Schema, change: _Change = list) -> "ArrayStore":
        other = super().copied(indices, schema, change)
        ArrayStore.state(other, len(indices))  # On the disk, before the old files go.
        return other

    def clear_up(self, saved_too: bool) -> None:
        self._saved = [] if saved_too else self._saved
        for path in [] if self._is_deep_copy else self._files():
            if not path.name.endswith((self._ending, *self._saved)):
                path.unlink()

    def state(self, length: int) -> Any:
        if self._ending not in self._saved:
            self._saved = [*self._saved, self._ending]
        return {"copy": self._copy, "arrays": super().state(length)} if self._copy else super().state(length)

    def load(self, state: Any, length: int, numbering: Numbering) -> None:
        copy, arrays = (state["copy"], state["arrays"]) if isinstance(state, dict) else (0, state)
        self._open(copy)
        self._saved, self._is_new = [self._ending], False
        super().load(arrays, length, numbering)


def _arrays_for(schema: Schema, make: MakeArray) -> list[Any]:
    if schema.is_packed:
        return [PackedArray("field0", make)]
    return [
        SparseArray(f"field{k}", field, make) if field.sparse else make(f"field{k}", field.shape, field.dtype)
        for k, field in enumerate(schema.fields)
    ]


class DatasetStore:
    """Holds nothing: the row of number k is item ``first + k * stride`` of the data set."""

    _numbering, _device = Numbering(), torch.device("cpu")

    def __init__(self, schema: Schema, dataset: Any, first: int, stride: int, device: torch.device) -> None:
        self._schema, self._dataset, self._first, self._stride = schema, dataset, first, stride
        self._device = device

    def write(self, start: int, fields: list[Tensor]) -> None:
        last = start + len(fields[0]) - 1
        if last >= start and not self._holds(last, self._comparable([field[-1:] for field in fields])):
            raise ValueError(
                f"The batch does not match item {self._item(last)} of the data set given "
                "to FromDataset. Observe that data set's items in order, without shuffling; "
                "torch.utils.data.Subset gives it another order."
            )

    def cut(self, length: int, numbering: Numbering) -> None:
        self._numbering = numbering

    def _item(self, index: Any) -> Any:
        return self._first + self._numbering.numbers(index) * self._stride

    def _own_draws(self) -> Any:
        """Items may be augmented at random, on the host or on the model's device."""
        if self._device.type in ("cpu", "meta"):
            return torch.random.fork_rng(devices=[])
        return torch.random.fork_rng(devices=[self._device], device_type=self._device.type)

    def _holds(self, index: int, row: list[Tensor]) -> bool:
        if self._item(index) >= len(self._dataset):
            return False
        with self._own_draws():
            once, twice = (self._comparable(self.take(torch.tensor([index], device="cpu"))) for _ in range(2))
        # Items that are augmented at random cannot be compared.
        return _equal(once, row) or not _equal(once, twice)

    def _comparable(self, fields: list[Any]) -> list[Tensor]:
        return [fields[0].joined()] if self._schema.is_packed else fields

    def take(self, indices: Tensor) -> list[Any]:
        items = [self._dataset[item] for item in self._item(indices.numpy()).tolist()]
        if self._schema.is_packed:
            return [pack(items)]
        if not items:
            return [
                torch.empty((0, *field.shape), dtype=field.dtype, device="cpu")
                for field in self._schema.fields
            ]
        return self._schema.flatten(default_collate(items))

    def arrays(self) -> None:
        return None

    def keeping(self, indices: Tensor, numbering: Numbering) -> "DatasetStore":
        other = DatasetStore(self._schema, self._dataset, self._first, self._stride, self._device)
        other._numbering = numbering
        return other

    def clear_up(self, saved_too: bool) -> None:
        pass

    def state(self, length: int) -> list[Tensor]:
        """The last row, by which the data set is recognized."""
        with self._own_draws():
            return self._comparable(self.take(torch.arange(length, device="cpu")[-1:]))

    def load(self, state: list[Tensor], length: int, numbering: Numbering) -> None:
        self._numbering = numbering
        if length and not self._holds(length - 1, state):
            raise CheckpointError(
                "The data set given to FromDataset is not the one this checkpoint was saved with. "
                "Give the same items in the same order; more may follow them."
            )


def _equal(these: list[Tensor], those: list[Tensor]) -> bool:
    return all(torch.equal(a.cpu(), b.cpu()) for a, b in zip(these, those, strict=True))
