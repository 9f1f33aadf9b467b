"""The linear algebra of the constraints.

A custom operator is one node in a trace, so the native engine can give it a loop of its own.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_GRAM_ROWS = 256
"""Up to this short side, one product of matrices is quicker than Lanczos's many products with vectors."""


def widest_float(device: torch.device) -> torch.dtype:
    """float64, unless the device has none, as Apple's GPUs do not."""
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def shift_by_sorting(x: Tensor, total: Tensor) -> Tensor:
    """The number s for which the entries of ``max(x - s, 0)`` sum to ``total``. ``x`` is a vector."""
    descending = x.sort(descending=True).values.cumsum(0)
    return ((descending - total) / torch.arange(1, len(x) + 1, device=x.device)).max()


simplex_shift = torch.library.custom_op("cminimax::simplex_shift", shift_by_sorting, mutates_args=())


@simplex_shift.register_fake
def _(x: Tensor, total: Tensor) -> Tensor:
    return x.new_empty(())


def _note_entries_above(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.above = inputs[0] > output


def _shift_gradient(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
    share = gradient / ctx.above.sum()
    return share * ctx.above, -share


simplex_shift.register_autograd(_shift_gradient, setup_context=_note_entries_above)


# It waits for the device, which a CUDA graph cannot record.
@torch.library.custom_op("cminimax::singular_factors", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def singular_factors(x: Tensor) -> tuple[Tensor, Tensor]:
    """``(U, B)`` with ``x = U @ B``, U orthogonal, and B's rows orthogonal. ``x`` is no taller than wide.

    The lengths of B's rows are the singular values, in no stated order.
    """
    # LAPACK raises on NaN, which has to reach the optimizer's own check instead, and does so through B.
    finite = x.nan_to_num(0.0, 0.0, 0.0)
    if x.dtype == widest_float(x.device):
        left = torch.linalg.svd(torch.linalg.qr(finite.T, mode="r").R.T).U
    else:
        # A Gram matrix halves the digits, and float64 has them to spare. On a wide x it beats an SVD by far.
        finite = finite.double()
        left = torch.linalg.eigh(finite @ finite.T).eigenvectors.to(x.dtype)
    return left.contiguous(), left.T @ x


@singular_factors.register_fake
def _(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(len(x), len(x)), x.new_empty(x.shape)


def top_left_vector(x: Tensor) -> Tensor:
    """The left singular vector of the largest singular value. ``x`` is no taller than wide."""
    import scipy.linalg  # Here, as it would slow every import of the package.
    import scipy.sparse.linalg

    height, dtype = len(x), x.dtype
    least, most = torch.aminmax(x if x.is_contiguous() else x.T)
    largest = max(-float(least), float(most))
    if not 0 < largest < math.inf:
        return x.new_full((height,), height**-0.5)
    x = x.detach().to(torch.promote_types(dtype, torch.float32))
    if not 1e-12 < largest < 1e12:  # Its squares might leave the range of float32.
        x, largest = x / largest, 1.0

    if height <= _MOST_GRAM_ROWS:
        gram = (x @ x.T).cpu().double().numpy()
        _, vectors = scipy.linalg.eigh(gram, subset_by_index=[height - 1, height - 1], check_finite=False)
    else:
        scale = largest**-2  # ARPACK's tolerance is not relative for tiny values.
        start = np.random.default_rng(0).uniform(-1, 1, height)
        # Where eigenvalues repeat, ARPACK goes on from a random vector of its own. This sets them a hair apart.
        nudge = 1e-12 * start

        def times_gram(u: np.ndarray) -> np.ndarray:
            return (x @ (x.new_tensor(u * scale).view(-1) @ x)).cpu().numpy() + nudge * u.ravel()

        gram = scipy.sparse.linalg.LinearOperator((height, height), times_gram, dtype=float)
        _, vectors = scipy.sparse.linalg.eigsh(gram, k=1, v0=start, tol=math.sqrt(torch.finfo(x.dtype).eps))
    return torch.from_numpy(vectors[:, 0]).to(x.device, dtype)
