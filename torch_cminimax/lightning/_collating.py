"""For an optimizer with a ``collate_fn``: it is given lists of rows, and the Trainer their batches."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from torch.utils.data import DataLoader

from torch_cminimax._history.schema import CollateFn, listed


class RowList(list[Any]):
    """Not to be taken for a list of fields."""


def row_lists(batches: Iterable[Any]) -> Iterator[RowList]:
    if isinstance(batches, DataLoader) and batches.batch_sampler is not None:
        batches = copy(batches)
        vars(batches).update(collate_fn=list, pin_memory=False, _iterator=None)
    return (RowList(listed(rows)) for rows in batches)


def collated(lists: Iterable[Any], collate_fn: CollateFn, kept: dict[int, Any], first: int) -> Iterator[Any]:
    """Each list is ``kept`` under its batch's index, as Lightning may read ahead."""
    for index, rows in enumerate(lists, first):
        kept[index] = rows
        yield collate_fn([copy(row) for row in rows])  # It may edit them.


@dataclass
class CollatedLoader:
    loader: Any
    collate_fn: CollateFn
    lists: dict[int, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        return collated(row_lists(self.loader), self.collate_fn, self.lists, first=0)
