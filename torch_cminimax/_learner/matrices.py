"""Rows as NumPy and SciPy take them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_array(tensor: Tensor) -> np.ndarray:
    return np.asarray(tensor.numpy(force=True), np.float64)


def as_matrix(rows: Tensor) -> Any:
    if rows.layout == torch.strided:
        return as_array(rows)
    columns, starts = rows.col_indices().numpy(force=True), rows.crow_indices().numpy(force=True)
    return sparse_matrix(as_array(rows.values()), columns, starts, rows.shape[1])


def sparse_matrix(values: np.ndarray, columns: np.ndarray, starts: np.ndarray, width: int) -> Any:
    from scipy.sparse import csr_array  # Not above, as a plain run has no need to wait for SciPy.

    return csr_array((values, columns, starts), shape=(len(starts) - 1, width))
