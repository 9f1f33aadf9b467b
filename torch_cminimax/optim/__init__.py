"""The methods, and the parts from which a new one is made."""

from torch_cminimax._engine.inputs import Drawn, InPlace, Oracle, PerGroup, PerStep
from torch_cminimax.optim._alsvre import ALSVRE
from torch_cminimax.optim._auto_saddle import AutoSaddle
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._csaga import CSAGA
from torch_cminimax.optim._csvre import CSVRE
from torch_cminimax.optim._csvrg import CSVRG
from torch_cminimax.optim._extragradient import ExtraGradient
from torch_cminimax.optim._katyusha import Katyusha
from torch_cminimax.optim._lsvre import LSVRE
from torch_cminimax.optim._mpcgs import MPCGS
from torch_cminimax.optim._mpscgs import MPSCGS
from torch_cminimax.optim._pvrsgda import PVRSGDA
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._sgda import SGDA
from torch_cminimax.optim._sparse_sgda import SparseSGDA
from torch_cminimax.optim._spfw import SPFW
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._svrg import SVRG
from torch_cminimax.optim._vragda import VRAGDA

__all__ = [
    "ALSVRE",
    "CSAGA",
    "CSVRE",
    "CSVRG",
    "LSVRE",
    "MPCGS",
    "MPSCGS",
    "PVRSGDA",
    "SGDA",
    "SPFW",
    "SVRG",
    "VRAGDA",
    "AutoSaddle",
    "ContinualOptimizer",
    "Drawn",
    "ExtraGradient",
    "InPlace",
    "Katyusha",
    "Oracle",
    "PerGroup",
    "PerStep",
    "Setting",
    "SparseSGDA",
    "Stage",
]
