"""What an inner step is, and the kinds of input it can be given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_cminimax._engine.space import Space


class Oracle(Protocol):
    """An inner step's only view of the problem. Each row evaluated at a point is one IFO call."""

    def __call__(self, z: Tensor, rows: Tensor) -> Tensor:
        """The mean operator h of ``rows`` at ``z``."""

    def difference(self, z: Tensor, w: Tensor, rows: Tensor) -> Tensor:
        """h(z) − h(w) on ``rows``. A random loss makes the same draws at both points."""

    def weighted(self, z: Tensor, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of weight·h over ``rows``, given as ``RowWeights``, and the size of each row's own part."""

    def project(self, z: Tensor) -> Tensor:
        """Every group projected onto its constraint."""


Tensors = Tensor | tuple[Tensor, ...]
Step = Callable[..., Any]
"""``step(oracle, state, **inputs) -> state``: a pure function in torch operations."""


@dataclass(unsafe_hash=True)  # Not frozen, which would make a stream's draws slow to build.
class PerStep:
    """An input that changes with the inner step: step t gets ``values[t]``.

    ``values`` may instead be a function of ``(start, stop)`` that makes the values of those steps, so
    that a long loop never holds them all.
    """

    values: Tensor | Callable[[int, int], Tensor]

    def block(self, start: int, stop: int) -> Tensor:
        return self.values[start:stop] if isinstance(self.values, Tensor) else self.values(start, stop)


class Scheduled(PerStep):
    """Values that are the same whenever, and however often, they are asked for."""


class Drawn(PerStep):
    """Row numbers, shaped (steps, batch size), for the oracle to evaluate."""


class RowWeights(PerStep):
    """A weight above zero for each drawn row, shaped like the draws."""


@dataclass(frozen=True)
class PerGroup:
    """One number for each parameter group. The step gets them spread into a vector like z."""

    values: Sequence[float] | Tensor | PerStep


@dataclass(frozen=True)
class InPlace:
    """A tensor too large to copy, whose rows the step replaces in place: ``table[slots] = values``.

    Use ``Stage.on_failure`` to put them back.
    """

    tensor: Tensor


@dataclass(slots=True)
class Argument:
    """An input as the engines get it, for one block of steps.

    ``kind`` is "tensor", "rows", "weights", "groups", "table", "number" (a float, read at run time) or
    "static" (anything else, which a compiled step is specialized to).
    """

    kind: str
    value: Any
    per_step: bool = False


def as_argument(value: Any, start: int, stop: int, space: Space) -> Argument:
    """An input, for the steps from ``start`` up to ``stop``."""
    match value:
        case float():
            return Argument("number", value)
        case Tensor():
            return Argument("tensor", space.placed(value))
        case Drawn():
            return Argument("rows", value.block(start, stop), per_step=True)
        case RowWeights():
            return Argument("weights", space.placed(value.block(start, stop)), per_step=True)
        case PerStep():
            return Argument("tensor", space.placed(value.block(start, stop)), per_step=True)
        case PerGroup(PerStep() as values):
            return Argument("groups", space.placed(values.block(start, stop)), per_step=True)
        case PerGroup(values):
            return Argument("groups", values)
        case InPlace(tensor):
            return Argument("table", tensor)
    return Argument("static", value)


def with_rows_on(device: torch.device, arguments: dict[str, Argument]) -> dict[str, Argument]:
    """Row numbers are drawn on the host, and go to the rows' device once for a block of steps."""
    return {
        name: Argument("rows", a.value.to(device, non_blocking=True), a.per_step) if a.kind == "rows" else a
        for name, a in arguments.items()
    }
