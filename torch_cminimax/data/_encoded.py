"""Encoded rows as tensors, dense or sparse, with a report of what the rules touched."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch

from torch_cminimax._history.sparse import csr_from_parts
from torch_cminimax.data._errors import counted, listing

_WIDE = 1000
_THIN = 0.05


@dataclass(frozen=True, eq=False)
class Encoded:
    """Rows as tensors, from ``Encoding.encode``.

    Attributes:
        features: Rows by features, dense or ``torch.sparse_csr``.
        target: Numbers, ±1, or class numbers (int64). None with ``targets=False``.
        protected: +1 for the protected group and -1 for the rest. None without one, or with ``targets=False``.
        missing_rows: How many rows had a missing feature.
        unseen_rows: How many rows had a category or feature number that training did not see.
        skipped_rows: How many rows were left out for want of a target or protected value.
        notes: Those counts, and any columns not used, in words to be shown to the user.
    """

    features: torch.Tensor
    target: torch.Tensor | None
    protected: torch.Tensor | None
    missing_rows: int
    unseen_rows: int
    skipped_rows: int
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return self.features.shape[0]


def report(missing: int, unseen: int, skipped: int, new_columns: list[str]) -> tuple[str, ...]:
    events = {
        "with missing cells: a number counts as the training mean, a category as one of its own": missing,
        "with a category or feature not seen in training, which counts as none of the known ones": unseen,
        "left out for want of a target or protected value": skipped,
    }
    notes = [f"{counted(count, 'row')} {event}" for event, count in events.items() if count]
    if new_columns:
        notes.append(f"not used, as training did not have them: {listing(new_columns)}")
    return tuple(notes)


def is_wide_and_sparse(rows: int, width: int, stored: int) -> bool:
    return width > _WIDE and stored < _THIN * rows * width


def to_tensor(matrix: scipy.sparse.csr_array, dtype: torch.dtype, sparse: bool) -> torch.Tensor:
    if not sparse:
        # Narrowing first halves the dense array.
        narrow = matrix.astype(np.float64 if dtype == torch.float64 else np.float32)
        return torch.from_numpy(narrow.toarray()).to(dtype)
    matrix.sort_indices()
    lengths, columns, values = map(torch.from_numpy, (np.diff(matrix.indptr), matrix.indices, matrix.data))
    return csr_from_parts(lengths.long(), columns, values.to(dtype), matrix.shape[1])
