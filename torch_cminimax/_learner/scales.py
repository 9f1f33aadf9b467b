"""The means of named columns, which stand in for missing cells."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Scales:
    """Pickles hold these names. Older ones hold more, which nothing reads."""

    _weight: float = 0.0
    _sums: Any = 0.0

    @property
    def means(self) -> np.ndarray | None:
        return self._sums / self._weight if self._weight else None

    def with_sums(self, X: Any, weight: np.ndarray) -> Self:
        return replace(self, _weight=self._weight + weight.sum(), _sums=self._sums + weight @ X)
