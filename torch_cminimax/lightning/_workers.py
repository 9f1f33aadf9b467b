"""Finds a DataLoader whose workers each repeat an IterableDataset, under whatever wraps it."""

import gc
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, Trainer
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.utils.data import IterableDataset

from torch_cminimax import _torch_internals

_MOST_OBJECTS = 5000
_MOST_PARTS = 200
"""A container with more than this holds data."""
_OPAQUE = (Tensor, nn.Module, ModuleType, Trainer, LightningDataModule, str, bytes, int, float)


class WorkerCheck:
    """Looks at the first two items of an iterator. Workers that share out the rows among themselves pass."""

    def __init__(self) -> None:
        self._seen = self._workers = 0
        self._first: list[Tensor] = []

    def see(self, item: Any, iterator: object) -> None:
        self._seen += 1
        if self._seen == 1:
            for dataset, workers, init_fn in _running_loaders(iterator):
                self._workers, self._first = workers, _tensors(item)
                if not _asks_which_worker([dataset, init_fn]):
                    raise self._refusal()
        elif self._seen == 2 and self._first:
            second = _tensors(item)
            if len(second) == len(self._first) and all(map(torch.equal, self._first, second)):
                raise self._refusal()

    def _refusal(self) -> ValueError:
        return ValueError(
            f"Each of a DataLoader's {self._workers} workers would repeat its IterableDataset. Use num_workers=1, "
            "or pass the data set itself to StreamingDataModule."
        )


def checked(items: Iterable[Any]) -> Iterator[Any]:
    iterator, check = iter(items), WorkerCheck()
    for item in iterator:
        check.see(item, iterator)
        yield item


def _running_loaders(iterator: object) -> Iterator[tuple[Any, int, Any]]:
    def parts(value: object) -> list[Any]:
        return [] if isinstance(value, type | FunctionType) else gc.get_referents(value)

    for value in _reachable(iterator, parts):
        if (
            (found := _torch_internals.workers_of(value))
            and isinstance(found[0], IterableDataset)
            and found[1] > 1
        ):
            yield found


def _asks_which_worker(roots: list[Any]) -> bool:
    """Whether these objects' code, or code that it names, mentions ``get_worker_info``."""

    def parts(value: object) -> list[Any]:
        if isinstance(value, FunctionType):
            named = [value.__globals__.get(name) for name in value.__code__.co_names]
            return [value.__code__, value.__closure__, *(x for x in named if isinstance(x, FunctionType))]
        if isinstance(value, type):
            return [x for kind in value.__mro__ for x in vars(kind).values() if isinstance(x, FunctionType)]
        return list(value.co_consts) if isinstance(value, CodeType) else gc.get_referents(value)

    return any(isinstance(x, CodeType) and "get_worker_info" in x.co_names for x in _reachable(roots, parts))


def _reachable(root: object, parts: Callable[[object], list[Any]]) -> Iterator[Any]:
    """Nearest first, and only so many."""
    queue, seen = [root], {id(root)}
    for value in queue:
        yield value
        is_data = type(value) in (list, tuple, dict, set) and len(value) > _MOST_PARTS  # type: ignore[arg-type]
        if len(queue) < _MOST_OBJECTS and not is_data:
            new = {id(x): x for x in parts(value) if id(x) not in seen and not issubclass(type(x), _OPAQUE)}
            seen |= new.keys()
            queue += new.values()


def _tensors(item: Any) -> list[Tensor]:
    found: list[Tensor] = []
    apply_to_collection(item, Tensor, lambda tensor: found.append(tensor.to_dense().clone()))
    return found
