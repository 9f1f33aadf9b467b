"""Gradients through ``checkpoint(use_reentrant=True)``, for which ``autograd.grad`` fails or leaves some out."""

from collections.abc import Sequence

from torch import Tensor


def has_reentrant_checkpoint(loss: Tensor) -> bool:
    waiting = [loss.grad_fn]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if node.name() == "CheckpointFunctionBackward":
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def gradients_by_backward(loss: Tensor, inputs: Sequence[Tensor]) -> list[Tensor | None]:
    """What the inputs had as ``grad`` is put back."""
    before = [x.grad if x.is_leaf else None for x in inputs]
    try:
        for x in inputs:
            x.retain_grad()
            x.grad = None
        loss.backward()
        return [x.grad for x in inputs]
    finally:
        for x, gradient in zip(inputs, before, strict=True):
            x.grad = gradient
