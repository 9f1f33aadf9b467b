"""How close a model is to the saddle point, and how good its predictions are."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from torch_cminimax import losses
from torch_cminimax._history import Batch
from torch_cminimax._learner.fields import name_fields, problem_batch
from torch_cminimax._learner.held_out_loss import HeldOutLoss
from torch_cminimax._lookup import predicts
from torch_cminimax._metrics.evaluation import full_operator, measuring
from torch_cminimax._metrics.frank_wolfe_gap import frank_wolfe_gap
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem
from torch_cminimax.problems._classification import at_cutoff, cutoff_of

COUNTERS = ("stage", "samples", "ifo", "refreshes")


def on_rows_held(optimizer: ContinualOptimizer, tau: float, sample: Tensor | None = None) -> dict[str, float]:
    with measuring(optimizer, recounts=sample is None) as (objective, z):
        distance = objective.space.gradient_mapping(z, full_operator(objective, z, sample), tau)
        values = {"gradient_mapping": distance, "loss": objective.full_loss(z, sample)}
    return values | (losses.report(optimizer) if sample is None else {"measured_rows": len(sample)})


def on_held_out_rows(problem: Problem, batches: Iterable[Batch]) -> dict[str, float]:
    measures = HeldOutMeasures(problem)
    for batch in batches:
        measures.add(batch)
    return measures.compute()


def closing_measures(
    optimizer: ContinualOptimizer, problem: Problem, judges_rows_held: bool
) -> dict[str, float]:
    """Those that only a run's last stage gets."""
    found = {}
    threshold = _chosen_threshold(problem)
    if (judges_rows_held or threshold is not None) and predicts(type(problem)):
        measures = HeldOutMeasures(problem)
        with measuring(optimizer, recounts=False) as (objective, _), torch.no_grad():
            for _, fields in objective.chunks(objective.history.held(range(len(objective.history)))):
                measures.add_predictions(dict(zip(problem.fields, fields, strict=True)))
            found = {
                name.replace("held_out", "training"): value for name, value in measures.compute().items()
            }
        if threshold is not None:
            rate = found.pop("training_positive_rate", math.nan)
            found = {"threshold": threshold, "positive_rate": rate} | (found if judges_rows_held else {})
    if (calls := getattr(optimizer, "linear_oracle_calls", None)) is not None:
        found |= {"linear_oracle_calls": calls, "frank_wolfe_gap": frank_wolfe_gap(optimizer)}
    return found


def _chosen_threshold(problem: Problem) -> float | None:
    cutoff = cutoff_of(problem)
    return None if cutoff is None or cutoff.is_usual else cutoff.threshold


def of_one_group(outputs: Tensor, target: Tensor, weight: Tensor | None) -> dict[str, float]:
    weight = torch.ones(len(target)).double() if weight is None else weight.double()
    if outputs.ndim == 1:
        found = {"rmse": _mean((outputs - target).square(), weight).sqrt()}
    else:
        found = {"rate": _mean(outputs.argmax(1), weight)} if outputs.shape[1] == 2 else {}
        found["accuracy"] = _mean(outputs.argmax(1) == target, weight)
    return {"held_out_rows": len(target)} | held_out_names(found)


class HeldOutMeasures:
    """Takes held-out batches one by one, and keeps only their predictions and labels."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._loss = problem, HeldOutLoss(problem.loss)
        self._columns: defaultdict[str, list[Tensor]] = defaultdict(list)
        self._rows, self._total_loss = 0, 0.0

    def add(self, batch: Batch) -> None:
        problem = self._problem
        fields = name_fields(like_parameters(batch, problem), problem)
        rows = next(iter(fields.values())).shape[0]
        if "index" not in problem.fields:  # Held-out rows have no variables of their own.
            self._rows += rows
            self._total_loss += rows * self._loss(problem_batch(fields, problem))
        self.add_predictions(fields)

    def add_predictions(self, fields: dict[str, Tensor]) -> None:
        problem = self._problem
        if predicts(type(problem)) and fields.keys() >= {"features", "target"}:
            fields["predictions"] = problem.predict(fields["features"])
            for name in fields.keys() & {"predictions", "target", "protected", "group", "weight"}:
                self._columns[name].append(fields[name])

    def compute(self) -> dict[str, float]:
        """The measures that suit the task. One that these rows leave undefined is left out."""
        found: dict[str, float | Tensor] = {"loss": self._total_loss / self._rows} if self._rows else {}
        if self._columns and any(map(Tensor.any, self._columns.get("weight", [torch.ones(1)]))):
            columns = {name: torch.cat(parts) for name, parts in self._columns.items()}
            decided = columns | {"predictions": at_cutoff(columns["predictions"], self._problem)}
            all_found = of_task(
                self._problem.task, **{name: column.cpu() for name, column in decided.items()}
            )
            found |= {name: value for name, value in all_found.items() if self._is_asked_for(name)}
            found |= self._problem.measures(columns["predictions"], columns["target"])
        return held_out_names(found)

    def _is_asked_for(self, measure: str) -> bool:
        if measure.endswith("_ratio"):
            fairness = getattr(self._problem, "fairness", None)
            is_charted = measure == f"{getattr(fairness, 'criterion', 'demographic_parity')}_ratio"
            has_bound = getattr(fairness, "ratio_bound", None) is not None
            return has_bound or (is_charted and cutoff_of(self._problem) is not None)
        return measure != "positive_rate" or _chosen_threshold(self._problem) is not None


def like_parameters(batch: Batch, module: nn.Module) -> Batch:
    """``batch`` on the module's device, with real numbers in its dtype."""
    like = next(module.parameters())
    return apply_to_collection(batch, Tensor, lambda x: x.to(like if x.is_floating_point() else like.device))


def held_out_names(measures: Mapping[str, float | Tensor]) -> dict[str, float]:
    return {f"held_out_{name}": float(value) for name, value in measures.items() if math.isfinite(value)}


def of_task(
    task: str,
    predictions: Tensor,
    target: Tensor,
    protected: Tensor | None = None,
    group: Tensor | None = None,
    weight: Tensor | None = None,
) -> dict[str, Tensor]:
    """A baseline is what the best constant prediction achieves on the same rows."""
    group = protected > 0 if group is None and protected is not None else group
    group = None if group is None else group.flatten().long()
    weight = torch.ones(len(target)).double() if weight is None else weight.double().flatten()
    if task == "multiclass" and predictions.shape[1] != 2:
        return _of_classes(predictions.argmax(1), target.long(), group, weight)
    scores = (predictions.diff() if task == "multiclass" else predictions).double().flatten()
    target = target.double().flatten()
    found = _of_numbers(scores, target, group, weight) if task == "regression" else {}
    if task == "regression" and not (target.abs() == 1).all():
        return found
    chosen = scores > 0
    positive = target > 0
    found |= _of_classes(chosen, positive.long(), group, weight) | {"auc": _auc(scores, positive, weight)}
    found["positive_rate"] = _mean(chosen, weight)
    return found if group is None else found | _of_fairness(chosen, positive, group, weight)


def _of_numbers(
    predictions: Tensor, target: Tensor, group: Tensor | None, weight: Tensor
) -> dict[str, Tensor]:
    errors = (predictions - target).square()
    spread = (target - _mean(target, weight)).square()
    found = {"rmse": _mean(errors, weight).sqrt(), "baseline_rmse": _mean(spread, weight).sqrt()}
    return (
        found if group is None else found | {"worst_group_rmse": _means(errors, group, weight).max().sqrt()}
    )


def _of_classes(chosen: Tensor, target: Tensor, group: Tensor | None, weight: Tensor) -> dict[str, Tensor]:
    right = chosen == target
    found = {
        "accuracy": _mean(right, weight),
        "baseline_accuracy": target.bincount(weight).max() / weight.sum(),
        "balanced_accuracy": _means(right, target, weight).mean(),
    }
    return found if group is None else found | {"worst_group_accuracy": _means(right, group, weight).min()}


def _auc(scores: Tensor, positive: Tensor, weight: Tensor) -> Tensor:
    """The share of the pairs that are ranked rightly, with a tie as half. NaN unless both classes have rows."""
    ranks = scores.unique(return_inverse=True)[1]
    positives = ranks.bincount(weight * positive)
    negatives = ranks.bincount(weight * ~positive)
    return positives @ (negatives.cumsum(0) - negatives / 2) / (positives.sum() * negatives.sum())


def _of_fairness(chosen: Tensor, positive: Tensor, group: Tensor, weight: Tensor) -> dict[str, Tensor]:
    def extremes(among: Tensor) -> Tensor:
        """The lowest and the highest rate. NaN unless two groups have such rows."""
        rates = _means(chosen, group, weight * among)
        return torch.stack(rates.aminmax()) if len(rates) > 1 else rates.new_full((2,), math.nan)

    compared = {
        "demographic_parity": [torch.ones_like(positive)],
        "equal_opportunity": [positive],
        "equalized_odds": [positive, ~positive],
    }
    found = {}
    for criterion, choices in compared.items():
        lowest, highest = torch.stack([extremes(among) for among in choices], 1)
        found[f"{criterion}_difference"] = (highest - lowest).max()
        found[f"{criterion}_ratio"] = torch.where(highest == 0, 1.0, lowest / highest).min()
    return found


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return (weight * values).sum() / weight.sum()


def _means(values: Tensor, group: Tensor, weight: Tensor) -> Tensor:
    """For each group that has rows, or one NaN if none has. Group -1 is unknown, and left out."""
    totals = (group + 1).bincount(weight)[1:]
    means = ((group + 1).bincount(weight * values)[1:] / totals)[totals > 0]
    return means if len(means) else weight.new_full((1,), math.nan)
