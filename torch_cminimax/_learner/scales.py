"""Whether the columns are of a size that one step size and one penalty can serve."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from torch_cminimax._errors import warn

_LARGE_MEAN = 8.0
_SMALL_RANGE = 0.2
_ROWS_TO_TELL = 30


@dataclass(frozen=True, eq=False)
class Scales:
    """Follows the columns' sizes, and warns once. Pickles hold these names."""

    _rows: int = 0
    _has_warned: bool = False
    _sizes: Any = 0.0
    _lowest: Any = np.inf
    _highest: Any = -np.inf
    _weight: float = 0.0
    _sums: Any = 0.0

    @property
    def means(self) -> np.ndarray | None:
        return self._sums / self._weight if self._weight else None

    def with_sums(self, X: Any, weight: np.ndarray) -> Self:
        return replace(self, _weight=self._weight + weight.sum(), _sums=self._sums + weight @ X)

    def after(self, X: Any, weight: np.ndarray, names: Any) -> Self:
        later = self if names is None else self.with_sums(X, weight)
        if self._has_warned:
            return later
        later = replace(
            later, _rows=self._rows + X.shape[0], _sizes=self._sizes + np.ravel(abs(X).sum(axis=0))
        )
        if not scipy.sparse.issparse(X):  # Small entries are usual in sparse rows, as with tf-idf.
            later = replace(
                later,
                _lowest=np.minimum(self._lowest, X.min(axis=0)),
                _highest=np.maximum(self._highest, X.max(axis=0)),
            )
        return replace(later, _has_warned=later._warn(names))

    def _warn(self, names: Any) -> bool:
        ranges = self._highest - self._lowest
        large = self._sizes > _LARGE_MEAN * max(self._rows, _ROWS_TO_TELL)
        small = (ranges > 0) & (ranges < _SMALL_RANGE) & (self._rows >= _ROWS_TO_TELL)
        if len(columns := np.flatnonzero(large | small)):
            listed = ", ".join(str(k if names is None else names[k]) for k in columns[:5])
            warn(
                f"Some columns are far from unit size ({listed}{', ...' * (len(columns) > 5)}), so the model may "
                "be poor. Scale them first, with a StandardScaler that is fitted once and then kept.",
                ConvergenceWarning,
            )
        return bool(len(columns))
