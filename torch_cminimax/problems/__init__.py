"""Classification, regression and the papers' problems, each an ``nn.Module`` with an ordinary loss."""

from torch_cminimax.problems._auc import AUCMaximization
from torch_cminimax.problems._base import Problem
from torch_cminimax.problems._classification import Classification
from torch_cminimax.problems._fairness import FairClassification
from torch_cminimax.problems._matrix_game import MatrixGame
from torch_cminimax.problems._network import Network
from torch_cminimax.problems._regression import Regression
from torch_cminimax.problems._ridge import Ridge
from torch_cminimax.problems._robust_logistic import RobustLogistic
from torch_cminimax.problems._robust_multiclass import RobustMulticlass
from torch_cminimax.problems._robust_regression import RobustRegression
from torch_cminimax.problems._wireless import Wireless

__all__ = [
    "AUCMaximization",
    "Classification",
    "FairClassification",
    "MatrixGame",
    "Network",
    "Problem",
    "Regression",
    "Ridge",
    "RobustLogistic",
    "RobustMulticlass",
    "RobustRegression",
    "Wireless",
]
