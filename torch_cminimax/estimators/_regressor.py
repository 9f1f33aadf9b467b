"""Ridge regression on a stream."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.base import RegressorMixin

from torch_cminimax.estimators._base import ContinualEstimator
from torch_cminimax.problems import Regression


class ContinualRegressor(RegressorMixin, ContinualEstimator):
    """Ridge regression with an intercept, near the optimum of all rows seen after every ``partial_fit``.

    Args:
        penalty: λ in mean((y − ŷ)²) + λ‖w‖². "auto" follows the number of rows and the noise, as in
            ``problems.Regression``.
        budget: Gradient calls for each new row.
        window: With a number, the model fits only so many latest rows, and older ones are not kept.
        samples_per_stage: With a number, ``partial_fit`` learns its rows in stages of so many, and not in one.
        random_state: Seeds the draws of rows.

    Attributes:
        coef_: A weight for each column.
        intercept_: The intercept.
        optimizer_: The ``AutoSaddle`` that holds the rows, for ``gradient_mapping`` and the other metrics.
    """

    def __init__(
        self,
        *,
        penalty: float | Literal["auto"] = "auto",
        budget: int = 300,
        window: int | None = None,
        samples_per_stage: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.penalty, self.budget, self.random_state = penalty, budget, random_state
        self.window, self.samples_per_stage = window, samples_per_stage

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Forget earlier rows, and fit these."""
        return self._take(X, y, sample_weight, is_whole=True)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add these rows to those seen."""
        return self._take(X, y, sample_weight, is_whole=False)

    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)

    def _take(self, X: Any, y: Any, sample_weight: Any, is_whole: bool) -> Self:
        is_first = is_whole or not self.__sklearn_is_fitted__()
        X, y, weight = self._validated(X, y, sample_weight, is_first, y_numeric=True)
        if is_first:
            self._begin(Regression, X, penalty=self.penalty)
        try:
            self._learn(X, y.astype(np.float64), weight, is_whole=is_whole)
        finally:  # Stages before a failure stand.
            (self.coef_,), (self.intercept_,) = self._coefficients()
        return self
