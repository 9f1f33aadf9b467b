"""The page's numbers. A row of weight k counts k times, and intervals are of 95%."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import log_softmax, softmax, stdtrit, xlogy

from torch_cminimax._learner.decisions.census import counted
from torch_cminimax._learner.decisions.rule import DecisionRule
from torch_cminimax._learner.measures import of_task
from torch_cminimax._runs.review.scored import ScoredRows

FEWEST_SHOWN = 3
"""The figures of fewer rows would give those rows away."""
_Z = 1.959964
_BINS = 10
_BIN_ROWS = 10
_COMPARED = {
    "demographic_parity": ["rate"],
    "equal_opportunity": ["true_positive_rate"],
    "equalized_odds": ["true_positive_rate", "false_positive_rate"],
}


class Interval(NamedTuple):
    value: float
    low: float
    high: float


def effective_size(weight: np.ndarray) -> float:
    """Kish's: so many rows of equal weight would tell as much."""
    return float(weight.sum() ** 2 / (weight @ weight)) if weight.any() else 0.0


def share(values: np.ndarray, weight: np.ndarray) -> Interval | None:
    """Of the values that are true, with Wilson's interval."""
    if np.count_nonzero(weight) < FEWEST_SHOWN:
        return None
    size = effective_size(weight)
    rate = np.average(values, weights=weight)
    pull = _Z**2 / size
    middle = (rate + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * rate * (1 - rate) + pull**2 / 4) / (1 + pull)
    return Interval(rate, max(middle - reach, 0), min(middle + reach, 1))


def mean(values: np.ndarray, weight: np.ndarray) -> Interval | None:
    """With Student's interval."""
    if np.count_nonzero(weight) < FEWEST_SHOWN or (size := effective_size(weight)) < 2:
        return None
    middle = np.average(values, weights=weight)
    variance = np.average((values - middle) ** 2, weights=weight)
    reach = stdtrit(size - 1, 0.975) * math.sqrt(variance / (size - 1))
    return Interval(middle, middle - reach, middle + reach)


def of_subset(rows: ScoredRows, among: np.ndarray) -> dict[str, Any]:
    answer, target, weight = rows.answer[among], rows.target[among], rows.weight[among]
    found: dict[str, Any] = {"rows": len(target), "effective_rows": effective_size(weight)}
    if np.count_nonzero(weight) < FEWEST_SHOWN:
        return found | {"withheld": True}
    if rows.scores.ndim == 1:
        squares = mean((answer - target) ** 2, weight)
        return found | {
            "mean_prediction": mean(answer, weight),
            "mean_target": mean(target, weight),
            "rmse": squares and Interval(*(math.sqrt(max(x, 0)) for x in squares)),
        }
    if rows.scores.shape[1] == 2:
        found["rate"] = share(answer, weight)
        found["actual_rate"] = share(target, weight)
        found["true_positive_rate"] = share(answer, weight * target)
        found["false_positive_rate"] = share(answer, weight * (1 - target))
    return found | {"accuracy": share(answer == target, weight)}


def by_number(rows: ScoredRows, numbers: np.ndarray) -> dict[int, dict[str, Any]]:
    """The unknown group, -1, is last."""
    present = sorted(np.unique(numbers).tolist(), key=lambda number: number < 0)
    return {number: of_subset(rows, numbers == number) for number in present}


def measures(rows: ScoredRows, has_probabilities: bool) -> dict[str, float]:
    """As the run's curves name them. One that these rows leave undefined is left out."""
    task = "regression" if rows.scores.ndim == 1 else "multiclass"
    group = None if rows.group is None else torch.from_numpy(rows.group)
    decisive, target, weight = map(torch.from_numpy, (rows.decisive, rows.target, rows.weight))
    found: dict[str, Any] = of_task(task, decisive, target, group=group, weight=weight)
    if task == "multiclass":
        shares = np.bincount(rows.target, rows.weight) / rows.weight.sum()
        found |= {"baseline_balanced_accuracy": 1 / np.count_nonzero(shares), "baseline_auc": 0.5}
        if has_probabilities:
            logs = log_softmax(rows.scores, 1)[np.arange(len(rows)), rows.target]
            found["log_loss"] = (
                -np.average(logs, weights=rows.weight) if np.isfinite(logs).all() else math.inf
            )
            found["baseline_log_loss"] = abs(xlogy(shares, shares).sum())
    return {name: float(value) for name, value in found.items() if math.isfinite(value)}


def calibration(rows: ScoredRows) -> list[tuple[float, Interval]]:
    """What was predicted and what came true, in bins of equally many rows. Of many classes, the chosen one counts."""
    if rows.scores.ndim == 1:
        said, truth, estimate = rows.scores, rows.target, mean
    elif rows.scores.shape[1] == 2:
        said, truth, estimate = softmax(rows.scores, 1)[:, 1], rows.target, share
    else:
        said, truth, estimate = softmax(rows.scores, 1).max(1), rows.answer == rows.target, share
    if (count := min(_BINS, len(rows) // _BIN_ROWS)) < 2:
        return []
    bins = np.searchsorted(np.quantile(said, np.arange(1, count) / count), said)
    found = []
    for among in (bins == number for number in range(count)):
        weight = rows.weight[among]
        if came_true := estimate(truth[among], weight):
            found.append((float(np.average(said[among], weights=weight)), came_true))
    return found


def standing(rule: DecisionRule, rows: ScoredRows, found: dict[str, float], is_held: bool) -> str | None:
    """How the rates stand to the bound: "within", "tolerated", "chance" or "outside". None without two groups."""
    if rows.group is None or (gap := found.get(f"{rule.criterion}_difference")) is None:
        return None
    if found[f"{rule.criterion}_ratio"] >= rule.ratio if rule.ratio_bound else gap <= rule.bound:
        return "within"
    cell = 2 * (rows.group + 1) + rows.target
    if is_held and rule.excess(counted(cell, rows.weight, rows.answer, int(rows.group.max()) + 1)) <= 0:
        return "tolerated"
    groups = [figures for number, figures in by_number(rows, rows.group).items() if number >= 0]
    for name in _COMPARED[str(rule.criterion)]:
        rates = [rate for figures in groups if (rate := figures.get(name))]
        if rates and rule.ratio * max(x.low for x in rates) - min(x.high for x in rates) > rule.bound:
            return "outside"
    return "chance"
