"""Encoded rows as tensors, dense or sparse, with a report of what the rules touched."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch

from torch_cminimax._history.sparse import csr_from_parts
from torch_cminimax.data._errors import DataError, quoted
from torch_cminimax.data._raw import RawTable

_WIDE = 1000
_THIN = 0.05


@dataclass(frozen=True, eq=False)
class Encoded:
    """Rows as tensors, from ``Encoding.encode``.

    Attributes:
        features: Rows by features, dense or ``torch.sparse_csr``.
        target: Numbers, ±1, or class numbers (int64). None with ``targets=False``.
        protected: +1 for the protected group and -1 for the rest. None without one, with ``targets=False``,
            or where the groups are numbered.
        missing_rows: How many rows had a missing feature.
        unseen_rows: How many rows had a category or feature number that training did not see.
        skipped_rows: How many rows were left out for want of a target, protected value or weight.
        notes: Those rows, and whatever else differs from training, in words to be shown to the user.
        group: Group numbers (int64), where the encoding numbers them.
        weight: Each row's weight, where the encoding has one.
    """

    features: torch.Tensor
    target: torch.Tensor | None
    protected: torch.Tensor | None
    missing_rows: int
    unseen_rows: int
    skipped_rows: int
    notes: tuple[str, ...]
    group: torch.Tensor | None = None
    weight: torch.Tensor | None = None

    def __len__(self) -> int:
        return self.features.shape[0]

    @property
    def fields(self) -> dict[str, torch.Tensor]:
        """The tensors that are there, by the names that problems and ``StreamingDataModule`` know them by."""
        names = ("features", "target", "protected", "group", "weight")
        return {name: field for name in names if (field := getattr(self, name)) is not None}


def is_wide_and_sparse(rows: int, width: int, stored: int) -> bool:
    return width > _WIDE and stored < _THIN * rows * width


def check_range(
    table: RawTable, matrix: scipy.sparse.csr_array, dtype: torch.dtype, name_of: Callable[[int], str]
) -> None:
    too_large = np.flatnonzero(np.abs(matrix.data) > torch.finfo(dtype).max)
    if len(too_large):
        row = int(np.searchsorted(matrix.indptr, too_large[0], side="right")) - 1
        name = name_of(matrix.indices[too_large[0]])
        raise DataError(f"{table.where(row)}, column {quoted(name)}: too large for {dtype} once encoded.")


def to_tensor(matrix: scipy.sparse.csr_array, dtype: torch.dtype, sparse: bool) -> torch.Tensor:
    if not sparse:
        # Narrowing first halves the dense array.
        narrow = matrix.astype(np.float64 if dtype == torch.float64 else np.float32)
        return torch.from_numpy(narrow.toarray()).to(dtype)
    matrix.sort_indices()
    lengths, columns, values = map(torch.from_numpy, (np.diff(matrix.indptr), matrix.indices, matrix.data))
    return csr_from_parts(lengths.long(), columns, values.to(dtype), matrix.shape[1])
