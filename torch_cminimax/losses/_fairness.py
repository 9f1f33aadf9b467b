"""A bound on how far the groups' rates of positive decisions may differ."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_cminimax import _checks
from torch_cminimax._engine.surveyed import Requirement
from torch_cminimax.losses._inputs import by_row, valid_label, valid_weight, weighted_sums_by_cell
from torch_cminimax.losses._term import BOUND_OPTIONS, Patience, WeightedTerm, by_group, multiplier_group

_RATES = {
    "demographic_parity": {1: "rate"},
    "equal_opportunity": {1: "true_positive_rate"},
    "equalized_odds": {0: "false_positive_rate", 1: "true_positive_rate"},
}
"""For each criterion, the rates that it compares between groups, by their line in the tables."""

_SHARPNESS = 10.0
"""The multipliers count σ(10·score) as a decision. A true step's jumps would shrink every step size."""
_SCATTER = 0.08
"""Over n rows, that count's rate scatters around the true one by up to about 0.08/√n."""
_MOST_MARGIN = 0.005
_SMALLEST_SCORES = 1e-3
_CORRECTED = 0.5
"""The share of a difference beyond that scatter which one audit corrects."""
_PRICE = 0.5
_MOST_MULTIPLIER = 40.0
"""A multiplier m stands for the price 0.5·m·√share. The cap keeps a hopeless bound from ruining the model."""
_ROUNDING = 0.02
"""Rounds the kink of |Σλ|. That moves the band a little off its best place, and never widens it."""
_TINY = 1e-30
_LEAST_LEEWAY = 0.0025
"""A group's rate may be off by this, or by one of its rows, before the bound counts as missed."""
_FEWEST_JUDGED = 50
_HARDLY_ANY = 0.05
"""Of the rows that are due an answer, the share below which a model has given up on it."""


class Fairness(WeightedTerm):
    """Holds the groups' rates of ``score > 0`` within ``bound`` of each other. Add it to a classifier's loss.

    Call it with ``(score, label, group)``, where the score is a logit and a label is 0/1 or ±1. With a ``weight``
    for each row too, the rates are weighted means. Its value is zero, so the loss that is logged stays the model's
    own. The bound holds on the rows seen, up to a few rows of the smallest group. A group of fewer than 1 / bound
    rows is held to within one of its rows, and one with no rows binds nothing. A bound that stays unmet gives one
    ``BoundWarning``.

    All rates r lie in one band as wide as the bound. With a price λ for each group, and the rate r̄ of all
    groups together, the gradients are those of::

        Σ λ·(r − r̄) − (bound / 2)·(Σ |λ| + |Σ λ|)

    The model sees each decision as σ(score), and the prices see it almost as it is. Now and then all rows
    are counted, and what the prices still miss is corrected.

    ``report`` gives "fairness/gap", and "fairness/rate_0" and "fairness/multiplier_0" (λ) for group 0, and so on.
    The other criteria have ``true_positive_`` and ``false_positive_`` before "rate" and "multiplier".

    Args:
        criterion: Whose rates are compared: all rows' ("demographic_parity"), those of the positive class
            ("equal_opportunity"), or those of each class ("equalized_odds").
        groups: The number of groups, which are numbered from 0.
        bound: The most by which two groups' rates may differ.

    Reference: "Two-Player Games for Efficient Non-Convex Constrained Optimization", for the two views.
    """

    title = "fairness"
    is_audited = True
    keeps_its_value = False
    correction: Tensor
    """For each group, by how much its true rate exceeds the one that the prices see."""
    usual_rates: Tensor
    score_size: Tensor
    """1 for logits. Scores that are much smaller are measured in their own size, or σ would see no decision."""
    tables: Tensor
    """All that a step needs of the statistics. See ``_tabulate``."""

    def __init__(self, criterion: str, *, groups: int = 2, bound: float = 0.01) -> None:
        super().__init__(groups, 2)
        self.criterion = _checks.one_of(*_RATES)("criterion", criterion)
        self.patience = Patience()
        self.multipliers = nn.Parameter(torch.zeros(2, *self.counts.shape))  # Above the band, and below it.
        self.register_buffer("correction", torch.zeros(self.counts.shape))
        self.register_buffer("usual_rates", torch.full(self.counts.shape, 0.5))
        self.register_buffer("score_size", torch.tensor(1.0))
        self.register_buffer("tables", torch.zeros(5, *self.counts.shape))
        self.bound = bound

    @property
    def bound(self) -> float:
        """It may be changed between stages."""
        return self._bound

    @bound.setter
    def bound(self, bound: float) -> None:
        if _checks.non_negative("bound", bound) > 1:
            raise ValueError(
                f"bound is a difference of two shares, such as 0.01 for one point, got {bound!r}."
            )
        self._bound = float(bound)
        self._tabulate()

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            multiplier_group(self.multipliers, least_smoothness=0.1, most=_MOST_MULTIPLIER) | BOUND_OPTIONS
        ]

    def forward(self, score: Tensor, label: Tensor, group: Tensor, weight: Tensor | None = None) -> Tensor:
        weights = {} if weight is None else {"weight": weight}
        return self._evaluate(*by_row(self, score=score, label=label, **weights, group=group))

    def _value(self, *inputs: Tensor) -> Tensor:
        score, label, *weight, group = inputs
        scale, over_own_share, over_all_shares, allowance, shift = self.tables.unbind()
        multipliers = self.multipliers
        cell = self._cells(label.to(scale.dtype), self._places(group))
        prices = scale * (multipliers[0] - multipliers[1])
        net = prices.sum(1, keepdim=True)
        price = (prices * over_own_share - net * over_all_shares).flatten()[cell]
        if weight:
            price = price * weight[0]
        score = score / self.score_size
        smooth = score.sigmoid()
        decision = smooth + ((_SHARPNESS * score).sigmoid() + shift.flatten()[cell] - smooth).detach()
        allowed = (allowance * multipliers).sum() + self.bound / 2 * (
            net.square() + _ROUNDING**2
        ).sqrt().sum()
        total = (price * decision).mean() - allowed
        return total - total.detach()

    def _tabulate(self) -> None:
        counts = self.counts.cpu().numpy()
        rows = max(int(self.rows), 1)
        sizes = np.maximum(counts, 1)
        totals = self.totals.cpu().double().numpy()
        own_totals = np.where(totals > 0, totals, 1.0)
        mean_weight = totals.sum() / counts.sum() if totals.any() else 1.0
        # The root of the share gives every multiplier's gradient the same variance.
        scale = _PRICE * np.sqrt(totals / (mean_weight * rows))
        # Narrower by the scatter, and for a tiny group so wide that whole rows can land in it.
        margin = np.minimum(_SCATTER / np.sqrt(sizes), _MOST_MARGIN)
        half_band = np.maximum(self.bound / 2 - margin, 1 / sizes - self.bound).clip(min=0)
        compared = np.maximum(totals.sum(1, keepdims=True), own_totals)
        # The rows' prices sum to zero only with current shares. Less the usual rate, older ones do no harm.
        shift = (self.correction - self.usual_rates).cpu().double().numpy()
        tables = np.array([scale, rows / own_totals, rows / compared, scale * half_band, shift])
        self.tables.copy_(torch.from_numpy(tables))

    def _cells(self, label: Tensor, group: Tensor) -> Tensor:
        """Places in the flattened tables. The criteria differ only in a number, so one kernel serves them all."""
        return group + self.groups * (label > (-2.0 if self.criterion == "demographic_parity" else 0.0))

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        return [
            valid_label(self, inputs[1]),
            *map(valid_weight, inputs[2:-1]),
            *super().requirements(*inputs),
        ]

    def sums(self, *inputs: Tensor) -> Tensor:
        """For each line and group: rows, weight, and the weighted decisions, decisions as seen, squares and labels."""
        score, label, *weight, group = inputs
        cell = self._cells(label.to(score.dtype), self._places(group))
        sharp = (_SHARPNESS * score / self.score_size).sigmoid()
        values = score > 0, sharp, score.square(), label > 0
        sums = weighted_sums_by_cell(cell, self.counts.numel(), next(iter(weight), None), *values).view(
            6, 2, -1
        )
        return sums if 0 in _RATES[self.criterion] else pad(sums[:, 1:], (0, 0, 1, 0))

    def recount(self, sums: Tensor | None, rows: int) -> None:
        super().recount(sums, rows)
        self._tabulate()

    def audit(self, sums: Tensor) -> None:
        counts, totals, chosen, seen_as_chosen, squares, _ = sums
        scatter = (_SCATTER / counts.clamp(min=1).sqrt()).maximum(1 / counts.clamp(min=1))
        sizes = torch.where(counts > 0, totals, totals.sum() / counts.sum().clamp(min=1)).clamp(min=_TINY)
        missed = (chosen - seen_as_chosen) / sizes - self.correction.cpu()
        self.correction += _CORRECTED * (missed - missed.clamp(-scatter, scatter)).to(self.correction)
        size = float((2 * (squares.sum() / sizes.sum()).sqrt()).clamp(_SMALLEST_SCORES, 1.0))
        if not 0.6 < size / float(self.score_size) < 1 / 0.6:
            self.score_size.fill_(size)
            self.correction.zero_()
        self.usual_rates.copy_(chosen.sum(1, keepdim=True) / totals.sum(1, keepdim=True).clamp(min=_TINY))
        self._tabulate()
        self.patience.note(
            float(_largest_gap(chosen, totals, leeway=3 * scatter)) - self.bound,
            int(self.audited_at),
            f"The groups' rates stay {_largest_gap(chosen, totals):.3f} apart on the {int(self.rows):,} rows seen, "
            f"and {self.criterion} was bounded by {self.bound:g}. The run goes on. Loosen the bound, merge small "
            "groups, give the model an intercept, or give the optimizer more steps.",
        )

    def complaint(self, sums: Tensor) -> str | None:
        counts, totals, chosen, *_, positive = sums
        leeway = (1 / counts.maximum(totals)).clamp(min=_LEAST_LEEWAY)
        if _largest_gap(chosen, totals, leeway) > self.bound:
            return (
                f"The groups' rates are {_largest_gap(chosen, totals):.3f} apart on the rows held, where the bound on "
                f"{self.criterion} is {self.bound:g}. More rows or a larger budget may close that. Otherwise loosen "
                "the bound, or merge small groups."
            )
        for answer, given, due in (("no", chosen, positive), ("yes", totals - chosen, totals - positive)):
            if counts.sum() >= _FEWEST_JUDGED and given.sum() < _HARDLY_ANY * due.sum():
                return (
                    f"The model meets its bound on {self.criterion} by saying {answer} to everyone, or nearly. "
                    "Give it better features, weight the classes, or loosen the bound if that is the cause."
                )
        return None

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        counts, totals, chosen, *_ = sums
        prices = self.tables[0] * (self.multipliers[0] - self.multipliers[1])
        found = {"gap": _largest_gap(chosen, totals)}
        for k, name in _RATES[self.criterion].items():
            found |= by_group(name, chosen[k] / totals[k], counts[k])
            found |= by_group(name.replace("rate", "multiplier"), prices[k], counts[k])
        return found


def _largest_gap(chosen: Tensor, totals: Tensor, leeway: Tensor | float = 0.0) -> Tensor:
    """Between the rates of any two groups with rows, in any line of these tables, after each gives some leeway."""
    rates = chosen / totals
    highest = (rates - leeway).nan_to_num(0.0).amax(-1)
    lowest = (rates + leeway).nan_to_num(1.0).amin(-1)
    return (highest - lowest).max().clamp(min=0)
