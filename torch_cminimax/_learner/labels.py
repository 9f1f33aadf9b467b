"""A classifier's labels, as values of any type."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils.multiclass import check_classification_targets, unique_labels


@dataclass(frozen=True, eq=False)
class Labels:
    """By class number: the first ones sorted, with the positive one last, and then those that came later."""

    values: np.ndarray

    @classmethod
    def first(cls, y: np.ndarray, expected: Any, positive: Any) -> Self:
        values = _labels_of(y, expected)
        if positive is not None:
            others = values[values != positive]
            if len(others) != 1:
                raise ValueError(
                    f"pos_label={positive!r} must be one of two classes, and the labels are {values.tolist()}. "
                    "Spell it as they are, list both in classes=, or set one class against the rest as y == label."
                )
            both = values if len(values) == 2 else unique_labels(others, np.array([positive]))
            values = np.concatenate([both[both != positive], both[both == positive]])
        if len(values) < 2:
            raise ValueError(
                "The rows are all of one class. Give partial_fit the labels to expect as classes=."
            )
        return cls(values)

    def extended(self, y: np.ndarray, expected: Any) -> Self:
        if self._knows(y, expected):
            return self
        new = np.setdiff1d(unique_labels(_labels_of(y, expected), self.values), self.values)
        return type(self)(np.concatenate([self.values, new]))

    def _knows(self, y: np.ndarray, expected: Any) -> bool:
        """True only if these arguments bring no new label, and nothing to complain of."""
        if expected is not None:  # A live feed may list the same classes with every row.
            listed = np.asarray(expected)
            is_alike = listed.dtype == self.values.dtype and y.dtype.kind == listed.dtype.kind
            if len(y) > 1 or not is_alike or listed.tolist() != self.values[self.order].tolist():
                return False
        try:
            return set(self.values.tolist()).issuperset(y.tolist())
        except TypeError:  # No label is unhashable, as the full check will say.
            return False

    @cached_property
    def order(self) -> np.ndarray:
        """The class numbers, by sorted label."""
        return np.argsort(self.values)

    def encode(self, y: np.ndarray) -> np.ndarray:
        return self.order[self.values.searchsorted(y, sorter=self.order)]


def _labels_of(y: np.ndarray, expected: Any) -> np.ndarray:
    check_classification_targets(y)
    if expected is not None and len(unlisted := np.setdiff1d(y, expected)):
        raise ValueError(
            f"y has the label {unlisted[0]!r}, which classes lacks. Add it, or leave out classes."
        )
    return unique_labels(y if expected is None else np.asarray(expected))
