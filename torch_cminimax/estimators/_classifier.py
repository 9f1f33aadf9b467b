"""Logistic regression on a stream, with a bound on unfairness if one is wanted."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin

from torch_cminimax._learner.labels import Labels
from torch_cminimax.estimators._base import ContinualEstimator


class ContinualClassifier(ClassifierMixin, ContinualEstimator):
    """Logistic regression with an intercept, near the optimum of all rows seen after every ``partial_fit``.

    With ``fairness``, its decisions on those rows keep to ``bound``, or there is a ``BoundWarning``. Predicting needs
    no groups, and is not random. ``bound``, ``ratio_bound``, ``threshold`` and ``positive_rate`` may be changed by
    ``set_params``, and take effect with the next ``partial_fit``.

    Args:
        model: "linear", "trees" for boosted trees, which need LightGBM, or "network" for a hidden layer.
        fairness: "demographic_parity", "equal_opportunity" or "equalized_odds", as in ``losses.Fairness``. It
            needs two classes, and ``sensitive_features``.
        bound: The most by which two groups' rates may differ.
        ratio_bound: In place of ``bound``, the share of the highest group's rate that the lowest must reach.
        threshold: ``predict`` gives the positive one of two classes where its probability is above this.
        positive_rate: In place of ``threshold``, the share of the rows held that gets the positive class.
        pos_label: The positive one of two classes, by default ``classes_[1]``.
        class_weight: "balanced", or a dict from labels to weights. A label left out has the weight 1.
        penalty: λ in mean(cross-entropy) + λ‖w‖². "auto" is 1 / 2n, as with ``LogisticRegression(C=1)``.
        budget: With a number, ``AutoSaddle`` learns, with so many gradient calls for each new row. By default
            ``ContinualNewton`` does, up to about 500 weights, and above that ``AutoSaddle`` with 300 calls.
            Trees get 20. Under ``AutoSaddle``, ``fit`` spends at least about 200,000 in all.
        window: With a number, the model fits only so many latest rows, and older ones are not kept.
        memory: With a number, it keeps and fits only so many rows, a uniform sample of all those seen.
        samples_per_stage: With a number, ``partial_fit`` learns its rows in stages of so many, and not in one.
        trust_units: Whether to learn a later frame in which a column seems to be in other units.
        random_state: Seeds the draws of rows.

    Attributes:
        classes_: The labels, sorted.
        groups_: The groups in order of arrival, which is how ``losses.report(optimizer_)`` numbers them.
        coef_: The weights, in one line for two classes and otherwise in one for each class.
        coef_names_: The features' names. A frame's column may have become several.
        intercept_: The intercept of each line.
        threshold_: The threshold in force, which a ``positive_rate`` finds.
        row_counts_: How many rows of the last call with ``ids`` were new, replaced, unchanged, and so on.
        method_: "ContinualNewton" or "AutoSaddle".
        optimizer_: The optimizer that holds the rows, for ``losses.report`` and the metrics.
    """

    # For pickles of release 0.2.0.
    ratio_bound = None
    threshold = 0.5
    positive_rate = None
    pos_label = None

    def __init__(
        self,
        *,
        model: Literal["linear", "trees", "network"] = "linear",
        fairness: str | None = None,
        bound: float = 0.01,
        ratio_bound: float | None = None,
        threshold: float = 0.5,
        positive_rate: float | None = None,
        pos_label: Any = None,
        class_weight: Literal["balanced"] | Mapping[Any, float] | None = None,
        penalty: float | Literal["auto"] = "auto",
        budget: int | None = None,
        window: int | None = None,
        memory: int | None = None,
        samples_per_stage: int | None = None,
        trust_units: bool = False,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.fairness = fairness
        self.bound = bound
        self.ratio_bound = ratio_bound
        self.threshold = threshold
        self.positive_rate = positive_rate
        self.pos_label = pos_label
        self.class_weight = class_weight
        self.penalty = penalty
        self.budget = budget
        self.window = window
        self.memory = memory
        self.samples_per_stage = samples_per_stage
        self.trust_units = trust_units
        self.random_state = random_state

    @property
    def classes_(self) -> np.ndarray:
        labels: Any = self._fitted.labels
        return np.sort(labels.values)

    @property
    def groups_(self) -> list[Hashable]:
        return list(self._fitted.groups.values)

    @property
    def coef_(self) -> np.ndarray:
        return self._fitted.coefficients()[0]

    @property
    def intercept_(self) -> np.ndarray:
        return self._fitted.coefficients()[1]

    @property
    def threshold_(self) -> float:
        return self._fitted.cutoff.threshold

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, sensitive_features: Any = None, ids: Any = None
    ) -> Self:
        """Forget earlier rows, and fit these."""
        return self._take(X, y, sample_weight, ids, is_whole=True, groups=sensitive_features)

    def partial_fit(
        self,
        X: Any,
        y: Any,
        classes: Any = None,
        sample_weight: Any = None,
        sensitive_features: Any = None,
        ids: Any = None,
    ) -> Self:
        """Add these rows to those seen.

        Args:
            X: An array or a sparse matrix, or a pandas or Polars frame with columns of any kind.
            y: The labels. One that is new joins the model.
            classes: Labels to expect. It is needed only if the first rows are all of one class.
            sample_weight: For each row, as how many rows it counts.
            sensitive_features: Each row's group, as any hashable value, or as several columns whose
                combinations are the groups. One that is new joins the model, and a row without one binds nothing.
                One missing cell among several columns is enough for that. Unlike in a file, "NA" names a group.
            ids: Each row's id, as any hashable value, in all calls or in none. A row whose id is held replaces
                the old one, or with the weight 0 removes it. A row without a label is skipped.
        """
        return self._take(
            X, y, sample_weight, ids, is_whole=False, classes=classes, groups=sensitive_features
        )

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return expit(scores[:, None] * (-1.0, 1.0)) if scores.ndim == 1 else softmax(scores, axis=1)

    def predict(self, X: Any) -> np.ndarray:
        return self._fitted.decisions(self._scores(X))

    def _first_labels(self, y: np.ndarray, weight: np.ndarray, classes: Any) -> Labels:
        return Labels.first(
            y[weight > 0] if len(np.unique(y[weight > 0])) > 1 else y, classes, self.pos_label
        )
