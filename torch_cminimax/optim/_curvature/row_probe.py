"""How steep one row's operator is, by finite differences."""

import math

import torch
from torch import Tensor

from torch_cminimax.optim._core import Oracle, PerGroup, PerStep, Stage
from torch_cminimax.optim._curvature.basis import Basis
from torch_cminimax.optim._curvature.row_sizes import RowSizes

_MOVES = 4
"""Three close by, and the last one a long way. They are steps of a loop, which halves what must be compiled."""
CALLS_PER_PROBE = 1 + 2 * _MOVES


def probe(stage: Stage, z: Tensor, part: list[float], row: int) -> tuple[float, float]:
    """The row's L near ``z`` against moves of the groups that ``part`` marks with 1, and its alignment."""
    basis = stage.helper(RowSizes).basis
    _, found = stage.repeat(
        _probe_step,
        (torch.zeros_like(z), z.new_zeros(4)),
        _MOVES,
        move=PerStep(torch.arange(_MOVES, dtype=z.dtype, device="cpu")),
        z=basis.own(z),
        h=basis.operator(stage.operator(z, range(row, row + 1))),
        row=range(row, row + 1),
        part=PerGroup(part),
        signs=PerGroup([-1.0 if group.maximize else 1.0 for group in stage.space.groups]),
        noise=torch.randn(len(z), generator=stage.generator, dtype=torch.float64, device="cpu"),
        precision=math.sqrt(torch.finfo(stage.space.model_dtype).eps),
        **basis._asdict(),
    )
    _, near, cosine, far = found.tolist()
    return max(filter(math.isfinite, (near, far)), default=0.0), cosine if math.isfinite(cosine) else 0.0


def _probe_step(
    oracle: Oracle,
    state: tuple[Tensor, Tensor],
    *,
    move: Tensor,
    z: Tensor,
    h: Tensor,
    row: Tensor,
    part: Tensor,
    signs: Tensor,
    noise: Tensor,
    precision: float,
    **coordinates: Tensor,
) -> tuple[Tensor, Tensor]:
    """One move of ``part`` of z, and how fast the row's operator ``h`` changes over it.

    The state is the next move's direction, and its reach, the slope and alignment close by, and the slope far off.
    """
    direction, (reach, near, cosine, _) = state[0], state[1].unbind()
    is_first, is_long = move == 0, move == _MOVES - 1
    length = _norm(z)
    least = precision * length + 1e-12
    most = least.clamp(min=1e-2)
    start = _unit(0.1 * _unit(part * noise) - _unit(part * h))
    direction = torch.where(is_first | is_long, start, direction)
    reach = torch.where(is_long, length.clamp(min=1.0), torch.where(is_first, most, reach))
    basis = Basis(**coordinates)
    change = basis.operator(oracle.difference(basis.given(z + reach * direction), basis.given(z), row))

    # A hinge has no curvature close by. The cap keeps an exponential from counting as a wall.
    far = _norm(change).minimum(_norm(h)) / reach
    near = torch.where(is_long, near, _norm(change) / reach)
    cosine = torch.where(is_long, cosine, (_unit(change) * direction).sum().abs())

    # Power iteration on finite differences. The signs turn the Jacobian into the symmetric Hessian, and the
    # reach shrinks until h changes by little, which finds the scale of unscaled features.
    direction = _unit(torch.where(move == 1, part, 1.0) * signs * change)
    wanted = (1e-2 + precision) * _norm(h) / near.clamp(min=torch.finfo(z.dtype).tiny)
    return direction, torch.stack([wanted.maximum(least).minimum(most), near, cosine, far])


def _norm(x: Tensor) -> Tensor:
    largest = x.abs().amax().clamp(min=torch.finfo(x.dtype).tiny)  # Squares leave float32's range early.
    return largest * torch.linalg.vector_norm(x / largest)


def _unit(x: Tensor) -> Tensor:
    return x / _norm(x).clamp(min=torch.finfo(x.dtype).tiny)
