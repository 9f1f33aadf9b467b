"""What the user asked of the decisions, and how far their counts are from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from torch_cminimax.problems import Classification

_GAP_TOLERANCE = 0.005
_RATIO_TOLERANCE = 0.02
_RATE_TOLERANCE = 0.01
_JUST_INSIDE = 0.999
"""So that the tolerances hold however the user's own sums are rounded."""
_LARGE_GROUP = 200
_WORTH = 0.03
_WORTH_FOR_SMALL_GROUPS = 0.005
"""The most accuracy that one search may give up, beyond its noise."""
_FEWEST_JUDGED = 50
_HARDLY_ANY = 0.05
"""Of the rows that are due an answer, the share below which a model has given up on it."""
_LINES = {
    "demographic_parity": {"rates": (1, 1)},
    "equal_opportunity": {"true positive rates": (0, 1)},
    "equalized_odds": {"false positive rates": (1, 0), "true positive rates": (0, 1)},
}
"""The rates that each criterion compares, and which labels they count."""
_LABELS = {criterion: np.array([*lines.values()], np.float64) for criterion, lines in _LINES.items()}


class Scope(IntEnum):
    """Whose rates count. If all cannot be kept to the bound, those that rest on more rows still are."""

    ALL_GROUPS = 0
    LARGE_GROUPS = 1
    LARGE_CELLS = 2


@dataclass(frozen=True)
class DecisionRule:
    """Each rate is at least ``ratio`` times the highest, less ``bound``. It judges what ``counted`` gives."""

    criterion: str | None
    bound: float
    ratio_bound: float | None
    threshold: float | None
    positive_rate: float | None

    @classmethod
    def of(cls, problem: Classification) -> Self:
        rate = problem.cutoff.positive_rate
        cutoff = None if rate else problem.cutoff.threshold, rate
        if (fairness := problem.fairness) is None:
            return cls(None, 1.0, None, *cutoff)
        bound = 0.0 if fairness.ratio_bound else fairness.bound
        return cls(fairness.criterion, bound, fairness.ratio_bound, *cutoff)

    @property
    def ratio(self) -> float:
        return self.ratio_bound or 1.0

    def compared(self, values: np.ndarray) -> np.ndarray:
        """From values by group and label, to values by line and known group."""
        return _LABELS[self.criterion or "demographic_parity"] @ values[..., 1:, :].swapaxes(-1, -2)

    def rates(self, counts: np.ndarray, scope: Scope) -> tuple[np.ndarray, np.ndarray]:
        """Each rate, and by how much it may be off: by a row in a small group, and by 1 if it does not count."""
        rows, weight, yes = self.compared(counts)
        is_large = counts[:2, 1:].sum(-1).max(0) >= _LARGE_GROUP
        one_row = 1 / np.maximum(np.maximum(rows, weight), 1)
        is_exact = is_large & (scope < Scope.LARGE_CELLS or one_row < _GAP_TOLERANCE + self.bound)
        leeway = np.where(is_exact, 0.0, np.maximum(one_row - _GAP_TOLERANCE / 2, 0))
        binds = (weight > 0) & (is_large | (scope == Scope.ALL_GROUPS))
        return yes / np.where(weight > 0, weight, 1), np.where(binds, leeway, 1.0)

    def excess(self, counts: np.ndarray, scope: Scope = Scope.ALL_GROUPS, slack: float = 1.0) -> float:
        """By how much the rates are too far apart, with this share of the tolerance. At most 0 if they are not."""
        return float(self._excesses(*self.rates(counts, scope), slack).max()) if self.criterion else 0.0

    def _excesses(self, rates: np.ndarray, leeway: np.ndarray, slack: float = 1.0) -> np.ndarray:
        highest = np.maximum((rates - leeway).max(-1), 0)
        tolerance = _GAP_TOLERANCE if self.ratio_bound is None else _RATIO_TOLERANCE * highest
        return self.ratio * highest - (rates + leeway).min(-1) - self.bound - _JUST_INSIDE * slack * tolerance

    def surplus(self, counts: np.ndarray) -> float:
        """By how much the share that gets a yes is above the positive rate."""
        _, weight, yes = counts.sum((1, 2))
        return float(yes / weight - self.positive_rate) if self.positive_rate and weight else 0.0

    def misses_rate(self, counts: np.ndarray, slack: float = 1.0) -> bool:
        return abs(self.surplus(counts)) > max(_JUST_INSIDE * slack * _RATE_TOLERANCE, 1 / counts[0].sum())

    def misses(self, counts: np.ndarray) -> tuple[float, ...]:
        """Less is better, and the gravest is first."""
        return self.misses_rate(counts), *(max(self.excess(counts, scope), 0) for scope in reversed(Scope))

    def is_ruined(self, counts: np.ndarray, before: np.ndarray, scope: Scope) -> bool:
        """Whether a change gave up on an answer, or cost more accuracy than the bound is worth."""
        on_negatives, on_positives = (counts[2] - before[2]).sum(0) / counts[1].sum()
        worth = _WORTH_FOR_SMALL_GROUPS if scope == Scope.ALL_GROUPS else _WORTH
        is_costly = on_negatives - on_positives > worth + 1 / math.sqrt(counts[0].sum())
        return is_costly or bool(self._sole_answer(counts) and not self._sole_answer(before))

    def _sole_answer(self, counts: np.ndarray) -> str | None:
        """The answer that nearly everyone gets, unless the cut-off asks for that."""
        if self.threshold is None or counts[0].sum() < _FEWEST_JUDGED:
            return None
        negative, positive = counts[1].sum(0)
        yes = counts[2].sum()
        if self.threshold <= 0.5 and yes < _HARDLY_ANY * positive:
            return "no"
        return "yes" if self.threshold >= 0.5 and negative + positive - yes < _HARDLY_ANY * negative else None

    def complaints(self, counts: np.ndarray, names: Sequence[object]) -> list[str]:
        found = []
        if self.excess(counts) > 0:
            found.append(self._gap_complaint(counts, names))
        elif answer := self._sole_answer(counts):
            found.append(
                f"The model meets its bound on {self.criterion} by saying {answer} to everyone, or nearly. "
                "Give it better features, weight the classes, or loosen the bound if that is the cause."
            )
        if self.misses_rate(counts):
            found.append(
                f"{counts[2].sum() / counts[1].sum():.3f} of the rows held get a yes, where the positive rate is "
                f"{self.positive_rate:g}. Too many rows, or too heavy ones, share the score at the cut-off. Give "
                "the model features that tell them apart, or choose another rate."
            )
        return found

    def _gap_complaint(self, counts: np.ndarray, names: Sequence[object]) -> str:
        """It names large groups if they are at fault."""
        scope = Scope.LARGE_GROUPS if self.excess(counts, Scope.LARGE_GROUPS) > 0 else Scope.ALL_GROUPS
        rates, leeway = self.rates(counts, scope)
        line = self._excesses(rates, leeway).argmax()
        ends = (rates + leeway)[line].argmin(), (rates - leeway)[line].argmax()
        rows = self.compared(counts[0])[line]
        low, high = (
            f"{rates[line, k]:.3f} for {names[k] if k < len(names) else int(k)!r} (of {rows[k]:,.0f})"
            for k in ends
        )
        limit = f"{self.bound:g}" if self.ratio_bound is None else f"a ratio of {self.ratio:g}"
        return (
            f"The groups' {[*_LINES[str(self.criterion)]][line]} are {np.ptp(rates[line, ends]):.3f} apart on the "
            f"rows held, from {low} to {high}, where the bound on {self.criterion} is {limit}. More rows or better "
            "features may close that. Otherwise loosen the bound, or merge small groups."
        )
