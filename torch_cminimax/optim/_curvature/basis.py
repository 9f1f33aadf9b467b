"""Coordinates in which a linear model's columns are centred and of like size. The loss stays what it is."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax._history import in_blocks
from torch_cminimax.optim._core import Stage

LINEAR = "linear_model"
"""An option of a first group of weights and intercepts: the penalty, and whether a row's loss levels off."""
_WORTHWHILE = {"dense": 3.0, "sparse": 8.0}  # The slowdowns from which dearer steps pay.
_FAR = 3.0, 8.0  # The fewest and the most deviations from which a cell is far.
_BLOCK_BYTES = 4 << 20


class Basis(NamedTuple):
    """Each weight's unit and each column's centre. Without them, the coordinates are the given ones."""

    unit: Any = None
    centre: Any = None

    @classmethod
    def of(cls, columns: Any, outputs: int) -> "Basis":
        centre, usual, far = columns.unbind()
        return cls((usual + far.abs()).rsqrt().expand(outputs, -1), centre)

    def near(self, columns: Any, w: Tensor, drift: Tensor) -> "Basis":
        """Under a loss that levels off, a far cell is a wall where two classes' weights meet, and flat elsewhere.

        So its column's steps shrink with the gap, enough that the ``drift`` until the next refresh stays within it.
        """
        _, usual, far = columns.unbind()
        weight = self._parts(w)[0] * far.sign()
        gap = weight.abs()
        if len(weight) > 1:
            gap = weight.amax(0) - weight
            gap = gap.maximum(gap.where(gap > 0, gap.amax(0)).amin(0))  # The highest is near the second.
        push = self._parts(self.operator(drift))[0].abs() / self.unit
        return self._replace(unit=(usual + far.abs().minimum((usual.sqrt() + push) / gap)).rsqrt())

    def own(self, z: Tensor) -> Tensor:
        if self.unit is None:
            return z
        weight, intercept, others = self._parts(z)
        return torch.cat([(weight / self.unit).flatten(), intercept + weight @ self.centre, others])

    def given(self, own: Tensor) -> Tensor:
        if self.unit is None:
            return own
        weight, intercept, others = self._parts(own)
        weight = weight * self.unit
        return torch.cat([weight.flatten(), intercept - weight @ self.centre, others])

    def operator(self, h: Tensor) -> Tensor:
        if self.unit is None:
            return h
        weight, intercept, others = self._parts(h)
        return torch.cat([((weight - intercept.outer(self.centre)) * self.unit).flatten(), intercept, others])

    def _parts(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size = self.unit.numel()
        end = size + len(self.unit)
        return z[:size].view(self.unit.shape), z[size:end], z[end:]


def describe_columns(stage: Stage) -> Tensor | None:
    """Each column's centre, its usual cells' squared size, and what far cells add. None if the columns are alike."""
    penalty, levels_off = stage.space.groups[0].options[LINEAR]
    # A column below this size is held by the penalty, whose curvature must not be scaled up with it.
    floor = 4 * (1 / len(stage.rows) if penalty == "auto" else penalty)
    zeros = torch.zeros(stage.space.params[0].shape[1], dtype=torch.float64, device="cpu")
    density, mean, square, variance = _moments(stage, zeros, zeros + torch.inf)
    entries = variance / density + floor  # Zeros do not count, so a rare word is as large as a common one.
    inverses = density / entries.maximum((square / density).clamp(max=1.0))  # A common category is not small.
    # The mean of the entries' squares times that of their inverses, with the intercept's.
    slowdown = (square.sum() + 1) * (inverses.nansum() + 1) / (density.sum() + 1) ** 2
    if slowdown < _WORTHWHILE["sparse" if stage.objective.takes_sparse else "dense"]:
        return None
    # Among few entries none can be many deviations off, so one that holds a quarter of the variance is far too.
    deviations = (len(stage.rows) * density / 4).sqrt().clamp(*_FAR)
    _, centre, _, trimmed = _moments(stage, mean, deviations * entries.sqrt())
    usual = trimmed.minimum(variance) if levels_off else variance
    far = (variance - usual).copysign(mean - centre)
    return stage.space.placed(torch.stack([centre, usual.where(usual > 0, 1.0) + floor, far]))


def cells_of(rows: Tensor) -> tuple[Tensor, Any]:
    """The stored cells, and an index that gives each its column's value."""
    return (rows.values(), rows.col_indices()) if rows.is_sparse_csr else (rows, slice(None))


def _moments(stage: Stage, mean: Tensor, reach: Tensor) -> tuple[Tensor, ...]:
    """Of the cells within ``reach`` of ``mean``: the non-zero share, the mean, the mean square and the variance."""
    sums = mean.new_zeros(4, len(mean))
    for block in in_blocks(stage.rows, stage.history.schema.rows_in(_BLOCK_BYTES, True)):
        cells, column = cells_of(stage.history.take(block)[0].cpu())
        is_far = (cells - mean[column]).abs() > reach[column]
        cells = cells.double().masked_fill(is_far, 0.0)
        for total, terms in zip(sums, (is_far, cells != 0, cells, cells * cells), strict=True):
            total += terms.sum(0) if terms.ndim == 2 else column.bincount(terms.double(), len(mean))
    density, mean, square = sums[1:] / (len(stage.rows) - sums[0])
    least = max(1e-12, torch.finfo(stage.space.dtype).eps) * square  # Longer steps would chase rounding.
    return density, mean, square, (square - mean * mean).maximum(least)
