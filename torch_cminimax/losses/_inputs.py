"""Checks of what the modules are called with. Shapes are checked at every call, and values once for each row."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.surveyed import Requirement
from torch_cminimax._engine.tracing.recording import determined_by


def by_row(owner: object, **given: Tensor) -> list[Tensor]:
    """Each of ``given`` as a vector with one value a row."""
    return determined_by(list(given.values()), lambda: _as_vectors(type(owner).__name__, given))


def _as_vectors(name: str, given: dict[str, Tensor]) -> list[Tensor]:
    shapes = {what: tuple(x.shape) if isinstance(x, Tensor) else () for what, x in given.items()}
    for what, shape in shapes.items():
        if not shape or shape[1:] not in ((), (1,)):
            raise ValueError(
                f"{name} takes {what} as a tensor with one value a row, and got shape {shape}. Compute losses with "
                "reduction='none'. For two classes' logits, the score is logits[:, 1] - logits[:, 0]."
            )
    if len({shape[0] for shape in shapes.values()}) > 1:
        raise ValueError(f"{name} needs one value a row in each argument, and got the shapes {shapes}.")
    return [x[:, 0] if shapes[what][1:] else x for what, x in given.items()]


def by_row_and_bound(owner: object, bounds: int, values: Tensor, where: Tensor | None) -> list[Tensor]:
    """The values and the mask, each shaped (rows, bounds)."""
    for what, x in {"values": values, "where": values if where is None else where}.items():
        shape = tuple(x.shape) if isinstance(x, Tensor) else ()
        if not shape or shape[1:] not in ((), (1,), (bounds,)) or shape[0] != values.shape[0]:
            raise ValueError(
                f"{type(owner).__name__} takes {what} as a tensor with one value a row, or one for each of its "
                f"{bounds} bounds, and got shape {shape}. Compute losses with reduction='none', keep all rows, and "
                "choose among them with where=. For k columns, build it with a list of k bounds."
            )
    if not values.is_floating_point():
        raise TypeError(f"No gradient reaches values of {values.dtype}. To bound a rate, give probabilities.")
    where = torch.ones_like(values) if where is None else where
    return [(x if x.ndim == 2 else x[:, None]).expand(-1, bounds) for x in (values, where)]


def checked_bounds(bound: Any, sign: int, shape: torch.Size | None = None) -> Tensor:
    """A number or a vector, of that shape if one is given. An infinite bound must be the one that every mean meets."""
    try:
        bounds = torch.as_tensor(bound, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError) as error:
        raise TypeError(f"bound must be a number or a list of numbers, got {bound!r}.") from error
    if bounds.ndim > 1 or not bounds.numel() or not (sign * bounds > -math.inf).all():
        raise ValueError(f"bound must be finite or {sign * math.inf}, or a flat list of such, got {bound!r}.")
    if shape is not None and bounds.ndim and bounds.shape != shape:
        raise ValueError(
            f"bound has the shape {tuple(shape)}, and cannot become {bound!r}. Build the module with all its "
            f"bounds, and give {sign * math.inf} for those that come later."
        )
    return bounds if shape is None else bounds.expand(shape)


def valid_group(owner: object, group: Tensor, groups: int, least: int = 0) -> Requirement:
    return Requirement(
        group,
        group.long().clamp(least, groups - 1) == group,
        f"{type(owner).__name__} has {groups} groups, numbered 0 to {groups - 1}, and a row is in group {{:g}}. "
        "Number the groups from 0, or raise groups=.",
    )


def valid_label(owner: object, label: Tensor) -> Requirement:
    return Requirement(
        label,
        label.sign() == label,
        f"{type(owner).__name__} takes labels that are 0 and 1, or -1 and 1, and a row has {{:g}}. "
        "Give label == the positive class.",
    )


def valid_weight(weight: Tensor) -> Requirement:
    return Requirement(weight, weight >= 0, "Weights cannot be negative, and a row has the weight {:g}.")


def sums_by_cell(cell: Tensor, cells: int, *values: Tensor) -> Tensor:
    """For each cell, its number of rows and the sum of each of ``values``."""
    cell = cell.cpu()
    columns = torch.stack([torch.ones_like(cell, dtype=torch.float64), *(x.cpu().double() for x in values)])
    return columns.new_zeros(len(columns), cells).index_add(1, cell, columns)


def weighted_sums_by_cell(cell: Tensor, cells: int, weight: Tensor | None, *values: Tensor) -> Tensor:
    """For each cell, its number of rows that weigh anything, their weight, and each weighted sum of ``values``."""
    if weight is None:
        sums = sums_by_cell(cell, cells, *values)
        return torch.cat([sums[:1], sums])
    return sums_by_cell(cell, cells, weight > 0, weight, *(weight * x for x in values))[1:]


def sums_of(*values: Tensor) -> Tensor:
    """The number of rows, and the sum of each of ``values``."""
    return sums_by_cell(torch.zeros(len(values[0]), dtype=torch.int64, device="cpu"), 1, *values)[:, 0]
