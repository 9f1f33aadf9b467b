"""All rows seen, by their number in the stream."""

import zlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._errors import CheckpointError
from torch_cminimax._history.arrays import raw_bytes
from torch_cminimax._history.ranks import Ranks
from torch_cminimax._history.schema import Batch, Schema
from torch_cminimax._history.sparse import select_rows
from torch_cminimax._history.storage import InMemory, Storage
from torch_cminimax._history.stores import Store
from torch_cminimax._tensors import row_numbers

RowNumbers = range | Tensor
"""Row numbers: consecutive ones, or any in a vector on the host."""


def in_blocks(rows: RowNumbers, size: int) -> Iterator[Tensor]:
    for start in range(0, len(rows), size):
        block = rows[start : start + size]
        yield block if isinstance(block, Tensor) else row_numbers(block)


class History:
    """Made from the first batch or from a saved state, either of which gives the schema."""

    def __init__(self, schema: Schema, storage: Storage, ranks: Ranks, model_device: torch.device) -> None:
        self.schema, self.ranks = schema, ranks
        self.shard: Store = storage._open(schema, ranks, model_device)
        self._storage = storage
        self._length = 0

    @classmethod
    def starting_with(cls, batch: Batch, storage: Storage, ranks: Ranks, device: torch.device) -> "History":
        history = cls(Schema.of(batch), storage, ranks, device)
        history.append(batch)
        return history

    def __len__(self) -> int:
        return self._length

    def append(self, batch: Batch) -> None:
        fields = self.schema.flatten(batch)
        rows = fields[0].shape[0]
        if self.ranks.size > 1:
            self._require_same_on_all_ranks(fields)
            mine = torch.arange(rows)[(self.ranks.rank - self._length) % self.ranks.size :: self.ranks.size]
            fields = [select_rows(field, mine) for field in fields]
        self.shard.write(self.ranks.held(self._length), fields)
        self._length += rows  # Last, so that a write that fails changes nothing.

    def truncate(self, rows: int) -> None:
        self.shard.write(self.ranks.held(rows), self.shard.take(torch.zeros(0, dtype=torch.int64)))
        self._length = rows

    def held(self, rows: RowNumbers) -> RowNumbers:
        """Where in this rank's shard its part of ``rows`` lies."""
        if isinstance(rows, Tensor):
            return self.held_among(rows)
        return range(self.ranks.held(rows.start), self.ranks.held(rows.stop))

    def held_among(self, indices: Tensor) -> Tensor:
        size = self.ranks.size
        return indices if size == 1 else indices[indices % size == self.ranks.rank] // size

    def resident(self) -> list[Tensor] | None:
        """Every field of all rows as one dense tensor that can be read in place, where there is such a thing."""
        return self.shard.resident() if self.ranks.size == 1 else None

    def take_dense(self, indices: Tensor) -> list[Tensor]:
        """Dense copies of any rows, whichever ranks hold them."""
        fields = [field.to_dense() for field in self.shard.take(self.held_among(indices))]
        if self.ranks.size == 1:
            return fields
        mine = indices % self.ranks.size == self.ranks.rank
        return [self._merge(field, mine) for field in fields]

    def _merge(self, field: Tensor, mine: Tensor) -> Tensor:
        rows = field.new_zeros((len(mine), *field.shape[1:]))
        rows[mine] = field
        # Summing bytes is exact and serves every dtype, as all ranks but one add zeros.
        return self.ranks.sum(rows.view(-1).view(torch.uint8)).view(field.dtype).view(rows.shape)

    def _require_same_on_all_ranks(self, fields: list[Tensor]) -> None:
        checksum = self._length
        for field in fields:
            checksum = zlib.crc32(
                raw_bytes(field if field.layout == torch.strided else field.values()), checksum
            )
        if int(self.ranks.sum(torch.tensor(checksum))) != self.ranks.size * checksum:
            raise ValueError(
                "The ranks observed different batches. Give every rank the whole stream, in the same order: "
                "each keeps its own share. Under Lightning, use StreamingDataModule or "
                "Trainer(use_distributed_sampler=False). For a separate run on each rank, pass sharded=False."
            )

    def state(self) -> dict[str, Any]:
        return {
            "storage": type(self._storage).__name__,
            "schema": self.schema.state(),
            "rows": self._length,
            "shards": self.ranks.gather(self.shard.state(self.ranks.held(self._length))),
        }

    @classmethod
    def from_state(
        cls, state: dict[str, Any], storage: Storage, ranks: Ranks, device: torch.device
    ) -> "History":
        if state["storage"] != type(storage).__name__:
            raise CheckpointError(
                f"The checkpoint keeps its rows {state['storage']}, and this optimizer "
                f"{type(storage).__name__}. Build it with history={state['storage']}(...)."
            )
        history = cls(Schema.from_state(state["schema"]), storage, ranks, device)
        history._length, shards = state["rows"], state["shards"]
        if len(shards) == ranks.size:
            history.shard.load(shards[ranks.rank], ranks.held(len(history)))
        elif isinstance(storage, InMemory):
            history._reshard(shards)
        else:
            raise CheckpointError(
                f"The checkpoint's rows are split over {len(shards)} ranks, and this run has {ranks.size}. "
                "Resume with the same number; only InMemory rows can be split anew."
            )
        return history

    def _reshard(self, shards: list[Any]) -> None:
        whole = InMemory("cpu")._open(self.schema, Ranks(), torch.device("cpu"))
        position, start = torch.empty(len(self), dtype=torch.int64), 0
        for rank, saved in enumerate(shards):
            rows = Ranks(rank, len(shards)).held(len(self))
            part = InMemory("cpu")._open(self.schema, Ranks(), torch.device("cpu"))
            part.load(saved, rows)
            whole.write(start, part.take(torch.arange(rows)))
            position[rank :: len(shards)] = torch.arange(start, start + rows)
            start += rows
        self.shard.write(0, whole.take(position[self.ranks.rank :: self.ranks.size]))
