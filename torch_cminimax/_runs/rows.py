"""Encoded rows that can be cut, joined, recognized and saved, whether dense or sparse."""

import dataclasses
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from torch_cminimax._history.arrays import raw_bytes
from torch_cminimax._history.sparse import csr_from_parts, select_rows


@dataclass(frozen=True, eq=False)
class Rows:
    fields: dict[str, Tensor]
    """The tensors "features", "target" and any others, as ``StreamingDataModule`` takes them."""
    marks: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    """Hashes of the cells that those do not tell, by column. Only a file's rows have them."""

    def __len__(self) -> int:
        return len(self.fields["target"])

    def __getitem__(self, rows: slice | Tensor) -> "Rows":
        if isinstance(rows, slice):
            wanted = range(len(self))[rows]
            rows = torch.arange(len(wanted)) + wanted.start
        if torch.equal(rows, torch.arange(len(self))):  # Spares a copy.
            return self
        fields = {name: select_rows(field, rows) for name, field in self.fields.items()}
        return Rows(fields, {name: marks[rows] for name, marks in self.marks.items()})

    def __add__(self, later: "Rows") -> "Rows":
        if not self or not later:
            return self or later
        return Rows({name: _join(field, later.fields[name]) for name, field in self.fields.items()})

    def digest(self) -> str:
        digest = hashlib.sha256()
        for field in self.fields.values():
            for part in _parts(field):
                digest.update(raw_bytes(part))
        return digest.hexdigest()

    def hashes(self) -> Tensor:
        """A 64-bit number for each row, which is the same for equal rows."""
        columns = [_bytes_by_row(field) for field in self.fields.values()]
        digests = (
            hashlib.blake2b(b"".join(row), digest_size=8).digest() for row in zip(*columns, strict=True)
        )
        return torch.tensor([int.from_bytes(digest, signed=True) for digest in digests], dtype=torch.int64)

    def state(self) -> dict[str, Any]:
        # A sparse tensor goes in parts, as torch warns on loading one.
        return {
            name: {"parts": _parts(field), "width": field.shape[1]} if field.is_sparse_csr else field
            for name, field in self.fields.items()
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls({name: _assemble(**f) if isinstance(f, dict) else f for name, f in state.items()})


def _parts(field: Tensor) -> list[Tensor]:
    if not field.is_sparse_csr:
        return [field]
    return [field.crow_indices().diff().long(), field.col_indices().long(), field.values().clone()]


def _bytes_by_row(field: Tensor) -> Iterator[bytes]:
    if not field.is_sparse_csr:
        return (row.tobytes() for row in field.numpy())
    columns, values = field.col_indices().long().numpy(), field.values().numpy()
    spans = pairwise(field.crow_indices().tolist())
    return (columns[start:stop].tobytes() + values[start:stop].tobytes() for start, stop in spans)


def _assemble(parts: list[Tensor], width: int) -> Tensor:
    lengths, columns, values = parts
    return csr_from_parts(lengths, columns, values, width)


def _join(first: Tensor, second: Tensor) -> Tensor:
    parts = [torch.cat(pair) for pair in zip(_parts(first), _parts(second), strict=True)]
    return _assemble(parts, first.shape[1]) if first.is_sparse_csr else parts[0]
