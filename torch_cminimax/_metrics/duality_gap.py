"""The duality gap, from each player's best response and a certificate of how good that response is."""

import math
import warnings
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.space import Group
from torch_cminimax._metrics.evaluation import full_operator, measuring
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import survey_of

_TOLERANCE = 1e-3
_ROUNDING = 32  # Machine epsilons by which a mean loss may be off.
_REMEMBERED_COSTS = 10


def duality_gap(optimizer: ContinualOptimizer, *, mu: float | None = None, passes: int = 500) -> float:
    """An upper bound on max_y f(x, y) − min_x f(x, y), with f the mean loss of all rows seen.

    The loss must be convex for the min player and concave for the max player. Where it is linear for each,
    as in a matrix game, the result is exact. Otherwise each best response is sought until the bound is
    within 0.1% of the gap, or within the rounding error of the loss. Parameters outside their sets are
    measured at the nearest point inside.

    Args:
        optimizer: Gives the parameters, their sets and the rows.
        mu: A constant of strong convexity and concavity that holds for both players. It is needed only
            when a group has no bounded constraint, and the result is a bound only if it does hold.
        passes: The most passes over the rows for each player. If they run out, a warning says how loose
            the bound may be.

    Raises:
        ValueError: If a set is unbounded and ``mu`` is not given, or if the loss shows itself not to be
            convex-concave. No test can prove that it is.
    """
    mu, passes = _checks.either(None, _checks.positive)("mu", mu), _checks.count("passes", passes)
    with measuring(optimizer) as (objective, z):
        if odd := [type(part).__name__ for part in survey_of(optimizer).parts if not part.keeps_its_value]:
            raise ValueError(
                f"{odd[0]} adds gradients to the loss but no value, so there is no duality gap to compute. "
                "Measure gradient_mapping, and see losses.report for the bound."
            )
        z = objective.space.project(z)
        sides = sorted({group.maximize for group in objective.space.groups})
        gains = [_Side(objective, maximize, mu).best_gain(z, passes) for maximize in sides]
    bound = sum(gain.bound for gain in gains)
    if not all(gain.is_tight for gain in gains) and math.isfinite(bound):
        warnings.warn(
            f"The duality gap lies between {sum(gain.found for gain in gains):.3g} and the {bound:.3g} "
            f"returned, after {passes} passes. Raise passes for a tighter bound.",
            RuntimeWarning,
            stacklevel=2,
        )
    return bound


@dataclass
class _Gain:
    """What a player can gain by moving alone lies between ``found`` and ``bound``."""

    found: float = 0.0
    bound: float = math.inf
    rounding: float = 0.0

    @property
    def is_tight(self) -> bool:
        return self.bound - self.found <= _TOLERANCE * self.found + self.rounding


class _Side:
    """One side's convex problem: to lower its cost, the loss or its negative, against a fixed rival."""

    def __init__(self, objective: Objective, maximize: bool, mu: float | None) -> None:
        self._objective, self._space, self._maximize, self._mu = objective, objective.space, maximize, mu
        self._groups = [group for group in self._space.groups if group.maximize == maximize]
        self._own = self._space.spread([float(group.maximize == maximize) for group in self._space.groups])

    def best_gain(self, z: Tensor, passes: int) -> _Gain:
        """Projected gradient steps of spectral length. Every point tried tightens one bound or both."""
        cost, slope = self._evaluate(z)
        start, recent, gain = cost, deque([cost], _REMEMBERED_COSTS), _Gain()
        length = 1 / max(float(slope.norm()), 1e-30)
        for _ in range(passes):
            if not math.isfinite(cost + slope.sum()):
                return _Gain(math.nan, math.nan)
            response = self._linearized_response(z, slope)
            gain.bound = min(gain.bound, start - cost + self._promise(slope, response - z))
            size = abs(cost) + float(slope.norm() * z.norm())
            gain.rounding = max(gain.rounding, _ROUNDING * torch.finfo(self._space.model_dtype).eps * size)
            self._require_convex(gain)
            if gain.is_tight:
                break
            trial = self._space.project(z - length * slope)
            trial_cost, trial_slope = self._evaluate(trial)
            if not trial_cost <= max(recent) + gain.rounding:
                length /= 4
                continue
            move = trial - z
            curvature = float(move @ (trial_slope - slope))
            length = float(move @ move) / curvature if curvature > 0 else 4 * length
            z, cost, slope = trial, trial_cost, trial_slope
            recent.append(cost)
            gain.found = max(gain.found, start - cost)
        gain.bound = max(gain.bound, gain.found)
        return gain

    def _evaluate(self, z: Tensor) -> tuple[float, Tensor]:
        loss = self._objective.full_loss(z)
        return -loss if self._maximize else loss, self._own * full_operator(self._objective, z).to(z)

    def _linearized_response(self, z: Tensor, slope: Tensor) -> Tensor:
        """Where the cost's lower model at ``z``, its tangent plus (μ/2)·distance², is least."""
        if self._mu:
            return self._space.project(z - slope / self._mu)
        response = z.clone()
        for group in self._groups:
            response[group.span] = _vertex(group, slope).reshape(-1)
        return response

    def _promise(self, slope: Tensor, move: Tensor) -> float:
        """How far the lower model falls over ``move``. The cost itself can fall no further."""
        return -float(slope @ move) - (self._mu or 0) / 2 * float(move @ move)

    def _require_convex(self, gain: _Gain) -> None:
        if gain.found > gain.bound * (1 + _TOLERANCE) + 4 * gain.rounding:
            shape, side = ("concave", "max") if self._maximize else ("convex", "min")
            strongly = f" with mu={self._mu:g}" if self._mu else ""
            raise ValueError(
                f"The loss is not {shape}{strongly} for the {side} player, so its duality gap cannot be "
                "bounded. Measure gradient_mapping instead."
            )


def _vertex(group: Group, slope: Tensor) -> Tensor:
    constraint, part = group.constraint, group.part(slope)
    if constraint is None or math.isinf(constraint.diameter(part)):
        raise ValueError(
            "The duality gap over an unbounded set cannot be bounded from gradients alone. Give every group "
            "a bounded constraint, pass mu= if the loss is strongly convex-concave, or measure "
            "gradient_mapping."
        )
    return constraint.linear_minimizer(part)
