"""The processes that share one history. With one process, every collective is a no-op."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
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
        return tensor if self.size == 1 else self._exchanged(tensor, dist.all_reduce)

    def first(self, tensor: Tensor) -> Tensor:
        """Rank 0's tensor, on every rank."""
        return tensor if self.size == 1 else self._exchanged(tensor, partial(dist.broadcast, src=0))

    def gather(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        self._require_group()
        with self._blaming_the_others():
            dist.all_gather_object(values, value)
        return values

    def _exchanged(self, tensor: Tensor, collective: Callable[[Tensor], object]) -> Tensor:
        self._require_group()
        shared = _for_backend(tensor)  # If the device fails, that is no other rank's doing.
        with self._blaming_the_others():
            collective(shared)
        return shared.to(tensor.device)

    def _require_group(self) -> None:
        if not dist.is_initialized():
            raise RuntimeError(
                f"The history is shared by {self.size} ranks, and their process group has ended. "
                "Call this before it ends, or load a checkpoint into a new optimizer."
            )

    @contextmanager
    def _blaming_the_others(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost touch with another rank, which has died or did not make the same "
                "call. Every rank calls observe, step, refresh, state_dict and the metrics together. "
                "Restart all ranks from the last checkpoint."
            ) from error


def _for_backend(tensor: Tensor) -> Tensor:
    """A copy on a device that the process group serves. NCCL alone, the default on a GPU machine, serves no host."""
    served = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    device = tensor.device if tensor.device.type in served else torch.device(served[0])
    return tensor.to(device, copy=True, memory_format=torch.contiguous_format)
