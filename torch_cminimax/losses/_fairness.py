"""A bound on how far the groups' rates of positive decisions may differ."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_cminimax import _checks
from torch_cminimax._engine.surveyed import Requirement
from torch_cminimax.losses._cutoff import USUAL_THRESHOLD, Cutoff
from torch_cminimax.losses._inputs import by_row, valid_label, valid_weight, weighted_sums_by_cell
from torch_cminimax.losses._term import BOUND_OPTIONS, Patience, WeightedTerm, by_group, multiplier_group

USUAL_BOUND = 0.01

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


class Fairness(WeightedTerm):
    """Holds the groups' rates of a yes within ``bound`` of each other. Add it to a classifier's loss.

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

    ``report`` gives "fairness/gap", "fairness/ratio", "fairness/threshold" and "fairness/positive_rate", and
    "fairness/rate_0" and "fairness/multiplier_0" (λ) for group 0, and so on. The other criteria have
    ``true_positive_`` and ``false_positive_`` before a group's "rate" and "multiplier".

    The last four arguments are attributes too, and may be set between stages. One of a pair then replaces the other.

    Args:
        criterion: Whose rates are compared: all rows' ("demographic_parity"), those of the positive class
            ("equal_opportunity"), or those of each class ("equalized_odds").
        groups: The number of groups, which are numbered from 0.
        bound: The most by which two groups' rates may differ.
        threshold: A yes is σ(score) above this probability. The attribute reads the one in force.
        positive_rate: In place of ``threshold``, the share of the rows held that gets a yes.
        ratio_bound: In place of ``bound``, the share of the highest rate that the lowest must reach.

    Reference: "Two-Player Games for Efficient Non-Convex Constrained Optimization", for the two views.
    """

    title = "fairness"
    is_audited = True
    keeps_its_value = False
    correction: Tensor
    """For each group, by how much its true rate exceeds the one that the prices see."""
    usual_rates: Tensor
    highest_rates: Tensor
    widths: Tensor
    """Of each line's band. As with the two above, all groups have the same."""
    score_size: Tensor
    """1 for logits. Scores that are much smaller are measured in their own size, or σ would see no decision."""
    tables: Tensor
    """All that a step needs of the statistics. See ``_tabulate``."""
    _ratio_bound: float | None = None

    def __init__(
        self,
        criterion: str,
        *,
        groups: int = 2,
        bound: float = USUAL_BOUND,
        threshold: float = USUAL_THRESHOLD,
        positive_rate: float | None = None,
        ratio_bound: float | None = None,
    ) -> None:
        super().__init__(groups, 2)
        self.criterion = _checks.one_of(*_RATES)("criterion", criterion)
        self.patience = Patience()
        self.multipliers = nn.Parameter(torch.zeros(2, *self.counts.shape))  # Above the band, and below it.
        self.register_buffer("correction", torch.zeros(self.counts.shape))
        self.register_buffer("usual_rates", torch.full(self.counts.shape, 0.5))
        self.register_buffer("highest_rates", self.usual_rates.clone())
        self.register_buffer("widths", torch.zeros(self.counts.shape))
        self.register_buffer("score_size", torch.tensor(1.0))
        self.register_buffer("tables", torch.zeros(5, *self.counts.shape))
        self.cutoff = Cutoff()
        self.cutoff.choose(threshold, positive_rate)
        self.bound = USUAL_BOUND
        self.choose(bound, ratio_bound)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "cutoff" not in self._modules:  # From release 0.2.0.
            self.cutoff = Cutoff().to(self.tables)

    def _later_buffers(self, saved: dict[str, Any]) -> dict[str, Tensor]:
        rates = saved["usual_rates"]
        later = {"highest_rates": rates.clone(), "widths": torch.full_like(rates, self.bound)}
        return super()._later_buffers(saved) | later

    @property
    def threshold(self) -> float:
        return self.cutoff.threshold

    @threshold.setter
    def threshold(self, threshold: float) -> None:
        self.cutoff.threshold = threshold

    @property
    def positive_rate(self) -> float | None:
        return self.cutoff.positive_rate

    @positive_rate.setter
    def positive_rate(self, rate: float | None) -> None:
        self.cutoff.positive_rate = rate

    @property
    def bound(self) -> float:
        return self._bound

    @bound.setter
    def bound(self, bound: float) -> None:
        if _checks.non_negative("bound", bound) > 1:
            raise ValueError(
                f"bound is a difference of two shares, such as 0.01 for one point, got {bound!r}."
            )
        self._bound = float(bound)
        self.ratio_bound = None

    @property
    def ratio_bound(self) -> float | None:
        return self._ratio_bound

    @ratio_bound.setter
    def ratio_bound(self, ratio: float | None) -> None:
        self._ratio_bound = None if ratio is None else _checks.fraction("ratio_bound", ratio)
        self._tabulate()

    def choose(self, bound: float, ratio_bound: float | None) -> bool:
        """Take one of the two. True if that is a change."""
        if ratio_bound is not None and bound != USUAL_BOUND:
            raise ValueError(
                f"ratio_bound={ratio_bound!r} stands in place of a bound, so it cannot go with bound={bound!r}. "
                f"Leave bound at {USUAL_BOUND}, or ratio_bound at None."
            )
        if ratio_bound == self.ratio_bound and (ratio_bound is not None or bound == self.bound):
            return False
        if ratio_bound is None:
            self.bound = bound
        else:
            self.ratio_bound = ratio_bound
        return True

    def allowed_gaps(self, highest_rates: Tensor) -> Tensor:
        """How far below each of these another group's rate may lie."""
        if self.ratio_bound is None:
            return torch.full_like(highest_rates, self.bound)
        return (1 - self.ratio_bound) * highest_rates

    def param_groups(self) -> list[dict[str, Any]]:
        return [
            multiplier_group(self.multipliers, least_smoothness=0.1, most=_MOST_MULTIPLIER) | BOUND_OPTIONS
        ]

    def forward(self, score: Tensor, label: Tensor, group: Tensor, weight: Tensor | None = None) -> Tensor:
        weights = {} if weight is None else {"weight": weight}
        inputs = by_row(self, score=score, label=label, **weights, group=group)
        self.cutoff(inputs[0], *inputs[2:-1])
        return self._evaluate(*inputs)

    def _binding_weight(self, *inputs: Tensor) -> Tensor | None:
        """As how many rows each counts in its group's rate, or None if all count once."""
        score, _, *weight, group = inputs
        if not self.allows_unknown:
            return weight[0] if weight else None
        return (group >= 0) * (weight[0] if weight else torch.ones_like(score))

    def _value(self, *inputs: Tensor) -> Tensor:
        score, label, *_, group = inputs
        scale, over_own_share, over_all_shares, allowance, shift = self.tables.unbind()
        multipliers = self.multipliers
        cell = self._cells(label.to(scale.dtype), self._places(group))
        prices = scale * (multipliers[0] - multipliers[1])
        net = prices.sum(1, keepdim=True)
        price = (prices * over_own_share - net * over_all_shares).flatten()[cell]
        if (weight := self._binding_weight(*inputs)) is not None:
            price = price * weight
        score = (score - self.cutoff.score) / self.score_size
        smooth = score.sigmoid()
        decision = smooth + ((_SHARPNESS * score).sigmoid() + shift.flatten()[cell] - smooth).detach()
        net_size = (net.square() + _ROUNDING**2).sqrt()
        allowed = (allowance * multipliers).sum() + (self.widths[:, :1] / 2 * net_size).sum()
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
        widths = self.allowed_gaps(self.highest_rates[:, :1].cpu().double())
        self.widths.copy_(widths)
        half_band = np.maximum(widths.numpy() / 2 - margin, 1 / sizes - widths.numpy()).clip(min=0)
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
        """For each line and group: rows, weight, and the weighted decisions, decisions as seen and squares.

        The last two are the weight and the decisions again, with the rows that no rate counts.
        """
        score, label, *weight, group = inputs
        score = score - self.cutoff.score
        cell = self._cells(label.to(score.dtype), self._places(group))
        sharp = (_SHARPNESS * score / self.score_size).sigmoid()
        values = score > 0, sharp, score.square()
        cells = self.counts.numel()
        sums = weighted_sums_by_cell(cell, cells, self._binding_weight(*inputs), *values).view(5, 2, -1)
        compared = sums if 0 in _RATES[self.criterion] else pad(sums[:, 1:], (0, 0, 1, 0))
        overall = weighted_sums_by_cell(cell, cells, next(iter(weight), None), values[0])[1:]
        return torch.cat([compared, overall.view(2, 2, -1)])

    def recount(self, sums: Tensor | None, rows: int) -> None:
        super().recount(sums, rows)
        self._tabulate()

    def audit(self, sums: Tensor) -> None:
        counts, totals, chosen, seen_as_chosen, squares, *_ = sums
        scatter = (_SCATTER / counts.clamp(min=1).sqrt()).maximum(1 / counts.clamp(min=1))
        sizes = torch.where(counts > 0, totals, totals.sum() / counts.sum().clamp(min=1)).clamp(min=_TINY)
        missed = (chosen - seen_as_chosen) / sizes - self.correction.cpu()
        self.correction += _CORRECTED * (missed - missed.clamp(-scatter, scatter)).to(self.correction)
        size = float((2 * (squares.sum() / sizes.sum()).sqrt()).clamp(_SMALLEST_SCORES, 1.0))
        if not 0.6 < size / float(self.score_size) < 1 / 0.6:
            self.score_size.fill_(size)
            self.correction.zero_()
        self.usual_rates.copy_(chosen.sum(1, keepdim=True) / totals.sum(1, keepdim=True).clamp(min=_TINY))
        self.highest_rates.copy_(_extremes(chosen, totals)[1][:, None])
        self._tabulate()
        self.patience.note(
            self._excess(chosen, totals, leeway=3 * scatter),
            int(self.audited_at),
            f"The groups' rates stay {_largest_gap(chosen, totals):.3f} apart on the {int(self.rows):,} rows seen, "
            f"and {self.criterion} was bounded by {self._limit}. The run goes on. Loosen the bound, merge small "
            "groups, give the model an intercept, or give the optimizer more steps.",
        )

    def _excess(self, chosen: Tensor, totals: Tensor, leeway: Tensor) -> float:
        """By how much the worst line's gap is too wide."""
        lowest, highest = _extremes(chosen, totals, leeway)
        return float(((highest - lowest).clamp(min=0) - self.allowed_gaps(highest.clamp(min=0))).max())

    @property
    def _limit(self) -> str:
        return f"{self.bound:g}" if self.ratio_bound is None else f"a ratio of {self.ratio_bound:g}"

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        counts, totals, chosen, *_, all_rows, all_chosen = sums
        prices = self.tables[0] * (self.multipliers[0] - self.multipliers[1])
        lowest, highest = _extremes(chosen, totals)
        found = {
            "gap": _largest_gap(chosen, totals),
            "ratio": torch.where(highest > 0, lowest / highest, 1.0).min(),
            "threshold": sums.new_tensor(self.threshold),
            "positive_rate": all_chosen.sum() / all_rows.sum().clamp(min=_TINY),
        }
        for k, name in _RATES[self.criterion].items():
            found |= by_group(name, chosen[k] / totals[k], counts[k])
            found |= by_group(name.replace("rate", "multiplier"), prices[k], counts[k])
        return found


def _extremes(chosen: Tensor, totals: Tensor, leeway: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Each line's lowest and highest rate among the groups with rows, after each gives some leeway."""
    rates = chosen / totals
    return (rates + leeway).nan_to_num(1.0).amin(-1), (rates - leeway).nan_to_num(0.0).amax(-1)


def _largest_gap(chosen: Tensor, totals: Tensor) -> Tensor:
    lowest, highest = _extremes(chosen, totals)
    return (highest - lowest).max().clamp(min=0)
