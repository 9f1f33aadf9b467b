"""The methods, and the parts from which a new one is made."""

from torch_cminimax._engine.inputs import Drawn, Oracle, PerGroup, PerStep, Table
from torch_cminimax.optim._auto_saddle import AutoSaddle
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._csvre import CSVRE
from torch_cminimax.optim._csvrg import CSVRG
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage

__all__ = [
    "CSVRE",
    "CSVRG",
    "AutoSaddle",
    "ContinualOptimizer",
    "Drawn",
    "Oracle",
    "PerGroup",
    "PerStep",
    "Setting",
    "Stage",
    "Table",
]
