"""What the estimators share: scikit-learn's checks of the arguments, which then go to a ``Learner``."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_cminimax._errors import BoundWarning, warn
from torch_cminimax._learner.features import Features
from torch_cminimax._learner.frames import as_pandas, holds_only_numbers, is_frame
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.sizes import Sizes, build_problem
from torch_cminimax.estimators._pickles import migrated
from torch_cminimax.optim import AutoSaddle
from torch_cminimax.problems import Classification, Regression


class ContinualEstimator(BaseEstimator):
    """A linear problem under ``AutoSaddle``, in float64."""

    budget: int
    window: int | None
    samples_per_stage: int | None
    trust_units: bool
    random_state: Any
    _kind: ClassVar[type[Classification | Regression]]
    _changeable: ClassVar[tuple[str, ...]] = ("budget", "samples_per_stage", "trust_units", "random_state")
    """The parameters that may change between two calls of ``partial_fit``."""
    _learner: Learner
    _features: Features
    _begun_with: dict[str, Any]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_learner")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state, type(self)))

    @property
    def optimizer_(self) -> AutoSaddle:
        check_is_fitted(self)
        assert isinstance(self._learner.optimizer, AutoSaddle)
        return self._learner.optimizer

    @property
    def coef_names_(self) -> list[str]:
        check_is_fitted(self)
        if self._features.frames:
            return self._features.frames.encoding.feature_names
        return list(getattr(self, "feature_names_in_", (f"x{k}" for k in range(self.n_features_in_))))

    @contextmanager
    def _whole_or_not_at_all(self, starts_again: bool) -> Iterator[None]:
        attributes = dict(vars(self))
        try:
            with torch.inference_mode(False), ExitStack() as stack:
                if starts_again:
                    self.__dict__.pop("_learner", None)
                elif self.__sklearn_is_fitted__():
                    self._require_same_parameters()
                    stack.enter_context(self._learner.whole_or_not_at_all())
                yield
        except BaseException:
            self.__dict__ = attributes
            raise

    def _require_same_parameters(self) -> None:
        for name, value in self._begun_with.items():
            if name not in self._changeable and getattr(self, name) != value:
                raise ValueError(f"{name} has changed since the first rows. Call fit to start again with it.")

    @property
    def _has_rows(self) -> bool:
        return self.__sklearn_is_fitted__() and self._learner.optimizer.samples > 0

    def _validated(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[Any, Any, np.ndarray]:
        """X is then numbers, or a pandas frame to be encoded."""
        is_first = not self._has_rows
        if is_first and is_frame(X) and not holds_only_numbers(X):
            X = as_pandas(validate_data(self, X, skip_check_array=True))
        elif not is_first and self._features.frames:
            X = self._features.frames.as_frame(X)
        else:
            X = X if is_first else self._filled(X)
            X, y = validate_data(self, X, y, reset=is_first, accept_sparse="csr", dtype=np.float64, **checks)
        if is_frame(X):
            y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
            check_consistent_length(X, y)
        return X, y, _weights(sample_weight, len(y))

    def _filled(self, X: Any) -> Any:
        """Missing cells in a later frame of numbers count as the mean of the rows seen."""
        if not is_frame(X) or (means := self._features.scales.means) is None or X.shape[1] != len(means):
            return X
        frame = as_pandas(X)
        if not frame.isna().any(axis=None):
            return X
        return frame.astype(np.float64).fillna(dict(zip(frame.columns, means, strict=True)))

    def _learn(self, X: Any, columns: dict[str, np.ndarray], weight: np.ndarray, is_whole: bool) -> None:
        """Take in the rows that weigh anything. ``columns`` has only those."""
        kept = weight > 0
        if is_whole and not kept.any():
            raise ValueError("Every sample weight is zero. Give some rows a weight above zero.")
        if kept.any() and not kept.all():
            X = X[kept]
            weight = weight[kept]
        if not self._has_rows:
            self._begin(X, weight if kept.any() else np.ones(len(kept)))
        elif self._features.frames and kept.any():
            self._features = self._features.extended(X, self.trust_units)
        learner = self._learner
        learner.grow(self._sizes())
        if not kept.any():
            return
        self._features, features = self._features.taking(X, weight, getattr(self, "feature_names_in_", None))
        fields = {
            name: torch.tensor(np.ascontiguousarray(x)) for name, x in (columns | {"weight": weight}).items()
        }
        self.optimizer_.budget = self.budget
        if is_whole:
            learner.solve(fields | {"features": features})
        else:
            learner.learn(fields | {"features": features}, self.samples_per_stage)
        for complaint in learner.meet_bound():
            warn(complaint, BoundWarning)

    def _begin(self, X: Any, weight: np.ndarray) -> None:
        self._features = Features.of_frame(X, weight) if is_frame(X) else Features.of_numbers(X)
        sizes = self._sizes()
        problem = build_problem(self._kind, sizes, self._problem_options()).double()
        seed = check_random_state(self.random_state).randint(2**31)
        optimizer = AutoSaddle(
            problem.param_groups(),
            problem.loss,
            budget=self.budget,
            window=self.window,
            seed=seed,
            sharded=False,
        )
        self._learner = Learner(problem, optimizer, sizes)
        self._begun_with = self.get_params()

    def _sizes(self) -> Sizes:
        raise NotImplementedError

    def _problem_options(self) -> dict[str, Any]:
        raise NotImplementedError

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that the optimizer holds now, which its own methods may have changed."""
        check_is_fitted(self)
        problem: Any = self._learner.problem
        weight = problem.weight.detach().numpy()
        return weight[:, : self._features.used].copy(), problem.intercept.detach().numpy().copy()

    def _scores(self, X: Any, coefficients: np.ndarray, intercepts: np.ndarray) -> np.ndarray:
        if frames := self._features.frames:
            X = frames.as_frame(X)
        else:
            X = validate_data(self, self._filled(X), reset=False, accept_sparse="csr", dtype=np.float64)
        return self._features.scores(X, coefficients) + intercepts


def _weights(given: Any, rows: int) -> np.ndarray:
    if given is None or np.isscalar(given):
        given = np.full(rows, 1.0 if given is None else given)
    weight = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (rows,) or (weight < 0).any():
        raise ValueError(
            f"sample_weight must be one number for each of the {rows} rows, and none can be negative."
        )
    return weight
