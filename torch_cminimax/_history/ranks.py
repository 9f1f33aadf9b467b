"""The processes that share one history. With one process, every collective is a no-op."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """Row j belongs to rank ``j % size``, which holds it as its row ``j // size``."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "Ranks":
        running = dist.is_available() and dist.is_initialized()
        return cls(dist.get_rank(), dist.get_world_size()) if running else cls()

    def held(self, rows: int) -> int:
        """How many of the first ``rows`` rows this rank holds."""
        return (rows - self.rank + self.size - 1) // self.size

    def sum(self, tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        with self._collective():
            total = _for_backend(tensor)
            dist.all_reduce(total)
        return total.to(tensor.device)

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's tensor, on every rank."""
        if self.size == 1:
            return tensor
        with self._collective():
            shared = _for_backend(tensor)
            dist.broadcast(shared, src=0)
        return shared.to(tensor.device)

    def gather(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with self._collective():
            dist.all_gather_object(values, value)
        return values

    @contextmanager
    def _collective(self) -> Iterator[None]:
        if not dist.is_initialized():
            raise RuntimeError(
                f"The history is shared by {self.size} ranks, and their process group has ended. "
                "Call this before it ends, or load a checkpoint into a new optimizer."
            )
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost touch with another rank, which has died or did not make the same "
                "call. Every rank calls observe, step, refresh, state_dict and the metrics together. "
                "Restart all ranks from the last checkpoint."
            ) from error


def _for_backend(tensor: Tensor) -> Tensor:
    device = torch.device("cuda") if dist.get_backend() == "nccl" else tensor.device
    return tensor.to(device, copy=True, memory_format=torch.contiguous_format)
