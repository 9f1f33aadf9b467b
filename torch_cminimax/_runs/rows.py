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
from torch_cminimax._history.sparse import as_csr, csr_from_parts, select_rows, slice_rows, with_width


@dataclass(frozen=True, eq=False)
class Rows:
    fields: dict[str, Tensor]
    """The tensors "features", "target" and any others, as ``StreamingDataModule`` takes them."""
    marks: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    """Hashes of the cells that those do not tell, by column. Only a file's rows have them."""
    first_width: int | None = None
    """The features by which a file's rows are known: not those of later categories, which the marks tell."""

    def __len__(self) -> int:
        return len(self.fields["target"])

    def __getitem__(self, rows: slice | Tensor) -> "Rows":
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(len(self))
            fields = {name: slice_rows(field, start, max(start, stop)) for name, field in self.fields.items()}
        elif torch.equal(rows, torch.arange(len(self))):  # Spares a copy.
            return self
        else:
            fields = {name: select_rows(field, rows) for name, field in self.fields.items()}
        return Rows(fields, {name: marks[rows] for name, marks in self.marks.items()}, self.first_width)

    def with_width(self, width: int, ones: dict[int, Tensor] | None = None) -> "Rows":
        """``ones`` has, for some of the features that this adds, the rows in which they are 1."""
        features = with_width(self.fields["features"], width)
        if ones:
            places = torch.cat([torch.stack([rows, torch.full_like(rows, k)]) for k, rows in ones.items()], 1)
            values = torch.ones(places.shape[1], dtype=features.dtype)
            added = torch.sparse_coo_tensor(places, values, features.shape, check_invariants=True)
            features = (
                as_csr(features.to_sparse_coo() + added) if features.is_sparse_csr else features + added
            )
        return dataclasses.replace(self, fields=self.fields | {"features": features})

    def __add__(self, later: "Rows") -> "Rows":
        if not self or not later:
            return self or later
        fields = self.with_width(later.fields["features"].shape[1]).fields
        return Rows({name: _join(field, later.fields[name]) for name, field in fields.items()})

    def digest(self) -> str:
        digest = hashlib.sha256()
        for field in self.fields.values():
            for part in _parts(field):
                digest.update(raw_bytes(part))
        return digest.hexdigest()

    def hashes(self) -> Tensor:
        """A 64-bit number for each row, which is the same for equal rows."""
        known = self if self.first_width is None else self.with_width(self.first_width)
        columns = [_bytes_by_row(field) for field in known.fields.values()]
        digests = (
            hashlib.blake2b(b"".join(row), digest_size=8).digest() for row in zip(*columns, strict=True)
        )
        return torch.tensor([int.from_bytes(digest, signed=True) for digest in digests], dtype=torch.int64)

    def state(self) -> dict[str, Any]:
        # A sparse tensor goes in parts, as torch warns on loading one.
        return {
            name: {"parts": _parts(field), "width": field.shape[1]} if field.is_sparse_csr else _own(field)
            for name, field in self.fields.items()
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls({name: _assemble(**f) if isinstance(f, dict) else f for name, f in state.items()})


def _own(field: Tensor) -> Tensor:
    """torch would save all that a slice was cut from."""
    return field if field.untyped_storage().nbytes() == field.nbytes else field.clone()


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
