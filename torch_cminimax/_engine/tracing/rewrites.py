"""Stand-ins, during a trace, for common functions that torch has no traceable form of."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torch_cminimax._engine.tracing.unsupported import Unsupported, users_call


def _one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    """torch's own checks its labels in Python."""
    if num_classes < 0:
        raise Unsupported(f"{users_call(functional.one_hot)} has no num_classes")
    labels = tensor[..., None]
    return labels.new_zeros((*tensor.shape, num_classes)).scatter(-1, labels, 1)


def _multi_margin_loss(
    scores: Tensor,
    target: Tensor,
    p: int = 1,
    margin: float = 1.0,
    weight: Tensor | None = None,
    reduction: str = "mean",
    **legacy: Any,
) -> Tensor:
    """torch's own has a backward pass with no decomposition."""
    if scores.ndim != 2 or any(value is not None for value in legacy.values()):
        return functional.multi_margin_loss(scores, target, p, margin, weight, reduction=reduction, **legacy)
    hinges = (margin - scores.gather(1, target[:, None]) + scores).relu() ** p
    rows = hinges.scatter(1, target[:, None], 0.0).mean(1) * (1 if weight is None else weight[target])
    return {"mean": torch.mean, "sum": torch.sum, "none": torch.clone}[reduction](rows)  # type: ignore[operator]


REWRITES: dict[Any, Callable[..., Tensor]] = {
    functional.one_hot: _one_hot,
    functional.multi_margin_loss: _multi_margin_loss,
}
