"""Arrays that grow by whole rows, in memory or in a file."""

import math
import mmap
import os
import zlib
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._errors import CheckpointError
from torch_cminimax._primitives import widest_float

_GROWTH = 1.5
_WINDOW_BYTES = 16 << 20


class Array(Protocol):
    def write(self, start: int, rows: Tensor) -> None:
        """Put ``rows`` from ``start`` on. Whatever stood there, from a write that failed, is dropped."""

    def take(self, indices: Tensor) -> Tensor: ...

    def stretch(self, start: int, stop: int) -> Tensor:
        """Consecutive rows, perhaps without a copy."""

    def state(self, length: int) -> Any: ...

    def load(self, state: Any, length: int) -> None: ...


def raw_bytes(tensor: Tensor) -> memoryview:
    flat = tensor.detach().cpu().contiguous().view(-1)
    # A single entry counts as contiguous whatever its stride.
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data


def foreign_rows(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} holds rows that this optimizer did not write. To go on with them, call "
        "load_state_dict first. Otherwise give OnDisk an empty folder."
    )


class MemoryArray:
    _view: Any = ()
    """NumPy's view of the buffer, through which a row is written several times sooner."""
    _viewed = 0
    """Where the buffer then was. Sending it to another process moves it."""

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
        dtype = widest_float(device) if dtype == torch.float64 else dtype
        self.buffer = torch.zeros((2, *shape), dtype=dtype, device=device)

    def __getstate__(self) -> dict[str, Any]:
        return {"buffer": self.buffer}

    def write(self, start: int, rows: Tensor | np.ndarray) -> None:
        stop = start + rows.shape[0]
        if (
            isinstance(rows, np.ndarray)
            and stop <= len(self._view)
            and self.buffer.data_ptr() == self._viewed
        ):
            self._view[start:stop] = rows
            return
        if stop > (capacity := self.buffer.shape[0]):
            grown = self.buffer.new_empty((max(stop, int(_GROWTH * capacity)), *self.buffer.shape[1:]))
            grown[:start] = self.buffer[:start]
            grown[stop:] = 0  # A pickle holds the spare room too, and freed memory may hold forgotten rows.
            self._view = ()
            self.buffer = grown
        if isinstance(rows, np.ndarray):
            rows = torch.from_numpy(rows)
            if self.buffer.is_cpu:
                self._view = self.buffer.numpy()
                self._viewed = self.buffer.data_ptr()
        self.buffer[start:stop] = rows

    def take(self, indices: Tensor) -> Tensor:
        return self.buffer.index_select(0, indices.to(self.buffer.device, non_blocking=True))

    def stretch(self, start: int, stop: int) -> Tensor:
        return self.buffer[start:stop]

    def state(self, length: int) -> Tensor:
        return self.buffer[:length].to("cpu", copy=True)

    def load(self, state: Tensor, length: int) -> None:
        self.write(0, state)


class FileArray:
    """Rows back to back in a file, which is mapped a window at a time so that little of it is resident."""

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, path: Path) -> None:
        self._shape = shape
        self._dtype = dtype
        self._path = path
        self._row_bytes = math.prod(shape) * dtype.itemsize
        self._file_size = 0
        self._summed_bytes = 0
        self._checksum = 0

    def write(self, start: int, rows: Tensor) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab") as file:
            if file.tell() != self._file_size:
                raise foreign_rows(self._path)
            if start * self._row_bytes < self._summed_bytes:
                self._summed_bytes = 0
                self._checksum = 0
            try:
                file.truncate(start * self._row_bytes)
                file.write(raw_bytes(rows))
                file.flush()
            finally:
                self._file_size = os.fstat(file.fileno()).st_size

    def take(self, indices: Tensor) -> Tensor:
        rows = torch.empty((len(indices), *self._shape), dtype=self._dtype, device="cpu")
        if rows.numel() == 0:
            return rows
        if not self._path.exists():
            raise FileNotFoundError(
                f"{self._path} has gone. It was deleted, or another optimizer on that folder has dropped rows. "
                "Give each optimizer a folder of its own, and load the latest checkpoint."
            )
        numbers = indices.cpu().numpy()
        if (numbers[1:] - numbers[:-1] == 1).all():  # As in a pass over all rows.
            return self.stretch(int(numbers[0]), int(numbers[-1]) + 1)
        indices, order = indices.cpu().sort()
        counts = (
            (indices * self._row_bytes // _WINDOW_BYTES).unique_consecutive(return_counts=True)[1].tolist()
        )
        with self._path.open("rb") as file:
            for wanted, places in zip(indices.split(counts), order.split(counts), strict=True):
                rows[places] = self._read_window(file.fileno(), wanted)
        return rows

    def stretch(self, start: int, stop: int) -> Tensor:
        rows = torch.empty((stop - start, *self._shape), dtype=self._dtype, device="cpu")
        with self._path.open("rb") as file:
            file.seek(start * self._row_bytes)
            if file.readinto(raw_bytes(rows)) < rows.nbytes:
                raise OSError(f"{self._path} has been cut short. Restore it from a copy.")
        return rows

    def _read_window(self, descriptor: int, ascending: Tensor) -> Tensor:
        first = int(ascending[0])
        last = int(ascending[-1])
        skip = first * self._row_bytes % mmap.ALLOCATIONGRANULARITY
        length = skip + (last + 1 - first) * self._row_bytes
        # Copy-on-write only because torch warns of read-only buffers. The mapping ends with the tensor.
        mapped = mmap.mmap(descriptor, length, access=mmap.ACCESS_COPY, offset=first * self._row_bytes - skip)
        return torch.frombuffer(mapped, dtype=self._dtype, offset=skip).view(-1, *self._shape)[
            ascending - first
        ]

    def state(self, length: int) -> int:
        """The checksum of the rows, once they are safely on disk. Only new rows are read for it."""
        if length * self._row_bytes == 0:
            return 0
        with self._path.open("r+b") as file:
            os.fsync(file.fileno())
            file.seek(self._summed_bytes)
            while block := file.read(min(_WINDOW_BYTES, length * self._row_bytes - self._summed_bytes)):
                self._summed_bytes = file.tell()
                self._checksum = zlib.crc32(block, self._checksum)
        return self._checksum

    def load(self, state: int, length: int) -> None:
        self._file_size = self._path.stat().st_size if self._path.exists() else 0
        if self._file_size < length * self._row_bytes or self.state(length) != state:
            raise CheckpointError(
                f"{self._path} is missing, damaged, or holds other rows than this checkpoint was saved with. "
                "Give OnDisk the folder of the run that wrote the checkpoint. If rows have since been forgotten "
                "or have left a window or a reservoir, their files are gone, and only a later checkpoint opens."
            )
