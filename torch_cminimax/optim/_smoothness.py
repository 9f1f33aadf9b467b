"""Estimates of the rows' smoothness L, the Lipschitz constant of their operators.

Drawn rows stand for all, and are drawn again whenever the rows or the stages have doubled. A new row that is
far larger than the others is probed at once. So the cost grows as the logarithm of the stream.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Oracle, PerGroup
from torch_cminimax.optim import _large_rows
from torch_cminimax.optim._stage import Stage

_FEWEST_ROWS, _MOST_ROWS = 8, 1024
_CALLS_PER_PROBE = 9
_WORK_PER_ROW = 500
"""One row is probed for every so many calls of the method's own."""
_NEVER = (0, 0, 0)
"""The rows, the stage and the calls at the last probe, before there was one."""

Sums = list[list[float]]
"""For each probed part of z, weighted sums over some rows of L, of L² and of L times its alignment."""


class Curvature(NamedTuple):
    """The mean and the root mean square of L over all rows, and how the operators point."""

    mean: float
    rms: float
    alignment: float
    """The cosine between a move and the operator's change: 1 in a bowl, and 0 where the players circle."""

    @property
    def safe(self) -> float:
        """E L² / E L. Steps on single uniform draws are stable in mean square below the size 2 / safe."""
        return self.rms * (self.rms / self.mean)

    def stable_step(self, steps: float) -> float:
        """A large size for variance-reduced steps, of which so many share a snapshot.

        Circling makes each step grow the error by lr²L², which must stay small over all of them.
        """
        return min(0.5, 0.25 * self.alignment + 0.5 / math.sqrt(steps)) / self.safe

    def quiet_step(self, steps: float, batch_size: int) -> float:
        """A size that weighs the progress of so many steps against the noise in the last, as in SGD."""
        return min(0.5 * math.sqrt(min(1.0, batch_size / steps)) / self.rms, 1 / self.safe)


def curvature(stage: Stage, z: Tensor, draws: int) -> Curvature:
    """The estimates for a stage whose steps draw so many rows.

    A rare class can hold nearly all the curvature. The more rows a method reads, the surer it is to meet that
    class, and the more probes it can afford.
    """
    *_, calls_then = stage.memory.get("probed_at", _NEVER)
    work = max(stage.counts["ifo"] - calls_then, len(stage.new) + 4 * draws)
    wanted = min(max(_FEWEST_ROWS, work // _WORK_PER_ROW), _MOST_ROWS)
    (found,) = _track(stage, z, [[1.0] * len(stage.space.groups)], wanted, math.inf)
    return found if found.mean else Curvature(1.0, 1.0, 1.0)  # A linear loss is stable at any step size.


def smoothness_by_player(stage: Stage, z: Tensor, most_calls: int) -> list[float]:
    """For each group, the mean L against moves of its player alone. Empty if that needs more calls."""
    sides = [group.maximize for group in stage.space.groups]
    players = sorted(set(sides))
    parts = [[float(side == player) for side in sides] for player in players]
    found = _track(stage, z, parts, _FEWEST_ROWS, most_calls)
    largest = max((part.mean for part in found), default=0.0) or 1.0
    return [found[players.index(side)].mean or largest for side in sides] if found else []


def _track(
    stage: Stage, z: Tensor, parts: list[list[float]], wanted: int, most_calls: float
) -> list[Curvature]:
    memory, rows = stage.memory, len(stage.rows)
    # A loss can be flat here and steep a step away, as a logistic loss is. It is seldom flat at the start.
    points = [z, memory["first_point"]] if "first_point" in memory else [z]
    affordable = most_calls / (_CALLS_PER_PROBE * len(points) * len(parts))
    nothing = [[0.0] * 3] * len(parts)

    if large := _large_rows.screen(stage):
        # The rows of rank 1, 2, 4, ... each stand for those up to the next.
        ranks = [2**k for k in range(len(large).bit_length()) if k + 1 <= affordable]
        weights = {large[rank - 1]: float(min(rank, len(large) + 1 - rank)) for rank in ranks}
        memory["large_sums"] = _add(stage, memory.get("large_sums", nothing), points, parts, weights)
        affordable -= len(weights)

    probed_rows, probed_stage, _ = memory.get("probed_at", _NEVER)
    if rows >= 2 * probed_rows or stage.number >= 2 * probed_stage:
        if affordable < 1:
            return []
        drawn = _large_rows.draw_others(stage, int(min(wanted, max(1, affordable / 2))))
        count = len(drawn)
        fresh = _add(stage, nothing, points, parts, dict.fromkeys(drawn, 1 / count))
        # So few rows can all happen to be flat, so each may halve the estimate at most.
        least = 0.5**count
        memory["usual_means"] = [
            new if new[0] >= least * old[0] else [least * old[0], least**2 * old[1], least * old[2]]
            for new, old in zip(fresh, memory.get("usual_means", nothing), strict=True)
        ]
        memory.update(probed_at=(rows, stage.number, stage.counts["ifo"]), first_point=points[-1])

    found = []
    for usual, extra in zip(memory["usual_means"], memory.get("large_sums", nothing), strict=True):
        mean, square, aligned = (a + b / rows for a, b in zip(usual, extra, strict=True))
        found.append(Curvature(mean, math.sqrt(square), aligned / (mean or 1.0)))
    return found


def _add(
    stage: Stage, sums: Sums, points: list[Tensor], parts: list[list[float]], weights: dict[int, float]
) -> Sums:
    """``sums`` with the weighted rows added, each at the point where it is steepest."""
    sums = list(sums)
    for row, weight in weights.items():
        for k, part in enumerate(parts):
            slope, cosine = max(_probe(stage, z, part, row) for z in points)
            sums[k] = [a + weight * slope * b for a, b in zip(sums[k], (1, slope, cosine), strict=True)]
    return sums


def _probe(stage: Stage, z: Tensor, part: list[float], row: int) -> tuple[float, float]:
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
