"""Logistic regression on a stream, with a bound on unfairness if one is wanted."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from torch_cminimax import _checks
from torch_cminimax._errors import warn
from torch_cminimax._learner.groups import SensitiveGroups
from torch_cminimax._learner.labels import Labels
from torch_cminimax._learner.sizes import Sizes, by_class_number, growing_sizes
from torch_cminimax.estimators._base import ContinualEstimator
from torch_cminimax.problems import Classification

_ROOM_FOR_GROUPS = (2, 8, 32, _checks.MOST_GROUPS)
"""Each size is compiled once, so there is room to spare for groups that come late."""


class ContinualClassifier(ClassifierMixin, ContinualEstimator):
    """Logistic regression with an intercept, near the optimum of all rows seen after every ``partial_fit``.

    With ``fairness``, its decisions on those rows keep to ``bound``, or there is a ``BoundWarning``. Predicting needs
    no groups, and is not random.

    Args:
        fairness: "demographic_parity", "equal_opportunity" or "equalized_odds", as in ``losses.Fairness``. It
            needs two classes, and ``sensitive_features``.
        bound: The most by which two groups' rates may differ.
        pos_label: The positive one of two classes, by default ``classes_[1]``.
        class_weight: "balanced", or a dict from labels to weights. A label left out has the weight 1.
        penalty: λ in mean(cross-entropy) + λ‖w‖². "auto" is 1 / 2n, as with ``LogisticRegression(C=1)``.
        budget: Gradient calls for each new row.
        window: With a number, the model fits only so many latest rows, and older ones are not kept.
        samples_per_stage: With a number, ``partial_fit`` learns its rows in stages of so many, and not in one.
        trust_units: Whether to learn a later frame in which a column seems to be in other units.
        random_state: Seeds the draws of rows.

    Attributes:
        classes_: The labels, sorted.
        groups_: The groups in order of arrival, which is how ``losses.report(optimizer_)`` numbers them.
        coef_: The weights, in one line for two classes and otherwise in one for each class.
        coef_names_: The features' names. A frame's column may have become several.
        intercept_: The intercept of each line.
        optimizer_: The ``AutoSaddle`` that holds the rows, for ``losses.report`` and the metrics.
    """

    _kind = Classification
    _labels: Labels
    _groups: SensitiveGroups
    _changeable = (*ContinualEstimator._changeable, "bound")

    def __init__(
        self,
        *,
        fairness: str | None = None,
        bound: float = 0.01,
        pos_label: Any = None,
        class_weight: Literal["balanced"] | Mapping[Any, float] | None = None,
        penalty: float | Literal["auto"] = "auto",
        budget: int = 300,
        window: int | None = None,
        samples_per_stage: int | None = None,
        trust_units: bool = False,
        random_state: Any = None,
    ) -> None:
        self.fairness = fairness
        self.bound = bound
        self.pos_label = pos_label
        self.class_weight = class_weight
        self.penalty = penalty
        self.budget = budget
        self.window = window
        self.samples_per_stage = samples_per_stage
        self.trust_units = trust_units
        self.random_state = random_state

    @property
    def classes_(self) -> np.ndarray:
        check_is_fitted(self)
        return np.sort(self._labels.values)

    @property
    def groups_(self) -> list[Hashable]:
        check_is_fitted(self)
        return list(self._groups.values)

    @property
    def coef_(self) -> np.ndarray:
        return self._coefficients()[0]

    @property
    def intercept_(self) -> np.ndarray:
        return self._coefficients()[1]

    def fit(self, X: Any, y: Any, sample_weight: Any = None, sensitive_features: Any = None) -> Self:
        """Forget earlier rows, and fit these."""
        return self._take(X, y, None, sample_weight, sensitive_features, is_whole=True)

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None, sensitive_features: Any = None
    ) -> Self:
        """Add these rows to those seen.

        Args:
            X: An array or a sparse matrix, or a pandas or Polars frame with columns of any kind.
            y: The labels. One that is new joins the model.
            classes: Labels to expect. It is needed only if the first rows are all of one class.
            sample_weight: For each row, as how many rows it counts.
            sensitive_features: Each row's group, as any hashable value, or as several columns whose
                combinations are the groups. One that is new joins the model, and a missing one is a group too.
        """
        return self._take(X, y, classes, sample_weight, sensitive_features, is_whole=False)

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X, *self._coefficients())
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else softmax(scores, axis=1)

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def _take(
        self, X: Any, y: Any, classes: Any, sample_weight: Any, sensitive_features: Any, is_whole: bool
    ) -> Self:
        with self._whole_or_not_at_all(starts_again=is_whole):
            X, y, weight = self._validated(X, y, sample_weight)
            kept = weight > 0
            if self.__sklearn_is_fitted__():
                self._labels = self._labels.extended(y[kept], classes) if kept.any() else self._labels
                if self.fairness is not None:
                    self._learner.set_bound(self.bound)
            else:
                has_two = len(np.unique(y[kept])) > 1
                self._labels = Labels.first(y[kept] if has_two else y, classes, self.pos_label)
                self._groups = SensitiveGroups()
            columns = {"target": self._labels.encode(y[kept])} | self._group_column(sensitive_features, kept)
            self._learn(X, columns, weight, is_whole)
        return self

    def _group_column(self, given: Any, kept: np.ndarray) -> dict[str, np.ndarray]:
        if self.fairness is None:
            if given is not None:
                warn(
                    "sensitive_features has no effect without a criterion, such as fairness='demographic_parity'."
                )
            return {}
        if given is None:
            raise ValueError(f"fairness={self.fairness!r} needs each row's group: pass sensitive_features=.")
        self._groups, numbers = self._groups.extended(given, kept)
        return {"group": numbers}

    def _sizes(self) -> Sizes:
        labels = self._labels.values.tolist()
        room = next(size for size in _ROOM_FOR_GROUPS if size >= len(self._groups.values))
        sizes = growing_sizes(self._features.width, labels, room, weighted=True)
        given = self.class_weight
        if given is None or given == "balanced":
            return sizes
        if not isinstance(given, Mapping):
            raise ValueError(
                f"class_weight must be 'balanced', or a dict from labels to weights, got {given!r}."
            )
        if (unknown := given.keys() - set(labels)) and set(labels) - given.keys():
            raise ValueError(
                f"class_weight names {unknown.pop()!r}, and the labels are {labels}. Spell it as they "
                "are, or list a label that is yet to come in classes=."
            )
        return sizes | {"class_weight": by_class_number(given, labels)}

    def _problem_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("fairness", "bound", "class_weight", "penalty")}

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """By sorted label. Of two classes, the one line is for ``classes_[1]``, whichever is the positive one."""
        weight, intercept = super()._coefficients()
        order = self._labels.order
        if len(order) > 2:
            return weight[order], intercept[order]
        return (weight, intercept) if order[1] else (-weight, -intercept)
