"""The papers' problems, each an ``nn.Module`` with an ordinary loss."""

from torch_cminimax.problems._base import Problem
from torch_cminimax.problems._fairness import FairClassification
from torch_cminimax.problems._robust_regression import RobustRegression

__all__ = ["FairClassification", "Problem", "RobustRegression"]
