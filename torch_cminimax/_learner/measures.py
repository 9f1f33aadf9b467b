"""How close a model is to the saddle point, and how good its predictions are."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torchmetrics.functional.classification import binary_auroc

from torch_cminimax import losses
from torch_cminimax._history import Batch
from torch_cminimax._learner.fields import name_fields, problem_batch
from torch_cminimax._learner.held_out_loss import HeldOutLoss
from torch_cminimax._lookup import predicts
from torch_cminimax._metrics.evaluation import mean_loss
from torch_cminimax._metrics.gradient_mapping import gradient_mapping
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem

COUNTERS = ("stage", "samples", "ifo", "refreshes")


def on_rows_held(optimizer: ContinualOptimizer, tau: float = 0.1) -> dict[str, float]:
    values = {"gradient_mapping": gradient_mapping(optimizer, tau), "loss": mean_loss(optimizer)}
    return values | losses.report(optimizer)


def on_held_out_rows(problem: Problem, batches: Iterable[Batch]) -> dict[str, float]:
    measures = HeldOutMeasures(problem)
    for batch in batches:
        measures.add(batch)
    return measures.compute()


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    try:
        with torch.no_grad():
            module.eval()
            yield
    finally:
        for part, training in modes.items():
            part.training = training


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
        if predicts(type(problem)) and fields.keys() >= {"features", "target"}:
            fields["predictions"] = problem.predict(fields["features"])
            for name in fields.keys() & {"predictions", "target", "protected", "group"}:
                self._columns[name].append(fields[name])

    def compute(self) -> dict[str, float]:
        """The measures that suit the task. One that these rows leave undefined is left out."""
        found: dict[str, float | Tensor] = {"loss": self._total_loss / self._rows} if self._rows else {}
        if self._columns:
            columns = {name: torch.cat(parts) for name, parts in self._columns.items()}
            found |= _of_task(self._problem.task, **{name: column.cpu() for name, column in columns.items()})
            found |= self._problem.measures(columns["predictions"], columns["target"])
        return held_out_names(found)


def like_parameters(batch: Batch, module: nn.Module) -> Batch:
    """``batch`` on the module's device, with real numbers in its dtype."""
    like = next(module.parameters())
    return apply_to_collection(batch, Tensor, lambda x: x.to(like if x.is_floating_point() else like.device))


def held_out_names(measures: Mapping[str, float | Tensor]) -> dict[str, float]:
    return {f"held_out_{name}": float(value) for name, value in measures.items() if math.isfinite(value)}


def _of_task(
    task: str,
    predictions: Tensor,
    target: Tensor,
    protected: Tensor | None = None,
    group: Tensor | None = None,
) -> dict[str, Tensor]:
    """A baseline is what the best constant prediction achieves on the same rows."""
    group = protected > 0 if group is None and protected is not None else group
    group = None if group is None else group.flatten().unique(return_inverse=True)[1]
    if task == "multiclass" and predictions.shape[1] != 2:
        return _of_classes(predictions.argmax(1), target.long(), group)
    scores = (predictions.diff() if task == "multiclass" else predictions).double().flatten()
    target = target.double().flatten()
    found = _of_numbers(scores, target, group) if task == "regression" else {}
    if task == "regression" and not (target.abs() == 1).all():
        return found
    chosen, positive = scores > 0, target > 0
    found |= _of_classes(chosen, positive.long(), group)
    if positive.any() and not positive.all():
        # Ranks, as torchmetrics would pass scores through a sigmoid, which ties the large ones.
        ranks = scores.unique(return_inverse=True)[1].double()
        found["auc"] = binary_auroc(ranks / len(ranks), positive.long(), validate_args=False)
    return found if group is None else found | _of_fairness(chosen, positive, group)


def _of_numbers(predictions: Tensor, target: Tensor, group: Tensor | None) -> dict[str, Tensor]:
    errors = (predictions - target).square()
    found = {"rmse": errors.mean().sqrt(), "baseline_rmse": target.std(correction=0)}
    return found if group is None else found | {"worst_group_rmse": _means(errors, group).max().sqrt()}


def _of_classes(chosen: Tensor, target: Tensor, group: Tensor | None) -> dict[str, Tensor]:
    right = (chosen == target).double()
    found = {
        "accuracy": right.mean(),
        "baseline_accuracy": target.bincount().max().double() / len(target),
        "balanced_accuracy": _means(right, target).mean(),
    }
    return found if group is None else found | {"worst_group_accuracy": _means(right, group).min()}


def _of_fairness(chosen: Tensor, positive: Tensor, group: Tensor) -> dict[str, Tensor]:
    def gap(among: Tensor) -> Tensor:
        """NaN unless two groups have such rows."""
        rates = _means(chosen[among], group[among])
        return rates.max() - rates.min() if len(rates) > 1 else torch.tensor(math.nan)

    return {
        "demographic_parity_difference": gap(torch.ones_like(positive)),
        "equal_opportunity_difference": gap(positive),
        "equalized_odds_difference": torch.maximum(gap(positive), gap(~positive)),
    }


def _means(values: Tensor, group: Tensor) -> Tensor:
    """For each group that has rows."""
    counts = group.bincount()
    return (group.bincount(values.double()) / counts)[counts > 0]
