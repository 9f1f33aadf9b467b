"""The ``X`` of an estimator as rows for its problem."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torch_cminimax._history.sparse import csr_from_parts, with_width
from torch_cminimax._learner.frames import FrameEncoding, as_pandas, is_frame
from torch_cminimax._learner.scales import Scales
from torch_cminimax.data._encoding.encoding import source_columns

_WIDTH_STEP = 16
"""Columns are padded to a multiple of this. Each width is compiled once, so near ones share that wait."""
_WIDEST_DENSE = 256
_FAR_FROM_ZERO = 1e5
_SPARE = 1.25
"""Once categories have outgrown the padding, there is room for more to come."""


@dataclass(frozen=True)
class Features:
    """Numbers stay as they are given, and a frame of anything else has an encoding.

    Attributes:
        used: The number of features.
        width: That with the padding.
        columns: The names of columns of numbers, if they have any.
        offsets: Taken from columns such as timestamps, whose squares would lose their differences.
    """

    used: int
    width: int
    is_sparse: bool
    columns: Any = None
    frames: FrameEncoding | None = None
    scales: Scales = field(default_factory=Scales)
    offsets: np.ndarray | None = None

    @property
    def names(self) -> list[str]:
        if self.frames:
            return self.frames.encoding.feature_names
        return [f"x{k}" for k in range(self.used)] if self.columns is None else list(self.columns)

    @property
    def sources(self) -> list[Any]:
        """For each feature, the column that it comes from."""
        if self.frames is None:
            return self.names
        given = {str(name).strip(): name for name in self.frames.columns}
        return [given.get(name, name) for name in source_columns(self.frames.encoding)]

    @classmethod
    def of_numbers(cls, X: Any, names: Any) -> Self:
        width = _padded(X.shape[1])
        if scipy.sparse.issparse(X):
            return cls(X.shape[1], width, width > _WIDEST_DENSE, names)
        middle = np.median(X, axis=0)
        is_far = (abs(middle) > _FAR_FROM_ZERO) & (np.ptp(X, axis=0) < abs(middle) / 2) & (len(X) > 1)
        return cls(X.shape[1], width, False, names, offsets=middle * is_far if is_far.any() else None)

    @classmethod
    def of_frame(cls, frame: Any, weight: np.ndarray) -> Self:
        frames = FrameEncoding.fit(frame, weight)
        return cls(
            frames.encoding.width, _padded(frames.encoding.width), frames.encoding.sparse, frames=frames
        )

    def extended(self, table: Any, remedy: str | None) -> Self:
        """With a frame's new categories. Other units are refused with the ``remedy``, unless that is None."""
        if self.frames is None:
            return self
        frames = self.frames.extended(table, remedy)
        used = frames.encoding.width
        width = self.width if used <= self.width else _padded(int(_SPARE * used))
        return replace(self, used=used, width=width, frames=frames)

    def filled(self, X: Any) -> Any:
        """Missing cells in a later frame of numbers count as the mean of the rows seen."""
        if not is_frame(X) or (means := self.scales.means) is None or X.shape[1] != len(means):
            return X
        frame = as_pandas(X)
        if not frame.isna().any(axis=None):
            return X
        return (
            frame.apply(pd.to_numeric).astype(np.float64).fillna(dict(zip(frame.columns, means, strict=True)))
        )

    def taking(self, X: Any, weight: np.ndarray) -> tuple[Self, Tensor]:
        """After these rows, and their features."""
        if self.frames is None:
            later = self if self.columns is None else replace(self, scales=self.scales.with_sums(X, weight))
            return later, self.tensor(X)
        encoded = self.frames.encode(X, to_learn=True)
        return self, with_width(encoded, self.width)

    def scores(self, X: Any, coefficients: np.ndarray) -> np.ndarray:
        if self.frames is None:
            return X @ coefficients.T
        return (self.frames.encode(X, to_learn=False) @ torch.from_numpy(coefficients).t()).numpy()

    def tensor(self, X: Any) -> Tensor:
        if self.frames:
            return with_width(self.frames.encode(X, to_learn=False), self.width)
        if not self.is_sparse:
            padded = np.zeros((X.shape[0], self.width))
            padded[:, : X.shape[1]] = X.toarray() if scipy.sparse.issparse(X) else X
            if self.offsets is not None:
                padded[:, : self.used] -= self.offsets
            return torch.from_numpy(padded)
        X = scipy.sparse.csr_array(X, copy=True)
        X.sum_duplicates()
        lengths, columns, values = map(torch.from_numpy, (np.diff(X.indptr), X.indices, X.data))
        return csr_from_parts(lengths.long(), columns, values, self.width)


def _padded(features: int) -> int:
    return -(-features // _WIDTH_STEP) * _WIDTH_STEP
