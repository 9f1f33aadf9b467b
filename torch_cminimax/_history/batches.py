"""Batches whose structure is the user's own."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

Batch = Any
"""A tensor, or a tuple, list or dict of tensors with a common first dimension. Or what a ``collate_fn`` gives."""


class NamedFields(dict[Any, Any]):
    """Stands for a mapping that is no plain dict, such as a tokenizer's, and is read in the same ways."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The batch has no field {name!r}, only {list(self)}.")
        return self[name]

    def to(self, *args: Any, **kwargs: Any) -> "NamedFields":
        return with_each_tensor(self, lambda tensor: tensor.to(*args, **kwargs))


def tensors_of(batch: Batch) -> Iterator[Tensor]:
    if isinstance(batch, Tensor):
        yield batch
    elif isinstance(batch, Mapping):
        yield from tensors_of(list(batch.values()))
    elif isinstance(batch, tuple | list):
        for part in batch:
            yield from tensors_of(part)
    elif hasattr(batch, "__dataclass_fields__"):
        yield from tensors_of([getattr(batch, name) for name in batch.__dataclass_fields__])


def with_each_tensor(batch: Batch, function: Callable[[Tensor], Tensor]) -> Batch:
    from lightning_utilities import apply_to_collection

    return apply_to_collection(batch, Tensor, function)
