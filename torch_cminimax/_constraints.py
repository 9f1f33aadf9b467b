"""Convex sets that a parameter group can be held to."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._primitives import simplex_shift, singular_factors, top_left_vector

_SLACK = 1e-5
"""By what share of its size a set may be missed through rounding."""


class Constraint:
    """A closed convex set. Subclass it, and define what your method needs: most need only ``project``.

    Every method gets a group's parameters taken together: a lone parameter in its own shape, and
    several as one vector. Written in torch operations, ``project`` runs on every engine. The
    projection-free methods need ``linear_minimizer`` and ``diameter`` instead, and use ``contains``.
    """

    def project(self, x: Tensor) -> Tensor:
        """The point of the set nearest to ``x``."""
        raise self._lacks("project(x)")

    def linear_minimizer(self, g: Tensor) -> Tensor:
        """A point of the set whose inner product with ``g`` is least."""
        raise self._lacks("linear_minimizer(g)")

    def diameter(self, like: Tensor) -> float:
        """The largest distance between two points of the set that are shaped as ``like``."""
        raise self._lacks("diameter(like)")

    def contains(self, x: Tensor) -> bool:
        """Whether ``x`` is known to lie in the set, up to rounding. A set that cannot tell says no."""
        return False

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no {method}, which is needed here. Define it.")


@dataclass(frozen=True)
class _Ball(Constraint):
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", _checks.positive("radius", self.radius))

    def diameter(self, like: Tensor) -> float:
        return 2 * self.radius

    def _reaches(self, norm: Tensor) -> bool:
        return bool(norm <= self.radius * (1 + _SLACK))

    def _shrink(self, x: Tensor) -> Tensor:
        # Squares overflow float32 from 1e19 on. Adding 0 * norm turns that into NaN, and not into the origin.
        norm = torch.linalg.vector_norm(x)
        return x * (self.radius / norm.clamp(min=self.radius) + 0 * norm)

    def _stretch(self, x: Tensor) -> Tensor:
        """``x`` scaled onto the sphere. Zero stays zero."""
        x = x / x.abs().max().clamp(min=torch.finfo(x.dtype).tiny)
        return x * (self.radius / torch.linalg.vector_norm(x).clamp(min=torch.finfo(x.dtype).eps))


class L2Ball(_Ball):
    """All x with ‖x‖₂ ≤ ``radius``."""

    def project(self, x: Tensor) -> Tensor:
        return self._shrink(x)

    def linear_minimizer(self, g: Tensor) -> Tensor:
        return self._stretch(-g)

    def contains(self, x: Tensor) -> bool:
        return self._reaches(_length(x))


class NonNegativeBall(_Ball):
    """All x ≥ 0 with ‖x‖₂ ≤ ``radius``."""

    def project(self, x: Tensor) -> Tensor:
        return self._shrink(x.clamp(min=0))

    def linear_minimizer(self, g: Tensor) -> Tensor:
        return self._stretch((-g).clamp(min=0))

    def diameter(self, like: Tensor) -> float:
        return self.radius * math.sqrt(min(like.numel(), 2))

    def contains(self, x: Tensor) -> bool:
        return bool(x.min() >= 0) and self._reaches(_length(x))


class L1Ball(_Ball):
    """All x with ‖x‖₁ ≤ ``radius``."""

    def project(self, x: Tensor) -> Tensor:
        return x.sign() * _cap_sum(x.abs(), self.radius)

    def linear_minimizer(self, g: Tensor) -> Tensor:
        return -self.radius * g.sign() * _unit_at_least(-g.abs())

    def contains(self, x: Tensor) -> bool:
        return self._reaches(x.abs().sum())


class NuclearBall(_Ball):
    """All matrices whose singular values sum to at most ``radius``. The group holds one matrix."""

    def project(self, x: Tensor) -> Tensor:
        if self._is_tall(x):
            return self.project(x.T).T
        left, rows = singular_factors(x)
        values = torch.linalg.vector_norm(rows, dim=1)
        kept = _cap_sum(values, self.radius) / values.clamp(min=torch.finfo(x.dtype).tiny)
        return (left * kept) @ rows

    def linear_minimizer(self, g: Tensor) -> Tensor:
        tall = self._is_tall(g)
        wide = g.T if tall else g
        left = top_left_vector(wide)
        right = self._stretch(-left @ wide)
        return torch.outer(right, left) if tall else torch.outer(left, right)

    def contains(self, x: Tensor) -> bool:
        wide = x.T if self._is_tall(x) else x
        # An upper bound, which spares most starts the SVD.
        if self._reaches(_length(x) * math.sqrt(len(wide))):
            return True
        return self._reaches(singular_factors(wide)[1].square().sum(dim=1).sqrt().sum())

    @staticmethod
    def _is_tall(x: Tensor) -> bool:
        if x.ndim != 2:
            raise ValueError(
                f"NuclearBall needs one matrix, got shape {tuple(x.shape)}. "
                "Put the matrix in a parameter group of its own."
            )
        return x.shape[0] > x.shape[1]


@dataclass(frozen=True)
class Simplex(Constraint):
    """All x ≥ 0 whose entries sum to ``total``."""

    total: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", _checks.positive("total", self.total))

    def project(self, x: Tensor) -> Tensor:
        x = x - x.max()  # The projection is the same, and far-away points keep their digits.
        return (x - _shift(x, self.total)).clamp(min=0)

    def linear_minimizer(self, g: Tensor) -> Tensor:
        return self.total * _unit_at_least(g)

    def diameter(self, like: Tensor) -> float:
        return self.total * math.sqrt(2) if like.numel() > 1 else 0.0

    def contains(self, x: Tensor) -> bool:
        return bool(x.min() >= 0) and abs(float(x.sum()) - self.total) <= _SLACK * self.total


@dataclass(frozen=True, eq=False)
class Box(Constraint):
    """All x with ``low`` ≤ x ≤ ``high``. A bound is a number, which may be infinite, or a tensor."""

    low: float | Tensor
    high: float | Tensor

    def __post_init__(self) -> None:
        try:
            bounds = {name: _on_host(getattr(self, name)) for name in ("low", "high")}
            ordered = bool(torch.all(bounds["low"] <= bounds["high"]))
        except (TypeError, ValueError, RuntimeError):
            ordered = False
        if not ordered:
            raise ValueError(
                f"Box needs numbers or tensors with low <= high, got {self.low} and {self.high}."
            )
        for name, bound in bounds.items():
            object.__setattr__(self, name, bound if bound.ndim else float(bound))

    def project(self, x: Tensor) -> Tensor:
        low, high = (self._like(x, name) for name in ("low", "high"))
        return x.clamp(min=low).clamp(max=high)

    def _like(self, x: Tensor, name: str) -> Any:
        bound = getattr(self, name)
        if not isinstance(bound, Tensor):
            return bound
        if x.is_cpu:
            return bound.to(x)
        if (key := (name, x.device, x.dtype)) not in self._uploads:
            self._uploads[key] = bound.to(x)
        return self._uploads[key]

    @cached_property
    def _uploads(self) -> dict[tuple[str, torch.device, torch.dtype], Tensor]:
        """Copies of the bounds, since an upload at every step would wait for the device."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_uploads"}

    def linear_minimizer(self, g: Tensor) -> Tensor:
        if math.isinf(self.diameter(g)):
            raise ValueError("An unbounded Box has no linear minimizer. Give it finite bounds.")
        return self.project(torch.where(g > 0, -math.inf, math.inf).to(g))

    def diameter(self, like: Tensor) -> float:
        sides = _on_host(self.high - self.low)
        return float(torch.linalg.vector_norm(sides.expand(like.shape)))

    def contains(self, x: Tensor) -> bool:
        return torch.allclose(self.project(x), x, rtol=_SLACK, atol=0)


BUILT_IN = {kind.__name__: kind for kind in (Box, L1Ball, L2Ball, NonNegativeBall, NuclearBall, Simplex)}


def is_built_in(constraint: object) -> bool:
    """Whether it is known to be immutable, and made of its fields alone. A subclass is not."""
    return type(constraint) in BUILT_IN.values()


def _on_host(bound: Any) -> Tensor:
    bound = bound.cpu() if isinstance(bound, Tensor) else bound
    return torch.as_tensor(bound, dtype=torch.float64, device="cpu")


def _length(x: Tensor) -> Tensor:
    return x.square().sum().sqrt()  # On long float32 vectors, vector_norm keeps fewer digits than sum does.


def _shift(x: Tensor, total: float) -> Tensor:
    return simplex_shift(x.reshape(-1), x.new_ones(()) * total)


def _cap_sum(x: Tensor, total: float) -> Tensor:
    """The projection of ``x`` ≥ 0 onto the non-negative points that sum to at most ``total``."""
    top = x.max()
    shift = _shift(x - top, total)
    return torch.where(shift + top <= 0, x, (x - top - shift).clamp(min=0))


def _unit_at_least(x: Tensor) -> Tensor:
    """One at the least entry of ``x``, and zero elsewhere."""
    return (torch.arange(x.numel(), device=x.device) == x.argmin()).to(x.dtype).view(x.shape)
