"""The user's choice of where rows are kept."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torch_cminimax._history.ranks import Ranks
from torch_cminimax._history.schema import Schema
from torch_cminimax._history.stores import ArrayStore, DatasetStore, FileStore, Store


@dataclass(frozen=True)
class InMemory:
    """Keep copies of the rows on ``device``: by default the model's, and ``"cpu"`` to spare a GPU."""

    device: torch.device | str | None = None


@dataclass(frozen=True)
class OnDisk:
    """Keep the rows in memory-mapped files in ``folder``. Checkpoints refer to the files, so keep both.

    Under a window or a reservoir, a checkpoint's files may be deleted once a row arrives after the next
    ``state_dict()``. So save every state that you take.
    """

    folder: str | os.PathLike[str]


@dataclass(frozen=True)
class FromDataset:
    """Keep no rows, and read row j as ``dataset[j]``. Observe the data set's items in order."""

    dataset: Any

    def __post_init__(self) -> None:
        if not (hasattr(self.dataset, "__getitem__") and hasattr(self.dataset, "__len__")):
            raise TypeError(
                f"FromDataset needs a map-style data set with a length, got {type(self.dataset).__name__}. "
                "For a stream that cannot be indexed, use OnDisk."
            )


Storage = InMemory | OnDisk | FromDataset


def open_store(storage: Storage, schema: Schema, ranks: Ranks, model_device: torch.device) -> Store:
    if isinstance(storage, FromDataset):
        return DatasetStore(schema, storage.dataset, ranks.rank, ranks.size, model_device)
    if isinstance(storage, OnDisk):
        return FileStore(schema, Path(storage.folder).absolute(), ranks.rank)
    return ArrayStore(schema, torch.device("cpu" if schema.is_packed else storage.device or model_device))
