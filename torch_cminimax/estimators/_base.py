"""What the estimators share: scikit-learn's checks of the arguments, which then go to a ``TableModel``."""

import math
import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from torch_cminimax._errors import warn
from torch_cminimax._learner.frames import as_pandas, holds_only_numbers, is_frame
from torch_cminimax._learner.ids import NamedRows, plain_ids
from torch_cminimax._learner.labels import Labels
from torch_cminimax._learner.pickles import migrated
from torch_cminimax._learner.table_model import TableModel, problem_options_among
from torch_cminimax.problems._classification import RULE

_OF_EACH_CALL = (*RULE, "budget", "samples_per_stage", "trust_units")
_FREE_TO_CHANGE = {*_OF_EACH_CALL, "random_state"}


class ContinualEstimator(BaseEstimator):
    _model: TableModel
    _begun_with: dict[str, Any]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"model": "linear", "trust_units": False, "memory": None} | migrated(state))

    @classmethod
    @cache
    def _get_param_names(cls) -> list[str]:
        return super()._get_param_names()  # Reading the signature takes as long as a stage.

    @property
    def _fitted(self) -> TableModel:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._model

    @property
    def optimizer_(self) -> Any:
        return self._fitted.learner.optimizer

    @property
    def method_(self) -> str:
        return type(self.optimizer_).__name__

    @property
    def coef_names_(self) -> list[str]:
        return self._fitted.features.names

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write one ONNX file that predicts as this model does now, and holds no training row.

        Its inputs are named after a frame's columns, and an array's is ``X``. Its outputs are ``prediction`` and,
        for classes, ``probabilities``. This needs the extra ``onnx``.
        """
        from torch_cminimax._learner.export.models import export_table_model  # Not above, as it needs onnx.

        export_table_model(self._fitted, Path(path).expanduser())

    @property
    def row_counts_(self) -> dict[str, int]:
        if (counts := self._fitted.counts) is None:
            raise AttributeError("Only rows that come with ids= have row_counts_.")
        return dict(counts)

    def forget(self, ids: Any) -> Self:
        """Delete the rows of these ids, and fit the others. A warning names the ids that are not held."""
        restore = self._fitted.restorer()
        try:
            with _with_gradients():
                self._model.forget(plain_ids(ids))
        except BaseException:
            restore()
            raise
        return self

    def _take(self, X: Any, y: Any, sample_weight: Any, ids: Any, is_whole: bool, **columns: Any) -> Self:
        attributes = dict(vars(self))
        parameters = self.get_params()
        is_first = is_whole or not self.__sklearn_is_fitted__()
        restore = None
        try:
            named = None
            if ids is not None and y is not None:
                y, named = self._named(y, ids, is_whole, columns.get("classes"))
            X, y = self._validated(X, y, reset=is_first or not self._model.has_rows)
            weight = _weights(sample_weight, len(y))
            if named:
                weight = weight * named.mask(len(y))
            if is_first:
                options = problem_options_among(parameters)
                seed = check_random_state(parameters["random_state"]).randint(2**31)
                labels = self._first_labels(y, weight, columns.get("classes"))
                self._model = TableModel(
                    options, parameters["window"], seed, labels, parameters.get("memory")
                )
                self._begun_with = parameters
            for name, value in self._begun_with.items():
                if name not in _FREE_TO_CHANGE and parameters.get(name) != value:
                    raise ValueError(
                        f"{name} has changed since the first rows. Call fit to start again with it."
                    )
            columns |= {name: parameters[name] for name in _OF_EACH_CALL if name in parameters}
            restore = None if is_first else self._model.restorer()
            names = getattr(self, "feature_names_in_", None)
            with _with_gradients():
                self._model.take(X, y, weight, named, names=names, is_whole=is_whole, **columns)
        except BaseException:
            if restore:
                restore()
            self.__dict__ = attributes
            raise
        return self

    def _named(self, y: Any, given: Any, is_whole: bool, classes: Any) -> tuple[Any, NamedRows]:
        """In y, a label that passes the checks then stands in for each missing one."""
        ids = plain_ids(given)
        labels = np.asarray(y, dtype=object).ravel()
        if len(ids) != len(labels):
            raise ValueError(f"ids must give an id for each of the {len(labels)} rows, and has {len(ids)}.")
        is_labelled = ~pd.isna(labels)
        named = NamedRows.of(ids, is_labelled)
        if named.repeated:
            warn(f"ids has repeats, in {named.repeated:,} of its rows. The last row of each id counts.")
        if not named.unlabelled:
            return y, named
        known = [0.0] if is_regressor(self) else getattr(self, "classes_", classes)
        if not named.rows and (is_whole or known is None):
            raise ValueError("No row has a label yet. Wait for some, or give partial_fit classes=.")
        stand_in = labels[is_labelled][0] if named.rows else known[0]
        return np.array(np.where(is_labelled, labels, stand_in).tolist()), named

    def _first_labels(self, y: np.ndarray, weight: np.ndarray, classes: Any) -> Labels | None:
        return None

    def _validated(self, X: Any, y: Any, reset: bool) -> tuple[Any, np.ndarray]:
        """X is then numbers, or a pandas frame to be encoded."""
        if not reset and self._is_plain(X) and _is_plain_target(y, len(X)):
            return np.asarray(X, np.float64), np.asarray(y)
        if reset and is_frame(X) and not holds_only_numbers(X):
            X = as_pandas(validate_data(self, X, skip_check_array=True))
        elif reset or not self._model.features.frames:
            X = X if reset else self._model.features.filled(X)
            checks = {"accept_sparse": "csr", "dtype": np.float64, "y_numeric": is_regressor(self)}
            return validate_data(self, X, y, reset=reset, **checks)
        else:
            X = self._model.features.frames.as_frame(X)
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(X, y)
        return X, y

    def explain(self, X: Any) -> pd.DataFrame:
        """Each column's part in each row's score, and the rest in a column ``base``.

        They add up to a regressor's prediction, or to ``decision_function``, and of more than two classes to its
        highest. A part is measured against the rows held, so a column's parts are about zero on average.
        """
        parts = self._fitted.parts(self._to_predict(X))
        return parts.set_axis(X.index) if isinstance(X, pd.DataFrame) else parts

    def _scores(self, X: Any) -> np.ndarray:
        return self._fitted.scores(self._to_predict(X))

    def _to_predict(self, X: Any) -> Any:
        features = self._model.features
        if features.frames:
            return features.frames.as_frame(X)
        if self._is_plain(X):
            return np.asarray(X, np.float64)
        return validate_data(self, features.filled(X), reset=False, accept_sparse="csr", dtype=np.float64)

    def _is_plain(self, X: Any) -> bool:
        """Whether scikit-learn's checks, which take longer than a stage, would have nothing to say."""
        if type(X) is not np.ndarray or X.dtype.char not in "fd" or hasattr(self, "feature_names_in_"):
            return False
        has_shape = X.shape[1:] == (self.n_features_in_,) and len(X) > 0
        return has_shape and not self._model.features.frames and math.isfinite(np.vdot(X, X))


def _with_gradients() -> AbstractContextManager[Any]:
    has_gradients = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    return nullcontext() if has_gradients else torch.inference_mode(False)


def _is_plain_target(y: Any, rows: int) -> bool:
    if type(y) is list and len(y) == 1 and np.isscalar(y[0]):
        y = np.array(y)
    if type(y) is not np.ndarray or y.shape != (rows,):
        return False
    return y.dtype.kind in "biuU" or (y.dtype.char in "fd" and math.isfinite(np.vdot(y, y)))


def _weights(given: Any, rows: int) -> np.ndarray:
    if given is None:
        return np.ones(rows)
    if np.isscalar(given):
        given = np.full(rows, given)
    weight = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (rows,) or (weight < 0).any():
        raise ValueError(
            f"sample_weight must be one number for each of the {rows} rows, and none can be negative."
        )
    return weight
