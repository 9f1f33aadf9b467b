"""The rows an optimizer has seen: their form, where they are kept, and how ranks share them."""

from torch_cminimax._history.batches import Batch
from torch_cminimax._history.history import History, Retention, RowNumbers, in_blocks
from torch_cminimax._history.ranks import Ranks
from torch_cminimax._history.reservoir import Reservoir
from torch_cminimax._history.storage import FromDataset, InMemory, OnDisk, Storage

__all__ = [
    "Batch",
    "FromDataset",
    "History",
    "InMemory",
    "OnDisk",
    "Ranks",
    "Reservoir",
    "Retention",
    "RowNumbers",
    "Storage",
    "in_blocks",
]
