"""Rows whose numbers are far larger than the others'. Finding them costs no gradient calls."""

import math

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Drawn, PerStep
from torch_cminimax.optim._stage import Stage

_LARGE = 4.0
_MOST_KEPT = 32


def screen(stage: Stage) -> list[int]:
    """The large rows among those not screened yet, the largest first.

    A row's size is the sum of the squares of its floats, to which a linear model's curvature is
    proportional. A large row has several times the mean size.
    """
    memory, rows = stage.memory, len(stage.rows)
    screened, total = memory.get("screened_rows", 0), memory.get("total_size", 0.0)
    if screened == rows:
        return []
    sizes = [size for fields in stage._read(range(screened, rows)) for size in _sizes(fields)]
    added = sum(sizes)
    limit = _LARGE * (total / screened if screened else added / rows)
    large = sorted(((size, row) for row, size in enumerate(sizes, screened) if size > limit), reverse=True)
    memory.update(screened_rows=rows, total_size=total + added)
    if large:
        memory["largest_rows"] = sorted([*memory.get("largest_rows", ()), *large], reverse=True)[:_MOST_KEPT]
    return [row for _, row in large]


def draw_others(stage: Stage, count: int) -> list[int]:
    """Up to ``count`` different rows, without the largest, one of which would speak for too many."""
    largest = {row for _, row in stage.memory.get("largest_rows", ())}
    shuffled = torch.randperm(len(stage.rows), generator=stage.generator, device="cpu")
    return [row for row in shuffled[: count + len(largest)].tolist() if row not in largest][:count]


def draw_by_size(stage: Stage, steps: int, batch_size: int, steep: dict[int, float]) -> tuple[Drawn, PerStep]:
    """Rows for every step, and the weight that makes each step's mean unbiased.

    The few rows that would dominate the variance are drawn in proportion to their size, in up to half of
    the steps. All others are drawn uniformly. A row in ``steep`` counts as at least so many times the usual size.
    """
    rows, total = len(stage.rows), stage.memory.get("total_size", 0.0)
    largest = stage.memory.get("largest_rows", ())
    usual = (total - sum(size for size, _ in largest)) / (rows - len(largest))
    sizes = {row: size for size, row in largest}
    for row, times in steep.items():
        added = max(0.0, times * usual - sizes.get(row, 0.0))
        sizes[row], total = sizes.get(row, 0.0) + added, total + added
    heavy = sorted((row, size) for row, size in sizes.items() if size > usual * math.sqrt(rows))
    drawn = torch.randint(rows - len(heavy), (steps, batch_size), generator=stage.generator, device="cpu")
    if not heavy:
        return Drawn(drawn), PerStep(torch.ones(steps, dtype=stage.space.dtype, device="cpu"))

    # A step reads one of the heavy rows or, as the last choice, the others.
    scale = max(total, 2 * sum(size for _, size in heavy))
    chances = [size / scale for _, size in heavy]
    chances.append(1 - sum(chances))
    shares = [1 / rows] * len(heavy) + [1 - len(heavy) / rows]
    chance, share = torch.tensor([chances, shares], dtype=torch.float64, device="cpu")
    choice = torch.multinomial(chance, steps, replacement=True, generator=stage.generator)
    numbers, others_before = drawn.new_tensor([[row, row - k] for k, (row, _) in enumerate(heavy)]).T
    others = drawn + torch.searchsorted(others_before.contiguous(), drawn, right=True)
    chosen = numbers[choice.clamp(max=len(heavy) - 1)]
    drawn = torch.where(choice[:, None] < len(heavy), chosen[:, None], others)
    return Drawn(drawn), PerStep((share / chance)[choice])


def _sizes(fields: list[Tensor]) -> list[float]:
    rows = len(fields[0])
    lengths = [
        torch.linalg.vector_norm(field.reshape(rows, -1).cpu(), dim=1, dtype=torch.float64).tolist()
        for field in fields
        if field.is_floating_point() and field.numel()
    ]
    return [sum(x * x for x in row) for row in zip(*lengths, strict=True)] if lengths else [0.0] * rows
