"""Logistic regression on a stream, with a bound on unfairness if one is wanted."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets, unique_labels

from torch_cminimax import _checks
from torch_cminimax.estimators._base import ContinualEstimator
from torch_cminimax.problems import Classification

_ROOM_FOR_GROUPS = (2, 8, 32, _checks.MOST_GROUPS)
"""Each size is compiled once, so there is room to spare for groups that come late."""


class ContinualClassifier(ClassifierMixin, ContinualEstimator):
    """Logistic regression with an intercept, near the optimum of all rows seen after every ``partial_fit``.

    With ``fairness``, its decisions on those rows keep to ``bound``. Predicting needs no groups, and is not random.

    Args:
        fairness: "demographic_parity", "equal_opportunity" or "equalized_odds", as in ``losses.Fairness``. It
            needs two classes, of which ``classes_[1]`` is the positive one, and ``sensitive_features``.
        bound: The most by which two groups' rates may differ.
        class_weight: "balanced", or a dict from labels to weights. A label left out has the weight 1.
        penalty: λ in mean(cross-entropy) + λ‖w‖². "auto" is 1 / 2n, as with ``LogisticRegression(C=1)``.
        budget: Gradient calls for each new row.
        window: With a number, the model fits only so many latest rows, and older ones are not kept.
        samples_per_stage: With a number, ``partial_fit`` learns its rows in stages of so many, and not in one.
        random_state: Seeds the draws of rows.

    Attributes:
        classes_: The labels, sorted.
        groups_: The groups in order of arrival, which is how ``losses.report(optimizer_)`` numbers them.
        coef_: The weights, in one line for two classes and otherwise in one for each class.
        intercept_: The intercept of each line.
        optimizer_: The ``AutoSaddle`` that holds the rows, for ``losses.report`` and the metrics.
    """

    groups_: list[Hashable]
    _changeable = (*ContinualEstimator._changeable, "bound")

    def __init__(
        self,
        *,
        fairness: str | None = None,
        bound: float = 0.01,
        class_weight: Literal["balanced"] | Mapping[Any, float] | None = None,
        penalty: float | Literal["auto"] = "auto",
        budget: int = 300,
        window: int | None = None,
        samples_per_stage: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.fairness, self.bound, self.class_weight = fairness, bound, class_weight
        self.penalty, self.budget, self.random_state = penalty, budget, random_state
        self.window, self.samples_per_stage = window, samples_per_stage

    def fit(self, X: Any, y: Any, sample_weight: Any = None, sensitive_features: Any = None) -> Self:
        """Forget earlier rows, and fit these."""
        return self._take(X, y, None, sample_weight, sensitive_features, is_whole=True)

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None, sensitive_features: Any = None
    ) -> Self:
        """Add these rows to those seen.

        Args:
            X: An array, frame or sparse matrix.
            y: The labels. One that is new joins the model.
            classes: Labels to expect. It is needed only if the first rows are all of one class.
            sample_weight: A weight for each row.
            sensitive_features: Each row's group, as any hashable value, or as several columns whose
                combinations are the groups. One that is new joins the model.
        """
        return self._take(X, y, classes, sample_weight, sensitive_features, is_whole=False)

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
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
        is_first = is_whole or not self.__sklearn_is_fitted__()
        X, y, weight = self._validated(X, y, sample_weight, is_first)
        labels = self._labels_with(y, classes, is_first)
        groups = {group: k for k, group in enumerate([] if is_first else self.groups_)}
        numbers = [
            groups.setdefault(group, len(groups)) for group in self._groups_of(sensitive_features, len(y))
        ]
        room = next((size for size in _ROOM_FOR_GROUPS if size >= len(groups)), len(groups))
        weight = weight * self._class_weights(y, labels)
        if is_first:
            balanced = "balanced" if self.class_weight == "balanced" else None
            options = {"fairness": self.fairness, "class_weight": balanced, "penalty": self.penalty}
            self._begin(Classification, X, classes=len(labels), groups=room, **options)
        problem = self._problem
        if self.fairness is not None and problem.fairness.bound != self.bound:
            problem.fairness.bound = self.bound
        if (problem.classes, problem.groups) != (len(labels), room):
            problem.grow(classes=len(labels), groups=room)
        self._labels, self.groups_ = labels, list(groups)

        order = np.argsort(labels)
        target = order[np.searchsorted(labels[order], y)]
        try:
            self._learn(X, target, *([np.array(numbers)] if numbers else []), weight, is_whole=is_whole)
        finally:  # Stages before a failure stand.
            lines = order if len(labels) > 2 else [0]
            self.classes_ = labels[order]
            self.coef_, self.intercept_ = (values[lines] for values in self._coefficients())
        return self

    def _labels_with(self, y: np.ndarray, classes: Any, is_first: bool) -> np.ndarray:
        """All labels in the order of the problem's class numbers: the first ones sorted, then those that came later."""
        known: list[np.ndarray] = [] if is_first else [self._labels]
        if known and classes is None and np.isin(y, self._labels).all():
            return self._labels
        check_classification_targets(y)
        if classes is not None and len(unlisted := np.setdiff1d(y, classes)):
            raise ValueError(
                f"y has the label {unlisted[0]!r}, which classes lacks. Add it, or leave out classes."
            )
        labels = unique_labels(y if classes is None else np.asarray(classes), *known)
        if len(labels) < 2:
            raise ValueError(
                "The rows are all of one class. Give partial_fit the labels to expect as classes=."
            )
        return np.concatenate([*known, np.setdiff1d(labels, self._labels)]) if known else labels

    def _class_weights(self, y: np.ndarray, labels: np.ndarray) -> Any:
        given = self.class_weight
        if given is None or given == "balanced":
            return 1.0
        if not isinstance(given, Mapping):
            raise ValueError(
                f"class_weight must be 'balanced', or a dict from labels to weights, got {given!r}."
            )
        if (unknown := given.keys() - set(labels.tolist())) and set(labels.tolist()) - given.keys():
            raise ValueError(
                f"class_weight names {unknown.pop()!r}, and the labels are {labels.tolist()}. Spell it as they "
                "are, or list a label that is yet to come in classes=."
            )
        weights = {label: _checks.non_negative("A class's weight", value) for label, value in given.items()}
        return np.array([weights.get(label, 1.0) for label in y.tolist()])

    def _groups_of(self, given: Any, rows: int) -> list[Hashable]:
        if self.fairness is None:
            if given is not None:
                warnings.warn(
                    "sensitive_features has no effect without a criterion, such as fairness='demographic_parity'.",
                    stacklevel=4,
                )
            return []
        if given is None:
            raise ValueError(f"fairness={self.fairness!r} needs each row's group: pass sensitive_features=.")
        cells = (
            np.asarray(given, dtype=object) if hasattr(given, "shape") else np.fromiter(given, dtype=object)
        )
        if len(cells) != rows or pd.isna(cells).any():
            raise ValueError(
                f"sensitive_features must give a group for each of the {rows} rows, and has {len(cells)} with "
                f"{pd.isna(cells).sum()} missing. Give rows without a group one of their own."
            )
        groups = (cells[:, 0] if cells.shape[1:] == (1,) else cells).tolist()
        return [tuple(group) if isinstance(group, list) else group for group in groups]
