"""The operator's linear model at a point, made monotone, and where that model's saddle point lies."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._constraints import Box
from torch_cminimax._engine.jacobian import jacobian_of
from torch_cminimax._engine.space import Space
from torch_cminimax.optim._newton.search import search

_FEWEST_ROUNDINGS = 16
_DAMPING = 1e-4
"""A direction with no curvature of its own gets this share of its variables', or of what the other player gives."""
_RIGID = 1e3
"""How many times as much curvature as the loss a penalty needs, to stand for a constraint."""
_MOST_STEPS = 60
_CLOSE = 1e-3


class LocalModel:
    """It has the Jacobian's curvature where that is positive, and the mirror image where it is negative.

    Lengths are measured by that curvature, so no decision depends on the variables' units or correlations.

    Attributes:
        metric: By which lengths are measured.
        force: With which the constraints held the last step's end. The next step starts from it.
    """

    def __init__(self, space: Space, jacobian: Tensor, force: Tensor | None) -> None:
        self._space = space
        self._rounding = torch.finfo(space.dtype).eps * max(space.size, _FEWEST_ROUNDINGS)
        self.force = torch.zeros_like(jacobian[0]) if force is None else force
        if space.is_game:
            self._matrix, self.metric = self._of_a_game(jacobian)
        else:
            self._matrix = self.metric = self._positive(jacobian, torch.zeros_like(self.force), _DAMPING)

    def length(self, step: Tensor) -> float:
        """Its square is in the units of the loss."""
        step = step.to(self.metric.dtype)
        return abs(float(step @ (self.metric @ step))) ** 0.5

    def step(self, z: Tensor, operator: Tensor) -> Tensor:
        """From ``z``, where the mean operator is as given, to the model's saddle point."""
        if self._space.is_free:
            return -(self._free_inverse @ operator)
        return self._constrained_step(z.to(operator.dtype), operator)

    def inverse(self, z: Tensor) -> Tensor:
        """How the saddle point ``z`` gives way to a change of the operator, while the same constraints bind."""
        if self._space.is_free:
            return self._free_inverse
        return _inverse(self._penalized(z, _RIGID * self._by_group(torch.median, 1.0)))

    @cached_property
    def _free_inverse(self) -> Tensor:
        return _inverse(self._matrix)

    def _of_a_game(self, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """The Jacobian to use, and a metric: the min player's curvature, and the other's once that one has answered."""
        is_max = self._space.spread([float(group.maximize) for group in self._space.groups]) > 0
        x = (~is_max).nonzero()
        y = is_max.nonzero()
        matrix = jacobian.clone()
        metric = torch.zeros_like(jacobian)
        coupling = jacobian[x, y.T]
        lacking = torch.where(jacobian[x, x][:, 0] == 0, coupling.norm(dim=1), 0.0)
        matrix[x, x.T] = metric[x, x.T] = own = self._positive(jacobian[x, x.T], lacking, 1.0)
        answered = coupling.T @ _solve(own, coupling)
        matrix[y, y.T] = own = self._positive(jacobian[y, y.T], _DAMPING * answered.diagonal(), _DAMPING)
        metric[y, y.T] = own + answered
        return matrix, metric

    def _positive(self, block: Tensor, damping: Tensor, where_flat: float) -> Tensor:
        """Along duplicate columns, rounding would be divided by rounding. They get the curvature ``where_flat``."""
        block = (block + block.T) / 2 + damping.diag()
        units = _units(block)
        scales = units.outer(units)
        scaled = block / scales
        is_idle = (scaled.abs().amax(0) < self._rounding).to(
            scaled.dtype
        )  # No row has bent the loss there yet.
        if torch.linalg.cholesky_ex(scaled + (is_idle - self._rounding).diag()).info:
            values, vectors = torch.linalg.eigh(scaled + is_idle.diag())
            values = torch.where(values.abs() > self._rounding, values.abs(), where_flat)
            scaled = vectors * values @ vectors.T * (1 - is_idle).outer(1 - is_idle)
        return (scaled + (self._rounding * is_idle).diag()) * scales

    def _constrained_step(self, z: Tensor, operator: Tensor) -> Tensor:
        """The method of multipliers: the constraints' force is found by Newton steps on an ever stiffer penalty."""
        stiffness = self._by_group(torch.min, _RIGID)  # A stiff start would have to creep round a curved set.

        def force_at(point: Tensor) -> Tensor:
            pushed = point + self.force / stiffness
            return stiffness * (pushed - self._project(pushed))

        def residual_at(point: Tensor) -> Tensor:
            return operator + self._matrix @ (point - z) + force_at(point)

        point = z
        rounding = torch.finfo(self._space.dtype).eps * self.length(z)
        for _ in range(_MOST_STEPS):
            residual = residual_at(point)
            change = -_solve(self._penalized(point, stiffness), residual[:, None])[:, 0]
            whole = point + change
            enough = _CLOSE * self.length(whole - z) + rounding
            if self.length(change) > enough:
                point = point + search(residual_at, point, change, residual)[0] * change
                continue
            point = self._project(whole + self.force / stiffness)
            self.force = force_at(whole)
            if self.length(point - whole) <= enough:
                break
            stiffness = 10 * stiffness
        return self._project(point) - z

    def _penalized(self, point: Tensor, stiffness: Tensor) -> Tensor:
        """The Jacobian with that of the penalty for leaving the sets."""
        pushed = point + self.force / stiffness
        matrix = self._matrix.clone()
        for group in filter(lambda group: group.constraint is not None, self._space.groups):
            slopes = _slopes(group.constraint, self._as_projected(group.part(pushed)))
            matrix[group.span, group.span] += stiffness[group.span, None] * (_identity(slopes) - slopes)
        return matrix

    def _by_group(self, choose: Callable[[Tensor], Tensor], in_a_box: float) -> Tensor:
        """One curvature for each group. Only a box keeps its projection when its variables are scaled one by one."""
        parts = []
        for group in self._space.groups:
            own = self.metric.diagonal()[group.span]
            parts.append(in_a_box * own if type(group.constraint) is Box else choose(own).expand_as(own))
        return torch.cat(parts)

    def _project(self, point: Tensor) -> Tensor:
        return self._space.project(self._as_projected(point)).to(point.dtype)

    def _as_projected(self, point: Tensor) -> Tensor:
        """A user's constraint may hold tensors of the model's dtype."""
        return point if self._space.has_only_built_in_constraints else point.to(self._space.dtype)


def _slopes(constraint: Any, x: Tensor) -> Tensor:
    """The Jacobian of its projection."""
    if type(constraint) is Box:
        return (constraint.project(x) == x).flatten().to(x.dtype).diag()
    x = x.detach().requires_grad_()
    try:
        return jacobian_of(constraint.project(x).flatten(), [x]).detach()
    except RuntimeError as error:
        raise ValueError(
            f"ContinualNewton differentiates a constraint's project(), and torch cannot do that for "
            f"{type(constraint).__name__}. Use AutoSaddle."
        ) from error


def _identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)


def _units(matrix: Tensor) -> Tensor:
    diagonal = matrix.diagonal().abs()
    return torch.where(diagonal > torch.finfo(matrix.dtype).tiny ** 0.9, diagonal, 1.0).sqrt()


def _solve(matrix: Tensor, columns: Tensor) -> Tensor:
    """The lines are scaled first, so that their units do not choose the pivots."""
    units = _units(matrix)[:, None]
    return torch.linalg.solve_ex(matrix / units, columns / units).result


def _inverse(matrix: Tensor) -> Tensor:
    return _solve(matrix, _identity(matrix))
