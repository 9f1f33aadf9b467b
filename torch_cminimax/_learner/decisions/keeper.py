"""The weights that predict: the optimizer's own, and a nudge where those miss the rule."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torch_cminimax._learner.decisions.census import Census
from torch_cminimax._learner.decisions.nudge import Nudger
from torch_cminimax._learner.decisions.rule import DecisionRule, Scope
from torch_cminimax._learner.decisions.scores import HeldScores

_ROUNDS = 4
_CUT_SLACK = 0.2
_LONG_NUDGE = 0.3
"""In logits. The optimizer finds a better way to go so far, and is given stages for it."""
_FRUITLESS_STAGES = 3
_FADING_SHARE = 1 / 8
_STAGES_SHARE = 1 / 4
_RETRY_SHARE = 1 / 64
"""Shares of the rows held that are new: when a nudge has faded, before more stages, and before a search is retried."""

_Counted = tuple[np.ndarray, np.ndarray]
"""Weights, and the counts of their decisions."""


@dataclass
class Keeper:
    """No attribute is changed in place, so a shallow copy keeps its state. Times are counted in rows that came."""

    _census: Census = field(init=False, repr=False)
    _rows_read: float = np.inf
    _own_and_used: tuple[np.ndarray, np.ndarray] | None = None
    _nudge: np.ndarray = field(default_factory=lambda: np.zeros(0))
    _nudged_at: int = 0
    _stages_due: float = 0
    _failures: dict[Scope, tuple[int, float]] = field(default_factory=dict)
    """Since when the search has failed, and when it is due again."""

    def put_back(self, model: HeldScores) -> None:
        """Give the problem the optimizer's own weights again, unless somebody has set others."""
        if self._own_and_used and np.array_equal(model.weights(), self._own_and_used[1]):
            model.set_weights(self._own_and_used[0])
        self._own_and_used = None

    def keep(self, model: HeldScores, rule: DecisionRule, stages: Iterator[None]) -> np.ndarray:
        """Give the problem weights that meet the rule, if any are found, and count its decisions."""
        history = model.history
        own = model.weights()
        fading = 1 - (history.arrivals - self._nudged_at) / (_FADING_SHARE * len(history))
        is_carried = fading > 0 and self._nudge.shape == own.shape
        weights, counts = self._mended(model, rule, own + fading * self._nudge if is_carried else own)
        is_long = rule.criterion and self._census.spread.length(weights - own) > _LONG_NUDGE
        if (is_long or rule.excess(counts) > 0) and history.arrivals >= self._stages_due:
            self._take_stages(model, rule, stages)
            own = model.weights()
            choices = self._mended(model, rule, own), (weights, self._count(model, weights))
            weights, counts = min(choices, key=lambda choice: rule.misses(choice[1]))
        self._nudge = weights - own
        self._nudged_at = history.arrivals
        if self._nudge.any():
            model.set_weights(weights)
            self._own_and_used = own, model.weights()
        return counts

    def _take_stages(self, model: HeldScores, rule: DecisionRule, stages: Iterator[None]) -> None:
        self._stages_due = model.history.arrivals + _STAGES_SHARE * len(model.history)
        self._failures = {}
        excesses = []
        for _ in stages:
            self._rows_read = np.inf  # A hidden layer may have moved.
            excesses.append(rule.excess(self._count(model, model.weights())))
            if excesses[-1] <= 0 or len(excesses) - np.argmin(excesses) > _FRUITLESS_STAGES:
                return

    def _count(self, model: HeldScores, weights: np.ndarray) -> np.ndarray:
        if self._rows_read < np.inf and (found := self._census.recount(model, weights, self._rows_read)):
            counts, self._rows_read = found
            return counts
        self._census = Census(model, weights)
        self._rows_read = 0
        return self._census.counts

    def _mended(self, model: HeldScores, rule: DecisionRule, weights: np.ndarray) -> _Counted:
        counts = self._count(model, weights)
        for attempt in range(_ROUNDS):
            if not rule.misses_rate(counts, 1.0 if attempt else _CUT_SLACK):
                break
            near = self._census.near(model, 4 ** (attempt + 1) * abs(rule.surplus(counts)))
            weights = Nudger(rule, near, weights, counts).with_cut(weights)
            counts = self._count(model, weights)
        now = model.history.arrivals
        for scope in Scope:
            if rule.excess(counts, scope) <= 0:
                break
            since, due = self._failures.get(scope, (now, now))
            if now < due:
                continue
            if found := self._search(model, rule, weights, counts, scope):
                self._failures = {wider: times for wider, times in self._failures.items() if wider < scope}
                return found
            wait = min(now - since, _RETRY_SHARE * len(model.history))
            self._failures = self._failures | {scope: (since, now + wait)}
        return weights, counts

    def _search(
        self, model: HeldScores, rule: DecisionRule, weights: np.ndarray, before: np.ndarray, scope: Scope
    ) -> _Counted | None:
        """A long nudge also moves rows that were not near the cut, which the next round takes in."""
        counts = before
        for attempt in range(_ROUNDS):
            share = 4 * (max(rule.excess(counts, scope), 0) + abs(rule.surplus(counts))) + 0.02 * attempt
            nudger = Nudger(rule, self._census.near(model, share), weights, counts)
            weights = nudger.search(nudger.with_cut(weights), self._census.spread, scope)
            counts = self._count(model, weights)
            if rule.is_ruined(counts, before, scope):
                break
            if rule.excess(counts, scope) <= 0 and rule.misses_rate(counts) <= rule.misses_rate(before):
                return weights, counts
        return None
