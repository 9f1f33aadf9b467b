"""Small operations that every stage makes. On tiny host tensors, NumPy takes a third of torch's time."""

import ctypes
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_IN_NUMPY = {torch.float32, torch.float64, torch.int64, torch.int32, torch.uint8, torch.bool}
SMALL = 4096
_LARGE = 1 << 19
_TINY = 1e-30  # Smaller sums of squares lose digits in float32.


def small_array(tensor: Tensor) -> np.ndarray | None:
    """NumPy's view of a small, plain tensor on the host, and None for any other."""
    if type(tensor) is not Tensor or not tensor.is_cpu or tensor.numel() > SMALL:
        return None
    try:
        return tensor.numpy()
    except (TypeError, RuntimeError):  # It is sparse, has a gradient, or is of a dtype that NumPy lacks.
        return None


def is_finite(tensor: Tensor) -> bool:
    # These sums need no memory, but they can overflow.
    if (values := small_array(tensor)) is not None:
        return math.isfinite(abs(np.vdot(values, values))) or bool(np.isfinite(values).all())
    return tensor.is_meta or math.isfinite(tensor.sum()) or bool(tensor.isfinite().all())


def holds(tensor: Tensor, value: float) -> bool:
    values = small_array(tensor)
    return bool(((tensor if values is None else values) == value).any())


def on_host(tensor: Tensor) -> np.ndarray:
    return (tensor if tensor.is_cpu else tensor.cpu()).numpy()


def add_to(tensor: Tensor, values: np.ndarray) -> None:
    if (view := small_array(tensor)) is not None:
        view += values.astype(view.dtype)
    else:
        tensor += torch.from_numpy(values).to(tensor)


def row_sizes(fields: list[Tensor]) -> np.ndarray:
    """For each row, the sum of the squares of its floats, in float64."""
    rows = fields[0].shape[0]
    sizes = np.zeros(rows)
    for field in filter(Tensor.is_floating_point, fields):
        if field.layout != torch.strided:
            owners = np.arange(rows).repeat(field.crow_indices().diff().cpu().numpy())
            sizes += np.bincount(owners, field.values().cpu().double().square().numpy(), rows)
        elif field.numel():
            is_plain = field.is_cpu and field.dtype in _IN_NUMPY
            values = (field if is_plain else field.cpu().double()).numpy().reshape(rows, -1)
            squares = np.einsum("ij,ij->i", values, values)
            if not (in_range := (squares > _TINY) & (squares < math.inf)).all():
                squares = np.where(in_range, squares, np.einsum("ij,ij->i", values, values, dtype=np.float64))
            sizes += squares
    return sizes


def uploaded(numbers: float | Sequence[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Made on the host, since making it on the device would wait for that."""
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)


def restorer(tensors: Iterable[Tensor]) -> Callable[[], None]:
    """A function that puts back, in place, what these tensors hold now."""
    saved = [
        (tensor, tensor.clone() if (view := small_array(tensor)) is None else view.copy())
        for tensor in tensors
    ]

    def restore() -> None:
        for tensor, value in saved:
            tensor.copy_(torch.as_tensor(value, device=tensor.device))

    return restore


def give_back_memory(size: int) -> None:
    """Before work on vectors of this size. glibc keeps freed ones resident, and seldom fits aligned ones in again."""
    if size >= _LARGE and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def row_numbers(rows: range) -> Tensor:
    return torch.from_numpy(np.arange(rows.start, rows.stop, dtype=np.int64))
