"""Least squares, for use rather than from a paper."""

from typing import Literal

import torch
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax.losses._inputs import by_row
from torch_cminimax.problems._grown import Forest, HiddenUnits, grown_part
from torch_cminimax.problems._penalty import RidgePenalty
from torch_cminimax.problems._supervised import Objective, Supervised


class Regression(Supervised):
    """Ridge regression with an intercept: the mean squared error plus λ‖w‖².

    A batch is (features, target), then the group if the objective is "worst_group", then the weight if
    ``weighted``. ``fields`` lists them.

    Args:
        features: The number of features.
        groups: The number of groups, at most 100.
        hidden: The width of a ReLU layer, or 0 for a linear model. Its first weights are drawn from torch's
            global generator.
        penalty: λ. "auto" is α / n for n rows, where generalized cross-validation chooses α. With a hidden
            layer or over 520 features, α is between 0.01 and 10, and follows the unexplained share of the variance.
            It can then stay at 10 if the target lies in small differences between columns: give a number.
        weighted: Whether each row has a weight, 0 or more. Cross-validation takes a whole weight k as k
            copies, so with few rows for each feature such weights make "auto" too weak.
        objective: What is made least: the "mean" loss, the mean loss of the "worst_group", or that of the worst
            share ``tail`` of the rows ("cvar").
        tail: That share.
    """

    def __init__(
        self,
        features: int,
        *,
        groups: int = 2,
        hidden: int = 0,
        penalty: float | Literal["auto"] = "auto",
        weighted: bool = False,
        objective: Objective = "mean",
        tail: float = 0.1,
    ) -> None:
        super().__init__(features, 1, groups, hidden, objective, tail)
        self.penalty = RidgePenalty(penalty, 1.0, weighted)
        self.penalty.suit(self.features, self.hidden is None)
        self._choose_fields(weighted)

    def grow(self, *, groups: int | None = None, features: int | None = None) -> None:
        super().grow(groups=groups, features=features)
        self.penalty.suit(self.features, self.hidden is None)
        if isinstance(grown_part(self), Forest):  # Trees fit their own rows too well to tell the noise.
            self.penalty.is_studied = self.penalty.is_audited = False
        elif isinstance(units := grown_part(self), HiddenUnits):
            self.penalty.hidden_units = len(units.slopes)

    def loss(self, batch: Batch) -> Tensor:
        rows = self._named(batch)
        features = rows["features"]
        prediction = self._outputs(features, rows.get("grown"))[:, 0]
        target, weight = by_row(
            self, target=rows["target"], weight=rows.get("weight", torch.ones_like(prediction))
        )
        fit = self._fit(weight * (prediction - target).square(), rows)
        units = [rows["grown"]] if isinstance(grown_part(self), HiddenUnits) else []
        return self.penalty(weight, fit, self._squares(), *units, features, target, prediction)

    def predict(self, features: Tensor, *, _description: Tensor | None = None) -> Tensor:
        if isinstance(forest := grown_part(self), Forest):
            features = forest.within_range(features)
        return self._outputs(features, _description)[:, 0]
