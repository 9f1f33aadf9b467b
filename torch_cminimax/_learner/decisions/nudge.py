"""The least change of the weights that brings the decisions within the rule, judged on the rows near the cut."""

import math
from typing import Any

import numpy as np

from torch_cminimax._learner.decisions.census import Spread, counted
from torch_cminimax._learner.decisions.rule import DecisionRule, Scope
from torch_cminimax._learner.decisions.scores import CUT, INTERCEPT, LinearRows
from torch_cminimax._learner.matrices import sparse_matrix

_STEPS = 30
_AIMED_SLACK = 0.4
"""The search goes on to this share of the tolerance, so that the next rows do not undo it."""
_LONGEST_STEP = 0.3  # In logits.
_SOFTNESS = 1e-3
"""Each rate may give a little, so there is a step even where the rates cannot move apart from each other."""
_FREE = 1e3


class Nudger:
    """``counts`` are those of all rows at ``weights``. The rows that are not ``near`` are taken to stay as they are."""

    def __init__(self, rule: DecisionRule, near: LinearRows, weights: np.ndarray, counts: np.ndarray) -> None:
        self._rule = rule
        self._near = near
        self._groups = counts.shape[1] - 1
        self._others = counts - self._counted(near.scores(weights))

    def _counted(self, scores: np.ndarray) -> np.ndarray:
        return counted(self._near.cell, self._near.weight, scores, self._groups)

    def with_cut(self, weights: np.ndarray) -> np.ndarray:
        """With the cut between the two scores where the positive rate is met best, if there is one."""
        if (rate := self._rule.positive_rate) is None:
            return weights
        scores, places = np.unique(self._near.scores(weights).round(9), return_inverse=True)
        chosen = np.append(np.bincount(places, self._near.weight)[::-1].cumsum()[::-1], 0)
        _, others, others_chosen = self._others.sum((1, 2))
        best = abs(others_chosen + chosen - rate * (others + chosen[0])).argmin()
        edges = np.concatenate([scores[:1] - 1e-3, scores, scores[-1:] + 1e-3])
        moved = weights.copy()
        moved[CUT] += edges[best : best + 2].mean()
        return moved

    def search(self, weights: np.ndarray, spread: Spread, scope: Scope) -> np.ndarray:
        """Rates move in jumps, so this takes several steps, and gives the best point that it met."""
        least = math.inf
        best = weights
        for _ in range(_STEPS):
            scores = self._near.scores(weights)
            counts = self._others + self._counted(scores)
            if (excess := self._rule.excess(counts, scope)) < least:
                least = excess
                best = weights
            if self._rule.excess(counts, scope, _AIMED_SLACK) <= 0:
                return weights
            weights = self.with_cut(weights + self._step(scores, counts, spread, scope, excess))
        return best

    def _step(
        self, scores: np.ndarray, counts: np.ndarray, spread: Spread, scope: Scope, excess: float
    ) -> np.ndarray:
        """The shortest step that would meet the rule, if the rates were linear in the weights."""
        rule = self._rule
        densities = self._densities(scores, counts[0].ravel(), max(excess, 0))
        # How each cell's yeses follow a shift of all scores, and each centered column.
        by_shift = densities.sum(1)
        by_column = self._near.sums(densities) - np.outer(by_shift, spread.mean)
        if rule.positive_rate:  # The cut then takes back what all cells gain together.
            by_column -= np.outer(by_shift, by_column.sum(0) / by_shift.sum())
            by_shift = 0 * by_shift
        slopes = np.vstack([(by_column / np.sqrt(spread.variance)).T, by_shift])
        rates, leeway = rule.rates(counts, scope)
        binds = leeway < 1
        slopes = (
            rule.compared(slopes.reshape(-1, *counts.shape[1:]))[:, binds] / rule.compared(counts[1])[binds]
        )
        step = slopes @ self._prices(slopes.T @ slopes, rates[binds], leeway[binds], binds.nonzero()[0])
        step *= _LONGEST_STEP / max(float(np.linalg.norm(step)), _LONGEST_STEP)
        change = step[:-1] / np.sqrt(spread.variance)
        change[CUT] = 0
        change[INTERCEPT] += step[-1] - spread.mean @ change
        return change

    def _densities(self, scores: np.ndarray, sizes: np.ndarray, excess: float) -> Any:
        """For each cell, its rows' weight per unit of score at the cut. It looks as far as the rows that must cross."""
        cell = self._near.cell
        order = np.lexsort((abs(scores), cell))
        starts = cell[order].searchsorted(np.arange(len(sizes) + 1))
        seen = (1 + excess * sizes + np.sqrt(sizes) / 4).astype(int)
        width = abs(scores)[order[np.minimum(starts[:-1] + seen, starts[1:] - 1)]][cell] + 1e-3
        kernel = np.exp(-((scores / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))
        return sparse_matrix((self._near.weight * kernel)[order], order, starts, len(cell))

    def _prices(
        self, gram: np.ndarray, rates: np.ndarray, leeway: np.ndarray, line: np.ndarray
    ) -> np.ndarray:
        """Each rate's multiplier in Lawson and Hanson's least distance problem. Each line's top is a free variable."""
        rule = self._rule
        size = gram.trace() / len(gram) + 1e-24
        root = np.linalg.cholesky(gram / size + np.diag(_SOFTNESS * gram.diagonal() / size + 1e-9))
        tops = _FREE * np.eye(2)[line]
        below_top = np.column_stack([-root, tops, rates - leeway])
        above_floor = np.column_stack([root, -rule.ratio * tops, -rates - leeway - rule.bound])
        system = np.vstack([below_top, above_floor]).T
        target = np.eye(len(system))[-1]
        from scipy.optimize import nnls  # Not above, as most runs need no nudge.

        solution = nnls(system, target, maxiter=100 * len(system))[0]
        down, up = solution.reshape(2, -1) / max(1 - system[-1] @ solution, 1e-12)
        return (up - down) / size
