"""How steep one row's operator is, by finite differences."""

import math

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Oracle, PerGroup
from torch_cminimax.optim._stage import Stage

CALLS_PER_PROBE = 9


def probe(stage: Stage, z: Tensor, part: list[float], row: int) -> tuple[float, float]:
    """The row's L near ``z`` against moves of the groups that ``part`` marks with 1, and its alignment."""
    *slopes, cosine = stage.repeat(
        _probe_step,
        z.new_zeros(3),
        1,
        z=z,
        row=range(row, row + 1),
        part=PerGroup(part),
        signs=PerGroup([-1.0 if group.maximize else 1.0 for group in stage.space.groups]),
        noise=torch.randn(len(z), generator=stage.generator, dtype=torch.float64, device="cpu"),
        precision=math.sqrt(torch.finfo(stage.space.model_dtype).eps),
    ).tolist()
    return max(filter(math.isfinite, slopes), default=0.0), cosine if math.isfinite(cosine) else 0.0


def _probe_step(
    oracle: Oracle,
    _: Tensor,
    *,
    z: Tensor,
    row: Tensor,
    part: Tensor,
    signs: Tensor,
    noise: Tensor,
    precision: float,
) -> Tensor:
    """How fast the row's operator changes as ``part`` of z moves: close by, and over a long way.

    The third number is the alignment close by.
    """
    h, length = oracle(z, row), _norm(z)
    start = _unit(0.1 * _unit(part * noise) - _unit(part * h))

    # Power iteration on finite differences. The signs turn the Jacobian into the symmetric Hessian, and the
    # reach shrinks until h changes by little, which finds the scale of unscaled features.
    least = precision * length + 1e-12
    most = least.clamp(min=1e-2)
    direction, reach = start, most
    for mask in (1.0, part, 1.0):
        change = oracle.difference(z + reach * direction, z, row)
        near, cosine = _norm(change) / reach, (_unit(change) * direction).sum().abs()
        direction = _unit(mask * signs * change)
        wanted = (1e-2 + precision) * _norm(h) / near.clamp(min=torch.finfo(z.dtype).tiny)
        reach = wanted.maximum(least).minimum(most)

    # A hinge has no curvature close by. The cap keeps an exponential from counting as a wall.
    way = length.clamp(min=1.0)
    far = _norm(oracle.difference(z + way * start, z, row)).minimum(_norm(h)) / way
    return torch.stack([near, far, cosine])


def _norm(x: Tensor) -> Tensor:
    largest = x.abs().amax().clamp(min=torch.finfo(x.dtype).tiny)  # Squares leave float32's range early.
    return largest * torch.linalg.vector_norm(x / largest)


def _unit(x: Tensor) -> Tensor:
    return x / _norm(x).clamp(min=torch.finfo(x.dtype).tiny)
