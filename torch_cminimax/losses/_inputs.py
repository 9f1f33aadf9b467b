"""Checks of what the modules are called with. Shapes are checked at every call, and values once for each row."""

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


def valid_group(owner: object, group: Tensor, groups: int) -> Requirement:
    return Requirement(
        group,
        group.long().clamp(0, groups - 1) == group,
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
