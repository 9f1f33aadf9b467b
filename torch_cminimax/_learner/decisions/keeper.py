"""The weights that predict: the optimizer's own, and a nudge where those miss the rule."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_cminimax._learner.decisions.census import Census
from torch_cminimax._learner.decisions.nudge import Nudger
from torch_cminimax._learner.decisions.rule import DecisionRule, Scope
from torch_cminimax._learner.decisions.scores import HeldScores

_ROUNDS = 4
_CUT_SLACK = 0.2
_FADING_SHARE = 1 / 8
"""A nudge is kept for the next call, and fades as this share of the rows is renewed."""
_LONG_NUDGE = 0.3
"""In logits. The optimizer finds a better way to go so far, and is given stages for it."""
_STAGES_SHARE = 1 / 8
_RETRY_SHARE = 1 / 64
"""The shares of the rows that must be new before more such stages, and at most before a failed search is repeated."""


@dataclass
class Keeper:
    """No attribute is changed in place, so a shallow copy keeps its state."""

    _census: Census | None = None
    _read: int = 0
    _own: np.ndarray | None = None
    _nudge: np.ndarray | None = None
    _nudged_at: int = 0
    _stages_due: float = 0
    _failed_since: tuple[int | None, ...] = (None,) * len(Scope)
    _retry_due: tuple[float, ...] = (0,) * len(Scope)

    def put_back(self, model: HeldScores) -> None:
        """Give the problem the optimizer's own weights again, unless somebody has set others."""
        if self._own is not None and np.array_equal(model.weights(), self._used):
            model.set_weights(self._own)
        self._own = None

    def keep(self, model: HeldScores, rule: DecisionRule, stages: Iterator[None]) -> np.ndarray:
        """Give the problem weights that meet the rule, if any are found, and count its decisions."""
        self.put_back(model)
        history = model.history
        own = model.weights()
        start = own
        fading = 1 - (history.arrivals - self._nudged_at) / (_FADING_SHARE * len(history))
        if self._nudge is not None and self._nudge.shape == own.shape and fading > 0:
            start = own + fading * self._nudge
        weights, counts = self._mended(model, rule, start)
        is_far = rule.excess(counts) > 0 or self._is_long(rule, weights - own)
        if is_far and history.arrivals >= self._stages_due:
            self._stages_due = history.arrivals + _STAGES_SHARE * len(history)
            own = self._after_stages(model, rule, stages)
            fallback = weights
            weights, counts = self._mended(model, rule, own)
            if rule.excess(counts) > 0:
                other = fallback, self._count(model, fallback)
                weights, counts = min((weights, counts), other, key=lambda pair: _misses(rule, pair[1]))
        self._nudge = None
        if weights is not own:
            model.set_weights(weights)
            self._own = own
            self._used = model.weights()
            self._nudge = weights - own
            self._nudged_at = history.arrivals
        return counts

    def _is_long(self, rule: DecisionRule, nudge: np.ndarray) -> bool:
        return bool(rule.criterion and self._census and self._census.spread.length(nudge) > _LONG_NUDGE)

    def _after_stages(self, model: HeldScores, rule: DecisionRule, stages: Iterator[None]) -> np.ndarray:
        self._retry_due = Keeper._retry_due
        for _ in stages:
            self._census = None  # A hidden layer may have moved.
            if rule.excess(self._count(model, model.weights())) <= 0:
                break
        return model.weights()

    def _count(self, model: HeldScores, weights: np.ndarray) -> np.ndarray:
        if self._census and (found := self._census.recount(model, weights, self._read)):
            counts, self._read = found
            return counts
        self._census = Census(model, weights)
        self._read = 0
        return self._census.counts

    def _nudger(self, model, rule, weights, counts, share):
        near = model.read(self._census.near(model.history, share))
        return Nudger(rule, near, weights, counts)

    def _mended(self, model: HeldScores, rule: DecisionRule, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        counts = self._count(model, weights)
        for k in range(_ROUNDS):
            if not rule.misses_rate(counts, 1.0 if k else _CUT_SLACK):
                break
            share = 4 ** (k + 1) * abs(rule.surplus(counts))
            weights = self._nudger(model, rule, weights, counts, share).with_cut(weights)
            counts = self._count(model, weights)
        now = model.history.arrivals
        for scope in Scope:
            if rule.excess(counts, scope) <= 0:
                break
            if now < self._retry_due[scope]:
                continue
            found, own_counts = self._searched(model, rule, weights, counts, scope)
            is_met = rule.excess(own_counts, scope) <= 0
            since = None if is_met else self._failed_since[scope] or now
            due = 0 if is_met else now + min(now - since, _RETRY_SHARE * len(model.history))
            self._failed_since = (*self._failed_since[:scope], since, *self._failed_since[scope + 1 :])
            self._retry_due = (*self._retry_due[:scope], due, *self._retry_due[scope + 1 :])
            if is_met:
                return found, own_counts
        return weights, counts

    def _searched(self, model, rule, weights, counts, scope):
        start = weights, counts
        for k in range(_ROUNDS):
            share = 4 * (max(rule.excess(counts, scope), 0) + abs(rule.surplus(counts))) + 0.02 * k
            nudger = self._nudger(model, rule, weights, counts, share)
            weights = nudger.search(nudger.with_cut(weights), self._census.spread, scope)
            counts = self._count(model, weights)
            if rule.sole_answer(counts) and not rule.sole_answer(start[1]):
                break
            if rule.excess(counts, scope) <= 0 and rule.misses_rate(counts) <= rule.misses_rate(start[1]):
                return weights, counts
        return start


def _misses(rule: DecisionRule, counts: np.ndarray) -> tuple[float, ...]:
    return rule.misses_rate(counts), *(max(rule.excess(counts, scope), 0) for scope in reversed(Scope))
