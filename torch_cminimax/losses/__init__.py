"""Parts of a loss: bounds on fairness or on any mean, worst-group and tail losses, and AUC."""

from torch_cminimax.losses._auc import AUC
from torch_cminimax.losses._balanced import Balanced
from torch_cminimax.losses._cvar import CVaR
from torch_cminimax.losses._fairness import Fairness
from torch_cminimax.losses._group_dro import GroupDRO
from torch_cminimax.losses._mean_at_most import MeanAtLeast, MeanAtMost
from torch_cminimax.losses._report import report

__all__ = ["AUC", "Balanced", "CVaR", "Fairness", "GroupDRO", "MeanAtLeast", "MeanAtMost", "report"]
