"""From encoded values to tensors, dense or sparse."""

import warnings

import numpy as np
import scipy.sparse
import torch

_WIDE = 1000
_THIN = 0.05


def is_wide_and_sparse(rows: int, width: int, stored: int) -> bool:
    return width > _WIDE and stored < _THIN * rows * width


def to_tensor(matrix: scipy.sparse.csr_array, dtype: torch.dtype, sparse: bool) -> torch.Tensor:
    if not sparse:
        # Narrowing first halves the dense array.
        narrow = matrix.astype(np.float64 if dtype == torch.float64 else np.float32)
        return torch.from_numpy(narrow.toarray()).to(dtype)
    matrix.sort_indices()
    with warnings.catch_warnings():
        # torch says this once in a process, so silencing it here also spares the user's own operations.
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            torch.from_numpy(matrix.indptr.astype(np.int64)),
            torch.from_numpy(matrix.indices.astype(np.int64)),
            torch.from_numpy(matrix.data).to(dtype),
            size=matrix.shape,
            check_invariants=False,
        )
