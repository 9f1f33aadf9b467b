"""Whether the columns are of a size that one step size and one penalty can serve."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

_LARGE_MEAN, _SMALL_RANGE = 8.0, 0.2
_ROWS_TO_TELL = 30


class Scales:
    """Follows the columns' sizes, and warns once."""

    def __init__(self) -> None:
        self._rows, self._has_warned = 0, False
        self._sizes: Any = 0.0
        self._lowest: Any = np.inf
        self._highest: Any = -np.inf

    def add(self, X: Any, names: Any) -> None:
        if self._has_warned:
            return
        self._rows += X.shape[0]
        self._sizes = self._sizes + np.ravel(abs(X).sum(axis=0))
        if not scipy.sparse.issparse(X):  # Small entries are usual in sparse rows, as with tf-idf.
            self._lowest = np.minimum(self._lowest, X.min(axis=0))
            self._highest = np.maximum(self._highest, X.max(axis=0))
        ranges = self._highest - self._lowest
        large = self._sizes > _LARGE_MEAN * max(self._rows, _ROWS_TO_TELL)
        small = (ranges > 0) & (ranges < _SMALL_RANGE) & (self._rows >= _ROWS_TO_TELL)
        if len(columns := np.flatnonzero(large | small)):
            self._has_warned = True
            listed = ", ".join(str(k if names is None else names[k]) for k in columns[:5])
            warnings.warn(
                f"Some columns are far from unit size ({listed}{', ...' * (len(columns) > 5)}), so the model may "
                "be poor. Scale them first, with a StandardScaler that is fitted once and then kept.",
                ConvergenceWarning,
                stacklevel=4,
            )
