"""The operator's linear model at a point, made monotone, and where that model's saddle point lies."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_cminimax._constraints import Box
from torch_cminimax._engine.jacobian import jacobian_of
from torch_cminimax._engine.space import Space
from torch_cminimax.optim._newton.search import search

_FEWEST_ROUNDINGS = 16
_DAMPING = 1e-4
"""A variable with no curvature of its own gets this share of what it has through the other player."""
_RIGID = 1e3
"""How many times as much curvature as the loss a penalty needs, to stand for a constraint."""
_MOST_STEPS = 100
_CLOSE = 1e-3


class LocalModel:
    """It has the Jacobian's curvature where that is positive, and the mirror image where it is negative.

    Lengths are measured by that curvature, so no decision depends on the variables' units or correlations.

    Attributes:
        matrix: The Jacobian as it is used.
        metric: The min player's curvature, and the max player's once the other has answered.
    """

    def __init__(self, space: Space, jacobian: Tensor, force: Tensor | None) -> None:
        self._space = space
        self.force = torch.zeros_like(jacobian[0]) if force is None else force
        self._rounding = torch.finfo(space.dtype).eps * max(space.size, _FEWEST_ROUNDINGS)
        if not space.is_game:
            self.matrix = self.metric = self._positive(jacobian, torch.zeros_like(jacobian[0]))
            return
        is_max = space.spread([float(group.maximize) for group in space.groups]) > 0
        x = (~is_max).nonzero()
        y = is_max.nonzero()
        self.matrix = jacobian.clone()
        coupling = jacobian[x, y.T]
        lacking = torch.where(jacobian[x, x][:, 0] == 0, coupling.norm(dim=1), 0.0)
        self.matrix[x, x.T] = own = self._positive(jacobian[x, x.T], lacking)
        answered = coupling.T @ _solve(own, coupling)
        self.matrix[y, y.T] = self._positive(jacobian[y, y.T], _DAMPING * answered.diagonal())
        self.metric = torch.zeros_like(jacobian)
        self.metric[x, x.T] = own
        self.metric[y, y.T] = self.matrix[y, y.T] + answered

    def length(self, step: Tensor) -> float:
        """Its square is in the units of the loss."""
        step = step.to(self.metric.dtype)
        return abs(float(step @ self.metric @ step)) ** 0.5

    def step(self, z: Tensor, operator: Tensor) -> Tensor:
        """From ``z``, where the mean operator is as given, to the model's saddle point."""
        if self._space.is_free:
            return -_solve(self.matrix, operator[:, None])[:, 0]
        return self._constrained_step(z.to(operator.dtype), operator)

    def inverse(self, z: Tensor) -> Tensor:
        """How the saddle point ``z`` gives way to a change of the operator, while the same constraints bind."""
        matrix = self.matrix
        if not self._space.is_free:
            matrix = self._penalized(z, _RIGID * self._by_group(torch.median, 1.0))
        return _solve(matrix, torch.ones_like(self.force).diag())

    def _positive(self, block: Tensor, damping: Tensor) -> Tensor:
        """Curvature within rounding of zero is raised to that level, in each variable's own unit."""
        block = (block + block.T) / 2 + damping.diag()
        units = _units(block)
        scaled = block / units / units[:, None]
        scaled.diagonal().add_(self._rounding)
        if torch.linalg.cholesky_ex(scaled).info:
            values, vectors = torch.linalg.eigh(scaled)
            scaled = vectors * (values.abs() + self._rounding) @ vectors.T
        return scaled * units * units[:, None]

    def _constrained_step(self, z: Tensor, operator: Tensor) -> Tensor:
        """The method of multipliers: the constraints' ``force`` is found by Newton steps on a stiff penalty."""
        stiffness = self._by_group(torch.min, _RIGID)  # A stiff start would have to creep round a curved set.

        def force_at(point: Tensor) -> Tensor:
            pushed = point + self.force / stiffness
            return stiffness * (pushed - self._project(pushed))

        def residual_at(point: Tensor) -> Tensor:
            return operator + self.matrix @ (point - z) + force_at(point)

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
        slopes = self._slopes(point + self.force / stiffness)
        return self.matrix + (
            stiffness.diag() - stiffness[:, None] * slopes
        )  # In this order, zero stays zero.

    def _by_group(self, choose: Callable[[Tensor], Tensor], in_a_box: float) -> Tensor:
        """One curvature for each group. Only a box keeps its projection when its variables are scaled one by one."""
        parts = []
        for group in self._space.groups:
            own = self.metric.diagonal()[group.span]
            parts.append(in_a_box * own if type(group.constraint) is Box else choose(own).expand_as(own))
        return torch.cat(parts)

    def _project(self, u: Tensor) -> Tensor:
        """A user's constraint may hold tensors of the model's dtype."""
        space = self._space
        return space.project(u if space.has_only_built_in_constraints else u.to(space.dtype)).to(u.dtype)

    def _slopes(self, u: Tensor) -> Tensor:
        """The projection's Jacobian."""
        u = u.detach().requires_grad_()
        try:
            return jacobian_of(self._project(u), [u]).detach()
        except RuntimeError as error:
            raise ValueError(
                "ContinualNewton differentiates each constraint's project(), and torch cannot do that for "
                f"{', '.join(type(g.constraint).__name__ for g in self._space.groups if g.constraint)}. Use AutoSaddle."
            ) from error


def _units(matrix: Tensor) -> Tensor:
    diagonal = matrix.diagonal().abs()
    return torch.where(diagonal > 1e-280, diagonal, 1.0).sqrt()


def _solve(matrix: Tensor, columns: Tensor) -> Tensor:
    """The lines are scaled first, so that their units do not choose the pivots."""
    units = _units(matrix)[:, None]
    return torch.linalg.solve_ex(matrix / units, columns / units).result
