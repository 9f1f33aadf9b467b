"""Where ``sort`` and ``topk`` put equal entries depends on how torch was built, so a kernel asks torch.

It does so through torch's stable C interface, in which ``libtorch.name`` is ``aoti_torch_name``.
"""

# ruff: noqa: F821  # A routine may use the names that ``translation`` defines.
# mypy: disable-error-code="name-defined"

import ctypes
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import torch

from torch_cminimax._engine.native.routines import Memory

_LIBRARIES = {"win32": "torch_cpu.dll", "darwin": "libtorch_cpu.dylib"}
_CALLED = "device_type_cpu create_tensor_from_blob cpu_sort cpu_topk get_data_ptr delete_tensor_object"


@cache
def _library() -> ctypes.CDLL:
    name = _LIBRARIES.get(sys.platform, "libtorch_cpu.so")
    return ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / name))


def symbols() -> Iterator[tuple[str, int | None]]:
    """The name and address of each function that ``order_ties`` calls."""
    for name in _CALLED.split():
        yield f"aoti_torch_{name}", ctypes.cast(_library()[f"aoti_torch_{name}"], ctypes.c_void_p).value


def dtype_code(dtype: torch.dtype) -> int:
    return int(_library()[f"aoti_torch_dtype_{str(dtype).removeprefix('torch.')}"]())


def order_ties(
    stable: Memory,
    x: Memory,
    dtype: Memory,
    descending: Memory,
    is_top: Memory,
    is_sorted: Memory,
    places: Memory,
    lines: int,
    length: int,
    count: int,
) -> None:
    """The first ``count`` places of each line: those of the ``stable`` order, if no other would be right."""
    is_open = is_sorted[0] == 0
    for line in range(lines):
        start = line * length
        for k in range(count):
            places[line * count + k] = stable[start + k]
        for k in range(min(count, length - 1)):
            a = x[start + stable[start + k]]
            b = x[start + stable[start + k + 1]]
            is_open |= (a == b) | ((a != a) & (b != b))
    if not is_open:
        return
    shape = on_stack(2, i64)
    shape[0], shape[1] = lines, length
    strides = on_stack(2, i64)
    strides[0], strides[1] = length, 1
    given = on_stack(1, i64)
    values = on_stack(1, i64)
    indices = on_stack(1, i64)
    address = on_stack(1, i64)
    cpu = libtorch.device_type_cpu()
    if libtorch.create_tensor_from_blob(x, 2, shape, strides, 0, dtype[0], cpu, i32(-1), given):
        return
    if is_top[0]:
        failed = libtorch.cpu_topk(given[0], count, 1, descending[0], is_sorted[0], values, indices)
    if not is_top[0]:
        failed = libtorch.cpu_sort(given[0], 1, descending[0], values, indices)
    libtorch.delete_tensor_object(given[0])
    if failed:  # Only for want of memory, and the stable order is a right one.
        return
    libtorch.get_data_ptr(indices[0], address)
    for k in range(lines * count):
        places[k] = pointer(address[0], i64)[k]
    libtorch.delete_tensor_object(values[0])
    libtorch.delete_tensor_object(indices[0])
