"""What an inner step is, and the kinds of input it can be given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor


class Oracle(Protocol):
    """An inner step's only view of the problem. Each row evaluated at a point is one IFO call."""

    def __call__(self, z: Tensor, rows: Tensor) -> Tensor:
        """The mean operator h of ``rows`` at ``z``."""

    def difference(self, z: Tensor, w: Tensor, rows: Tensor) -> Tensor:
        """h(z) − h(w) on ``rows``. A random loss makes the same draws at both points."""

    def project(self, z: Tensor) -> Tensor:
        """Every group projected onto its constraint."""


State = Tensor | tuple[Tensor, ...]
Step = Callable[..., Any]
"""``step(oracle, state, **inputs) -> state``: a pure function in torch operations."""


@dataclass(frozen=True)
class PerStep:
    """An input that changes with the inner step: step t gets ``values[t]``.

    ``values`` may instead be a function of ``(start, stop)`` that makes the values of those steps, so
    that a long loop never holds them all.
    """

    values: Tensor | Callable[[int, int], Tensor]

    def block(self, start: int, stop: int) -> Tensor:
        return self.values[start:stop] if isinstance(self.values, Tensor) else self.values(start, stop)


class Drawn(PerStep):
    """Row numbers, shaped (steps, batch size), for the oracle to evaluate."""


@dataclass(frozen=True)
class PerGroup:
    """One number for each parameter group. The step gets them spread into a vector like z."""

    values: Sequence[float] | PerStep


@dataclass(frozen=True)
class InPlace:
    """A tensor too large to copy, whose rows the step replaces in place: ``table[slots] = values``.

    Use ``Stage.on_failure`` to put them back.
    """

    tensor: Tensor


@dataclass(slots=True)
class Argument:
    """An input as the engines get it, for one block of steps.

    ``kind`` is "tensor", "rows", "groups", "table", "number" (a float, read at run time) or
    "static" (anything else, which a compiled step is specialized to).
    """

    kind: str
    value: Any
    per_step: bool = False
