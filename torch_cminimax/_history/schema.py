"""The form of a batch, which the first one fixes and all later ones must have."""

import math
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_cminimax._history.batches import Batch, NamedFields
from torch_cminimax._history.packed import PackedRows, pack
from torch_cminimax._history.sparse import as_csr, is_well_formed
from torch_cminimax._tensors import is_finite, small_array

CollateFn = Callable[[list[Any]], Batch]

_FOR_ANY_ROWS = "ReplayAdam(collate_fn=...) takes rows of any length or structure."
_CONTAINERS = {kind.__name__: kind for kind in (Tensor, dict, NamedFields, tuple, list, PackedRows)}
_USUAL_PACKED_BYTES = 1 << 16

_USUAL_ENTRIES = 2048
"""What a sparse row is taken to have at most, where sizes are only guessed."""


class Field(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    sparse: bool

    def __str__(self) -> str:
        return f"{'sparse' if self.sparse else 'dense'} {self.dtype} rows of shape {self.shape}"


@dataclass
class Schema:
    container: type
    keys: tuple[Any, ...]
    fields: tuple[Field, ...]
    collate_fn: CollateFn | None = None
    """It is code, which the optimizer gives again after loading."""

    @classmethod
    def of(cls, batch: Batch, collate_fn: CollateFn | None = None) -> "Schema":
        if collate_fn is not None:
            return cls(PackedRows, (0,), (Field((_USUAL_PACKED_BYTES,), torch.uint8, False),), collate_fn)
        container, items = _open(batch)
        fields = (Field(tuple(x.shape[1:]), x.dtype, x.layout != torch.strided) for x in items.values())
        return cls(container, tuple(items), tuple(fields))

    @property
    def is_packed(self) -> bool:
        """Whether the only field is ``PackedRows``, whose shape is then a guess."""
        return self.container is PackedRows

    @property
    def row_bytes(self) -> int:
        """The size of one row with every field dense."""
        return sum(math.prod(field.shape) * field.dtype.itemsize for field in self.fields)

    def rows_in(self, size: int, stay_sparse: bool = True) -> int:
        """About how many rows take so many bytes."""
        most = _USUAL_ENTRIES if stay_sparse else math.inf
        row = sum(
            min(math.prod(f.shape), most if f.sparse else math.inf) * f.dtype.itemsize for f in self.fields
        )
        return max(1, int(size // max(row, 1)))

    def flatten(self, batch: Batch) -> list[Any]:
        """The fields of ``batch``, in order. Raises unless all of it can join the history."""
        if self.is_packed:
            return [pack(listed(batch))]
        container, items = _open(batch)
        if _family(container) is not _family(self.container) or items.keys() != set(self.keys):
            raise ValueError(
                f"The batch is {_describe(container, tuple(items))}, but the first was "
                f"{_describe(self.container, self.keys)}. Give every batch the same structure."
            )
        if hasattr(container, "_fields") and hasattr(self.container, "_fields"):
            self.container = container  # A checkpoint cannot hold the user's own class.
        rows = items[self.keys[0]].shape[0]
        if rows == 0:
            raise ValueError("The batch has no rows. Skip empty batches.")
        return [
            _accept(key, items[key], field, rows) for key, field in zip(self.keys, self.fields, strict=True)
        ]

    def plain_arrays(self, batch: Batch) -> tuple[list[np.ndarray], float] | None:
        """A quick yes for the usual batch of a live feed: its fields, and the sum of the squares of its floats."""
        if type(batch) is Tensor and self.container is Tensor:
            batch = (batch,)
        elif type(batch) is dict and self.container is dict and tuple(batch) == self.keys:
            batch = batch.values()
        elif (
            type(batch) not in (tuple, list)
            or self.container not in (tuple, list)
            or len(batch) != len(self.fields)
        ):
            return None
        arrays: list[np.ndarray] = []
        size = 0.0
        for value, (shape, dtype, sparse) in zip(batch, self.fields, strict=True):
            values = small_array(value)
            if values is None or sparse or value.dtype is not dtype or not (values.ndim and values.size):
                return None
            arrays.append(values)
            if values.shape != (len(arrays[0]), *shape):
                return None
            if dtype.is_floating_point:
                size += float(np.vdot(values, values))
        return (arrays, size) if size < math.inf else None

    def build(self, fields: Sequence[Any]) -> Batch:
        if self.container is Tensor:
            return fields[0]
        if self.container in (dict, NamedFields):
            return self.container(zip(self.keys, fields, strict=True))
        if self.collate_fn:
            return _collated(fields[0].unpacked(), self.collate_fn)
        return self.container(fields) if self.container in (tuple, list) else self.container(*fields)

    def state(self) -> dict[str, Any]:
        return {
            "container": list(getattr(self.container, "_fields", ())) or self.container.__name__,
            "keys": list(self.keys),
            "fields": [[list(f.shape), str(f.dtype).removeprefix("torch."), f.sparse] for f in self.fields],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Schema":
        kind = state["container"]
        container = _CONTAINERS[kind] if isinstance(kind, str) else namedtuple("Rows", kind)
        fields = (
            Field(tuple(shape), getattr(torch, dtype), sparse) for shape, dtype, sparse in state["fields"]
        )
        return cls(container, tuple(state["keys"]), tuple(fields))

    def __reduce__(self) -> tuple[Any, ...]:
        return Schema.from_state, (self.state(),)


def _collated(rows: list[Any], collate_fn: CollateFn) -> Batch:
    try:
        return collate_fn(rows)
    except Exception as error:
        error.add_note(
            "collate_fn failed on rows that were observed. Observe lists of rows, as a DataLoader gives with "
            "collate_fn=list, and not batches. optimizer.discard_waiting() drops the latest."
        )
        raise


def listed(rows: Any) -> Sequence[Any]:
    """What an optimizer with a ``collate_fn`` is given."""
    if isinstance(rows, Tensor | Mapping | str | tuple) or not isinstance(rows, Sequence | Dataset):
        raise TypeError(
            f"With collate_fn, give a list of rows as a Dataset gives them, not {type(rows).__name__}. "
            "A DataLoader makes such lists with collate_fn=list."
        )
    if not (count := len(rows)):  # type: ignore[arg-type]
        raise ValueError("The batch has no rows. Skip empty batches.")
    return rows if isinstance(rows, list) else [rows[row] for row in range(count)]


def _open(batch: Batch) -> tuple[type, dict[Any, Tensor]]:
    container: type
    if isinstance(batch, tuple | list):
        plain = list if isinstance(batch, list) else tuple
        container = type(batch) if hasattr(batch, "_fields") else plain
        items = dict(enumerate(batch))
    elif isinstance(batch, Tensor):
        container = Tensor
        items = {0: batch}
    elif isinstance(batch, Mapping):
        container = dict if type(batch) is dict else NamedFields
        items = dict(batch)
    else:
        raise TypeError(
            f"A batch is a tensor, or a tuple, list or dict of tensors, not {type(batch).__name__}. "
            f"Convert arrays with torch.as_tensor. {_FOR_ANY_ROWS}"
        )
    if not items:
        raise ValueError("The batch has no fields. Give it at least one tensor.")
    for key, value in items.items():
        if not isinstance(value, Tensor):
            raise TypeError(
                f"Field {key!r} of the batch is {type(value).__name__}, not a tensor. "
                f"Convert it with torch.as_tensor, or leave it out. Batches cannot be nested. {_FOR_ANY_ROWS}"
            )
        if value.ndim == 0:
            raise ValueError(f"Field {key!r} of the batch has no row dimension. Add one with unsqueeze(0).")
    return container, items


def _family(container: type) -> type:
    # A DataLoader turns tuples into lists, so the two count as one structure.
    return Tensor if container is Tensor else dict if issubclass(container, dict) else tuple


def _describe(container: type, keys: tuple[Any, ...]) -> str:
    if issubclass(container, dict):
        return f"a dict with keys {list(keys)}"
    return "one tensor" if container is Tensor else f"a {container.__name__} of {len(keys)} tensors"


def _accept(key: Any, value: Tensor, field: Field, rows: int) -> Tensor:
    shape = value.shape
    sparse = value.layout != torch.strided
    if shape[0] != rows:
        raise ValueError(
            f"Field {key!r} of the batch has {shape[0]} rows, but the first field has {rows}. "
            f"The first dimension of every field counts the rows; for one row, use unsqueeze(0). {_FOR_ANY_ROWS}"
        )
    if shape[1:] != field.shape or value.dtype != field.dtype or sparse != field.sparse:
        raise ValueError(
            f"Field {key!r} of the batch has {Field(tuple(shape[1:]), value.dtype, sparse)}, but the first "
            f"batch had {field}. Give every batch the same width and dtype. {_FOR_ANY_ROWS}"
        )
    if value.requires_grad:
        value = value.detach()
    if sparse:
        if len(shape) != 2:
            raise ValueError(f"Field {key!r} of the batch is sparse but not a matrix. Make it dense.")
        value = as_csr(value)
        if not is_well_formed(value):
            raise ValueError(
                f"Field {key!r} of the batch has a column outside 0 to {shape[1] - 1}, or row offsets that do not "
                "ascend from 0 to the number of entries. Number the columns from 0."
            )
    numbers = value.values() if sparse else value
    if field.dtype.is_floating_point and not is_finite(numbers):
        place = int((~numbers.isfinite()).nonzero()[0, 0])
        row = int((value.crow_indices() <= place).sum()) - 1 if sparse else place
        raise ValueError(
            f"Field {key!r} of the batch holds NaN or infinity in row {row}. "
            "Drop or fill that row; no row of this batch was kept."
        )
    return value
