"""Encoded rows as tensors, dense or sparse, with a report of what the rules touched."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from torch_cminimax._history.sparse import csr_from_parts
from torch_cminimax.data._encoding.features import Entries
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
        group: Group numbers (int64), where the encoding numbers them. A run's encoding gives -1 for an unknown one.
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


class Assembly:
    """The features of a table's rows, put together block by block. Dense blocks are not kept."""

    def __init__(
        self, table: RawTable, width: int, dtype: torch.dtype, sparse: bool, name_of: Callable[[int], str]
    ) -> None:
        self._table = table
        self._width = width
        self._dtype = dtype
        self._name_of = name_of
        self._entries: list[Entries] = []
        shape = len(table), width
        self._dense = (
            None if sparse else np.zeros(shape, np.float64 if dtype == torch.float64 else np.float32)
        )

    def put(self, block: np.ndarray | Entries, places: np.ndarray) -> None:
        """``places`` has the feature that each column of the block is. A dense block's are consecutive."""
        if isinstance(block, Entries):
            self._put_entries(block, places)
        elif self._dense is None or self._is_too_large(block):
            rows, columns = block.nonzero()
            self._put_entries(Entries(rows, columns, block[rows, columns]), places)
        elif block.size:
            # Adding zero makes one number of 0 and -0, since rows are known by their bytes.
            np.add(block, 0.0, out=self._dense[:, places[0] : places[-1] + 1], casting="same_kind")

    def _put_entries(self, block: Entries, places: np.ndarray) -> None:
        entries = block._replace(columns=places[block.columns])
        if self._is_too_large(entries.values):
            worst = int(np.abs(entries.values).argmax())
            raise DataError(
                f"{self._table.where(entries.rows[worst])}, column {quoted(self._name_of(entries.columns[worst]))}: "
                f"too large for {self._dtype} once encoded."
            )
        if self._dense is None:
            self._entries.append(entries)
        else:
            self._dense[entries.rows, entries.columns] = entries.values + 0.0

    def _is_too_large(self, values: np.ndarray) -> bool:
        return bool(max(values.max(initial=0), -values.min(initial=0)) > torch.finfo(self._dtype).max)

    def tensor(self) -> torch.Tensor:
        if self._dense is not None:
            return torch.from_numpy(self._dense).to(self._dtype)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.argsort(rows.astype(np.int64) * self._width + columns, kind="stable")
        lengths = np.bincount(rows, minlength=len(self._table))
        stored = torch.from_numpy(values[order]).to(self._dtype)
        return csr_from_parts(
            torch.from_numpy(lengths), torch.from_numpy(columns[order]), stored, self._width
        )
