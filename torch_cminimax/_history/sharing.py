"""Rows between the ranks, each of which stores its own share."""

import zlib
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._history.arrays import raw_bytes
from torch_cminimax._history.numbering import Numbering
from torch_cminimax._history.packed import PackedRows
from torch_cminimax._history.ranks import Ranks
from torch_cminimax._history.schema import Schema
from torch_cminimax._history.stores import ArrayStore


def merged(field: Any, mine: Tensor, ranks: Ranks) -> Any:
    """Some rows of a field, from each rank's part of them. ``mine`` marks this rank's."""
    if isinstance(field, PackedRows):
        shares = ranks.gather(list(zip(mine.nonzero()[:, 0].tolist(), field.items, strict=True)))
        return PackedRows([item for _, item in sorted(chain(*shares))])
    rows = field.new_zeros((len(mine), *field.shape[1:]))
    rows[mine] = field
    # Summing bytes is exact and serves every dtype, as all ranks but one add zeros.
    return ranks.sum(rows.view(-1).view(torch.uint8)).view(field.dtype).view(rows.shape)


def require_same_on_all_ranks(fields: list[Any], arrivals: int, ranks: Ranks) -> None:
    checksum = arrivals
    for field in fields:
        numbers = field.joined() if isinstance(field, PackedRows) else field
        checksum = zlib.crc32(
            raw_bytes(numbers if numbers.layout == torch.strided else numbers.values()), checksum
        )
    if int(ranks.sum(torch.tensor(checksum))) != ranks.size * checksum:
        raise ValueError(
            "The ranks observed different batches. Give every rank the whole stream, in the same order: "
            "each keeps its own share. Under Lightning, use StreamingDataModule or "
            "Trainer(use_distributed_sampler=False). For a separate run on each rank, pass sharded=False."
        )


def own_share(shards: list[Any], arrivals: Tensor, schema: Schema, ranks: Ranks) -> list[Tensor]:
    """This rank's rows, from the saved shards of another number of ranks."""
    whole = ArrayStore(schema, torch.device("cpu"))
    position = torch.empty_like(arrivals)
    start = 0
    for rank, saved in enumerate(shards):
        rows = int((theirs := arrivals % len(shards) == rank).sum())
        part = ArrayStore(schema, torch.device("cpu"))
        part.load(saved, rows, Numbering())
        whole.write(start, part.take(torch.arange(rows)))
        position[theirs] = torch.arange(start, start + rows)
        start += rows
    return whole.take(position[arrivals % ranks.size == ranks.rank])
