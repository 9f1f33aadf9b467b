"""scikit-learn estimators that learn from a stream, and fit all rows seen after every ``partial_fit``."""

from torch_cminimax.estimators._classifier import ContinualClassifier
from torch_cminimax.estimators._regressor import ContinualRegressor

__all__ = ["ContinualClassifier", "ContinualRegressor"]
