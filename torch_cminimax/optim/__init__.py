"""The methods, and the parts from which a new one is made."""

from torch_cminimax._engine.inputs import Drawn, Oracle, PerGroup, PerStep, Table
from torch_cminimax.optim._auto_saddle import AutoSaddle
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._csvre import CSVRE
from torch_cminimax.optim._csvrg import CSVRG
from torch_cminimax.optim._extragradient import ExtraGradient
from torch_cminimax.optim._lsvre import LSVRE
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._sgda import SGDA
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._svrg import SVRG

__all__ = [
    "CSVRE",
    "CSVRG",
    "LSVRE",
    "SGDA",
    "SVRG",
    "AutoSaddle",
    "ContinualOptimizer",
    "Drawn",
    "ExtraGradient",
    "Oracle",
    "PerGroup",
    "PerStep",
    "Setting",
    "Stage",
    "Table",
]
