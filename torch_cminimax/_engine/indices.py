"""Finds an index that is out of range before a device uses it.

On CUDA it would trip an assertion, after which no call works, not even those that undo a stage.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_cminimax import _torch_internals
from torch_cminimax._engine import randomness
from torch_cminimax._engine.native.loop import index_fault
from torch_cminimax._engine.objective import Objective, without_a_graph
from torch_cminimax._history import in_blocks

_UNCHECKED_DEVICES = {"cpu", "meta"}
_BLOCK_BYTES = 8 << 20
_BLOCK_ROWS = 2048


def require_valid_indices(objective: Objective, rows: range) -> None:
    """One forward pass over ``rows``, and one wait for the device."""
    history = objective.history
    device = objective.space.device
    if device.type in _UNCHECKED_DEVICES or not rows:
        return
    most = history.schema.rows_in(_BLOCK_BYTES, objective.takes_sparse and history.ranks.size == 1)
    with randomness.seeded(0, device), guarding_indices(device):
        for block in in_blocks(
            rows, min(most, objective.batch_size if objective.for_networks else _BLOCK_ROWS)
        ):
            is_alone = objective.for_networks and len(block) == 1  # Its loss may compare rows.
            without_a_graph(partial(objective.loss, history.take(block.repeat(1 + is_alone))))


@contextmanager
def guarding_indices(device: torch.device) -> Iterator[None]:
    """Inside, an operator gets 0 in place of a bad index. The ``IndexError`` comes at the end, to wait only once."""
    if device.type in _UNCHECKED_DEVICES:
        yield
        return
    guard = _Guard()
    try:
        # A compiled model would hide its operators.
        with torch.compiler.set_stance("force_eager"), _torch_internals.dispatch_mode(guard.dispatch):
            yield
    finally:
        if guard.has_found_one:
            raise index_fault()


class _Guard:
    def __init__(self) -> None:
        self.has_found_one = torch.tensor(False, device="cpu")

    def dispatch(self, operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        safe = list(args)
        match name := str(operator).removeprefix("aten.").partition(".")[0].strip("_"):
            case "embedding" | "embedding_renorm" | "embedding_bag" | "embedding_bag_forward_only":
                safe[1] = self._within(args[1], len(args[0]))
            case "nll_loss_forward" | "nll_loss2d_forward":
                safe[1] = self._within(args[1], args[0].shape[:2][-1], ignored=args[4])
            case "multi_margin_loss" | "multilabel_margin_loss_forward":
                safe[1] = self._within(args[1], args[0].shape[-1], ignored=-1 if "label" in name else None)
            case "gather" | "scatter" | "scatter_add" | "scatter_reduce":
                safe[2] = self._within(args[2], _length(*args[:2]))
            case "index_select" | "index_add" | "index_copy" | "index_reduce" | "index_fill":
                safe[2] = self._within(args[2], _length(*args[:2]), wraps=name == "index_fill")
            case "take" | "put":
                safe[1] = self._within(args[1], args[0].numel(), wraps=True)
            case "index" | "index_put" | "index_put_impl":
                safe[1] = list(self._subscripts(args[1], args[0].shape))
        return operator(*safe, **kwargs)

    def _subscripts(self, indices: list[Tensor | None], shape: torch.Size) -> Iterator[Tensor | None]:
        dimension = 0
        for index in indices:
            if index is None or index.dtype in (torch.bool, torch.uint8):
                yield index
                dimension += 1 if index is None else index.ndim
            else:
                yield self._within(index, shape[dimension], wraps=True)
                dimension += 1

    def _within(self, index: Tensor, length: int, wraps: bool = False, ignored: int | None = None) -> Tensor:
        wide = index.long()  # The bounds may not fit in a narrower type.
        is_bad = (wide < (-length if wraps else 0)) | (wide >= length)
        if ignored is not None:
            is_bad &= wide != ignored
        self.has_found_one = is_bad.any() | self.has_found_one
        return index.masked_fill(is_bad, 0)


def _length(tensor: Tensor, dimension: int) -> int:
    return tensor.shape[dimension] if tensor.ndim else 1
