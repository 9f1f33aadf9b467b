"""From arrays to an optimizer's stages."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torch_cminimax._history.sparse import csr_from_parts
from torch_cminimax.estimators._scales import Scales
from torch_cminimax.optim import AutoSaddle
from torch_cminimax.problems import Classification, Regression

_WIDTH_STEP = 16
"""Columns are padded to a multiple of this. Each width is compiled once, so near ones share that wait."""
_WIDEST_DENSE = 256
_FIT_STAGES = 12
_FEWEST_FIT_CALLS = 200_000
"""``fit`` takes several stages, as the losses correct themselves between them, and is generous with few rows."""


class ContinualEstimator(BaseEstimator):
    """A linear problem under ``AutoSaddle``, in float64."""

    budget: int
    window: int | None
    samples_per_stage: int | None
    random_state: Any
    _changeable: tuple[str, ...] = ("budget", "samples_per_stage", "random_state")
    """The parameters that may change between two calls of ``partial_fit``."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "optimizer_") and self.optimizer_.stage > 0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(
        self, X: Any, y: Any, sample_weight: Any, is_first: bool, **checks: Any
    ) -> tuple[Any, Any, Any]:
        if not is_first:
            for name, value in self._begun_with.items():
                if name not in self._changeable and getattr(self, name) != value:
                    raise ValueError(
                        f"{name} has changed since the first rows. Call fit to start again with it."
                    )
        X, y = validate_data(self, X, y, reset=is_first, accept_sparse="csr", dtype=np.float64, **checks)
        if sample_weight is None:
            return X, y, np.ones(len(y))
        if np.isscalar(sample_weight):
            sample_weight = np.full(len(y), sample_weight)
        weight = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
        check_consistent_length(y, weight)
        if weight.ndim != 1 or (weight < 0).any():
            raise ValueError("sample_weight must be one number for each row, and none can be negative.")
        return X, y, weight

    def _begin(self, kind: type[Classification | Regression], X: Any, **options: Any) -> None:
        width = -(-X.shape[1] // _WIDTH_STEP) * _WIDTH_STEP
        problem = kind(width, weighted=True, **options).double()
        seed = check_random_state(self.random_state).randint(2**31)
        self.optimizer_ = AutoSaddle(
            problem.param_groups(),
            problem.loss,
            budget=self.budget,
            window=self.window,
            seed=seed,
            sharded=False,
        )
        self._problem: Any = problem
        self._is_sparse = scipy.sparse.issparse(X) and width > _WIDEST_DENSE
        self._scales = Scales()
        self._begun_with = self.get_params()

    def _learn(self, X: Any, *columns: np.ndarray, is_whole: bool) -> None:
        """Take in rows, of which the last column is the weight. Those of a stage that fails are not kept."""
        if is_whole and not columns[-1].any():
            raise ValueError("Every sample weight is zero. Give some rows a weight above zero.")
        self._scales.add(X, getattr(self, "feature_names_in_", None))
        optimizer = self.optimizer_
        optimizer.budget = self.budget
        batch = (self._features(X), *(torch.tensor(np.ascontiguousarray(c)) for c in columns))
        rows = X.shape[0]
        if not is_whole:
            size = rows if self.samples_per_stage is None else self.samples_per_stage
            return optimizer.stream(batch, samples_per_stage=size)
        held = min(rows, self.window or rows)
        calls = max(self.budget * held, _FEWEST_FIT_CALLS) // _FIT_STAGES
        try:
            optimizer.budget = max(calls // held, 10)
            optimizer.stream(batch, samples_per_stage=rows)
            optimizer.budget = calls  # The other stages have no new rows.
            for _ in range(_FIT_STAGES - 1):
                optimizer.step()
        finally:
            optimizer.budget = self.budget
        return None

    def _features(self, X: Any) -> Tensor:
        width = self._problem.weight.shape[1]
        if not self._is_sparse:
            padded = np.zeros((X.shape[0], width))
            padded[:, : X.shape[1]] = X.toarray() if scipy.sparse.issparse(X) else X
            return torch.from_numpy(padded)
        X = scipy.sparse.csr_array(X, copy=True)
        X.sum_duplicates()
        lengths, columns, values = map(torch.from_numpy, (np.diff(X.indptr), X.indices, X.data))
        return csr_from_parts(lengths.long(), columns, values, width)

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        weight = self._problem.weight.detach().numpy()
        intercept = self._problem.intercept.detach().numpy()
        return weight[:, : self.n_features_in_].copy(), intercept.copy()

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse="csr", dtype=np.float64)
        return X @ self.coef_.T + self.intercept_
