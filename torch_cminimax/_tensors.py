"""Small operations that every stage makes. On tiny host tensors, NumPy takes a third of torch's time."""

import math

import numpy as np
import torch
from torch import Tensor

_IN_NUMPY = {torch.float32, torch.float64, torch.int64, torch.int32, torch.uint8, torch.bool}
_SMALL = 4096


def is_small_on_host(tensor: Tensor) -> bool:
    plain = type(tensor) is Tensor and not tensor.requires_grad
    return plain and tensor.is_cpu and tensor.dtype in _IN_NUMPY and tensor.numel() <= _SMALL


def is_finite(tensor: Tensor) -> bool:
    if is_small_on_host(tensor):
        return np.count_nonzero(np.isfinite(tensor.numpy())) == tensor.numel()
    # The sum needs no memory, but it can overflow.
    return tensor.is_meta or math.isfinite(tensor.sum()) or bool(tensor.isfinite().all())


def row_numbers(rows: range) -> Tensor:
    return torch.from_numpy(np.arange(rows.start, rows.stop, dtype=np.int64))
