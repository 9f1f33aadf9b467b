"""Operators of our own. Each is one node in a trace, so the native engine can give it a loop of its own."""

import torch
from torch import Tensor


@torch.library.custom_op("cminimax::simplex_shift", mutates_args=())
def simplex_shift(x: Tensor, total: Tensor) -> Tensor:
    """The number s for which the entries of ``max(x - s, 0)`` sum to ``total``. ``x`` is a vector."""
    descending = x.sort(descending=True).values.cumsum(0)
    return ((descending - total) / torch.arange(1, len(x) + 1, device=x.device)).max()


@simplex_shift.register_fake
def _(x: Tensor, total: Tensor) -> Tensor:
    return x.new_empty(())


@torch.library.custom_op("cminimax::singular_factors", mutates_args=())
def singular_factors(x: Tensor) -> tuple[Tensor, Tensor]:
    """``(U, B)`` with ``x = U @ B``, U orthogonal, and B's rows orthogonal. ``x`` is no taller than wide.

    The lengths of B's rows are the singular values, in no stated order.
    """
    # The SVD raises on NaN, which has to reach the optimizer's own check instead.
    left, values, right = torch.linalg.svd(x.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    return left.contiguous(), (values[:, None] * right + 0 * x).contiguous()


@singular_factors.register_fake
def _(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(len(x), len(x)), x.new_empty(x.shape)
