"""Progressive validation: every row is predicted just before it is learned."""

from collections import Counter
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax._lookup import predicts
from torch_cminimax.problems import Problem
from torch_cminimax.problems._classification import at_cutoff, cutoff_of

_DIGITS = 7  # Later ones depend on how the stages were grouped into steps.


class Progressive:
    """Measures a problem's predictions as they are handed over. A row of weight k counts k times.

    Attributes:
        sums: Over all rows predicted so far. Checkpoints hold them.
        listener: If set, it is called with the number of the first row, the predictions as they are made, and the
            same ``at_cutoff``.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.sums: Counter[str] = Counter()
        self.listener: Callable[[int, Tensor, Tensor], None] | None = None

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None for a problem that has nothing to predict."""
        return (
            cls(problem)
            if predicts(type(problem)) and {"features", "target"} <= set(problem.fields)
            else None
        )

    def predict(self, rows: Batch) -> Tensor:
        features = rows[self._problem.fields.index("features")]
        described = {"_description": rows[-1]} if "grown" in self._problem.fields else {}
        scores = self._problem.predict(features.to(next(self._problem.parameters())), **described)
        if cutoff_of(self._problem) is None:
            return scores
        return torch.cat([scores, at_cutoff(scores, self._problem)], 1)  # It may have moved before ``add``.

    def add(self, rows: Batch, predictions: Tensor, first_row: int) -> None:
        """``predictions`` are for the first of these rows."""
        decisive = predictions
        if cutoff_of(self._problem) is not None:
            predictions, decisive = predictions.chunk(2, 1)
        if self.listener:
            self.listener(first_row, predictions, decisive)
        target = rows[self._problem.fields.index("target")][: len(predictions)].flatten()
        scores = predictions.cpu().double()
        weight = torch.ones(len(target), dtype=torch.float64, device="cpu")
        if "weight" in self._problem.fields:
            weight = rows[self._problem.fields.index("weight")][: len(target)].flatten().to(weight)
        found = {"rows": torch.ones_like(weight)}
        if self._problem.task == "multiclass":
            label = target.cpu().long().clamp(0, scores.shape[1] - 1)  # -1 may stand for class 0.
            found["accuracy"] = decisive.cpu().argmax(1) == label
            found["log_loss"] = torch.nn.functional.cross_entropy(scores, label, reduction="none")
        else:
            scores, target = scores.flatten(), target.cpu().double()
            if self._problem.task == "regression":
                found["squared_error"] = (scores - target).square()
            found |= {"accuracy": (scores > 0) == (target > 0), "not_signs": target.abs() != 1}
        self.sums.update({name: (weight * values).sum().item() for name, values in found.items()})

    def measures(self) -> dict[str, float]:
        if not self.sums["rows"]:
            return {}
        means = {name: total / self.sums["rows"] for name, total in self.sums.items() if name != "rows"}
        if means.pop("not_signs", 0) and "squared_error" in means:
            del means["accuracy"]
        if "squared_error" in means:
            means["rmse"] = means.pop("squared_error") ** 0.5
        return {f"progressive_{name}": float(f"{value:.{_DIGITS}g}") for name, value in means.items()}
