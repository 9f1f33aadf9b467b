"""Ridge regression on a stream."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.base import RegressorMixin

from torch_cminimax.estimators._base import ContinualEstimator


class ContinualRegressor(RegressorMixin, ContinualEstimator):
    """Ridge regression with an intercept, near the optimum of all rows seen after every ``partial_fit``.

    Args:
        model: "linear", "trees" for boosted trees, which need LightGBM, or "network" for a hidden layer.
        penalty: λ in mean((y − ŷ)²) + λ‖w‖². "auto" follows the number of rows and the noise, as in
            ``problems.Regression``.
        budget: With a number, ``AutoSaddle`` learns, with so many gradient calls for each new row. By default
            ``ContinualNewton`` does, up to about 500 weights, and above that ``AutoSaddle`` with 300 calls.
            Trees get 20. Under ``AutoSaddle``, ``fit`` spends at least about 200,000 in all.
        window: With a number, the model fits only so many latest rows, and older ones are not kept.
        memory: With a number, it keeps and fits only so many rows, a uniform sample of all those seen.
        samples_per_stage: With a number, ``partial_fit`` learns its rows in stages of so many, and not in one.
        trust_units: Whether to learn a later frame in which a column seems to be in other units.
        random_state: Seeds the draws of rows.

    Attributes:
        coef_: A weight for each feature.
        coef_names_: The features' names. A frame's column may have become several.
        intercept_: The intercept.
        row_counts_: How many rows of the last call with ``ids`` were new, replaced, unchanged, and so on.
        method_: "ContinualNewton" or "AutoSaddle".
        optimizer_: The optimizer that holds the rows, for ``gradient_mapping`` and the other metrics.
    """

    def __init__(
        self,
        *,
        model: Literal["linear", "trees", "network"] = "linear",
        penalty: float | Literal["auto"] = "auto",
        budget: int | None = None,
        window: int | None = None,
        memory: int | None = None,
        samples_per_stage: int | None = None,
        trust_units: bool = False,
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.penalty = penalty
        self.budget = budget
        self.window = window
        self.memory = memory
        self.samples_per_stage = samples_per_stage
        self.trust_units = trust_units
        self.random_state = random_state

    @property
    def coef_(self) -> np.ndarray:
        return self._fitted.coefficients()[0][0]

    @property
    def intercept_(self) -> float:
        return self._fitted.coefficients()[1][0]

    def fit(self, X: Any, y: Any, sample_weight: Any = None, ids: Any = None) -> Self:
        """Forget earlier rows, and fit these."""
        return self._take(X, y, sample_weight, ids, is_whole=True)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, ids: Any = None) -> Self:
        """Add these rows to those seen. With ``ids``, a row whose id is held replaces the old one."""
        return self._take(X, y, sample_weight, ids, is_whole=False)

    def predict(self, X: Any) -> np.ndarray:
        return self._scores(X)[:, 0]
