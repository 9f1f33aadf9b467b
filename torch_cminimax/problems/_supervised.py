"""What classification and regression share: the model, the objective and the rows' weights."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_cminimax import _checks, losses
from torch_cminimax._history import Batch
from torch_cminimax.losses._term import GroupedTerm, Term, resize
from torch_cminimax.problems._base import Problem
from torch_cminimax.problems._grown import grown_part

Objective = Literal["mean", "worst_group", "cvar"]


class Supervised(Problem):
    """A linear model, on the features or on a ReLU layer. Its weights are penalized, and its intercepts not."""

    def __init__(
        self, features: int, outputs: int, groups: int, hidden: int, objective: Objective, tail: float
    ) -> None:
        super().__init__()
        features, hidden = _checks.count("features", features), _checks.whole_number("hidden", hidden)
        self.groups, tail = _checks.group_count("groups", groups), _checks.fraction("tail", tail)
        self.hidden = nn.Linear(features, hidden) if hidden else None
        self.weight = nn.Parameter(torch.zeros(outputs, hidden or features))
        self.intercept = nn.Parameter(torch.zeros(outputs))
        self.objective: losses.GroupDRO | losses.CVaR | None = None
        if _checks.one_of("mean", "worst_group", "cvar")("objective", objective) != "mean":
            self.objective = losses.CVaR(tail) if objective == "cvar" else losses.GroupDRO(groups)

    def param_groups(self) -> list[dict[str, Any]]:
        layers = [layer for layer in (self.hidden, grown_part(self)) if layer is not None]
        model = [self.weight, self.intercept, *(param for layer in layers for param in layer.parameters())]
        terms = [term for term in self.children() if isinstance(term, Term)]
        return [{"params": model}, *(group for term in terms for group in term.param_groups())]

    @property
    def features(self) -> int:
        return self._first_weight.shape[1]

    @property
    def _first_weight(self) -> Tensor:
        return self.weight if self.hidden is None else self.hidden.weight

    def grow(self, *, groups: int | None = None, features: int | None = None) -> None:
        """Make room for so many groups and features, and keep what has been learned.

        After more groups, the optimizer goes on by itself. It cannot take wider rows than those that it holds.
        """
        if features is not None and (added := _checks.count("features", features) - self.features) > 0:
            resize(self._first_weight, nn.functional.pad(self._first_weight, (0, added)))
            if self.hidden is not None:
                self.hidden.in_features = features
            self._fit_grown_part()
        if groups is not None:
            self.groups = max(self.groups, _checks.group_count("groups", groups))
            for term in self._terms_by_group():
                term.grow(self.groups)

    def _fit_grown_part(self) -> None:
        if grown := grown_part(self):
            grown.make_room(self.features, len(self.weight))

    def _terms_by_group(self) -> list[GroupedTerm]:
        return [term for term in self.children() if isinstance(term, losses.GroupDRO | losses.Fairness)]

    def _choose_fields(self, weighted: bool, has_class_weights: bool = False) -> None:
        if self.objective is not None and (_checks.flag("weighted", weighted) or has_class_weights):
            raise ValueError(
                "The objectives 'worst_group' and 'cvar' choose the rows' weights themselves. Leave out the class "
                "and sample weights, or take objective='mean'."
            )
        self.fields = (
            "features",
            "target",
            *["group"] * bool(self._terms_by_group()),
            *["weight"] * weighted,
        )

    def _named(self, batch: Batch) -> dict[str, Tensor]:
        if len(batch) != len(self.fields):
            raise ValueError(
                f"This {type(self).__name__} takes batches of ({', '.join(self.fields)}), and got {len(batch)} "
                "tensors. The group comes with fairness or objective='worst_group', and the weight with weighted=True."
            )
        return batch if isinstance(batch, dict) else dict(zip(self.fields, batch, strict=True))

    def _outputs(self, features: Tensor, description: Tensor | None) -> Tensor:
        if self.hidden is not None:
            features = (features @ self.hidden.weight.T + self.hidden.bias).relu()
        outputs = features @ self.weight.T + self.intercept
        if grown := grown_part(self):
            return outputs + grown.scores(grown.describe(features) if description is None else description)
        return outputs

    def _squares(self) -> Tensor:
        squares = self.weight.square().sum()
        if grown := grown_part(self):
            return squares + grown.squares()
        return squares if self.hidden is None else squares + self.hidden.weight.square().sum()

    def _fit(self, row_losses: Tensor, rows: dict[str, Tensor]) -> Tensor:
        if isinstance(self.objective, losses.GroupDRO):
            return self.objective(row_losses, rows["group"])
        return row_losses.mean() if self.objective is None else self.objective(row_losses)
