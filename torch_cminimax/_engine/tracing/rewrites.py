"""Stand-ins, during a trace, for common functions that torch has no traceable form of."""

from collections.abc import Callable
from functools import cache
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
    excess = margin - scores.gather(1, target[:, None]) + scores
    hinges = torch.where(excess > 0, excess, 0) ** p  # Unlike relu, torch's own counts a NaN as 0.
    rows = hinges.scatter(1, target[:, None], 0.0).mean(1) * (1 if weight is None else weight[target])
    return {"mean": torch.mean, "sum": torch.sum, "none": torch.clone}[reduction](rows)  # type: ignore[operator]


@cache
def is_clamp_flat_at_its_edge() -> bool:
    """Whether this torch gives no gradient to an entry that equals a bound which is a number."""
    with torch.inference_mode(False), torch.enable_grad():
        edge = torch.zeros((), device="cpu", requires_grad=True)
        return not torch.autograd.grad(edge.clamp(min=0), edge)[0]


def clamp_as_by_numbers(name: str, args: Any, kwargs: dict[str, Any], is_flat_at_edge: bool) -> Tensor:
    """A clamp whose numbers have become tensors. With those, torch may take another gradient at the edge."""
    x, *bounds = args
    sides = ("max",) if "max" in name else ("min", "max")
    given = dict(zip(sides, bounds, strict=False)) | kwargs
    is_below = torch.lt if is_flat_at_edge else torch.le
    inside = torch.ones_like(x, dtype=torch.bool)
    if given.get("min") is not None:
        inside = inside & is_below(given["min"], x)
    if given.get("max") is not None:
        inside = inside & is_below(x, given["max"])
    result = torch.where(inside, x, x.detach().clamp(**given))
    return x.copy_(result) if name.endswith("_") else result


CLAMPS = {name + suffix for name in ("clamp", "clip", "clamp_min", "clamp_max") for suffix in ("", "_")}
REWRITES: dict[Any, Callable[..., Tensor]] = {
    functional.one_hot: _one_hot,
    functional.multi_margin_loss: _multi_margin_loss,
}
