"""The methods, and the parts from which a new one is made."""

from torch_cminimax._former_paths import keep_former_paths
from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._continual.csaga import CSAGA
from torch_cminimax.optim._continual.csvre import CSVRE
from torch_cminimax.optim._continual.csvrg import CSVRG
from torch_cminimax.optim._continual.sparse_sgda import SparseSGDA
from torch_cminimax.optim._core import (
    Drawn,
    InPlace,
    Oracle,
    PerGroup,
    PerStep,
    Setting,
    Stage,
    State,
)
from torch_cminimax.optim._finite_sum.alsvre import ALSVRE
from torch_cminimax.optim._finite_sum.extragradient import ExtraGradient
from torch_cminimax.optim._finite_sum.katyusha import Katyusha
from torch_cminimax.optim._finite_sum.lsvre import LSVRE
from torch_cminimax.optim._finite_sum.pvrsgda import PVRSGDA
from torch_cminimax.optim._finite_sum.sgda import SGDA
from torch_cminimax.optim._finite_sum.svrg import SVRG
from torch_cminimax.optim._finite_sum.vragda import VRAGDA
from torch_cminimax.optim._networks.replay_adam import ReplayAdam
from torch_cminimax.optim._newton.continual_newton import ContinualNewton
from torch_cminimax.optim._projection_free.mpcgs import MPCGS
from torch_cminimax.optim._projection_free.mpscgs import MPSCGS
from torch_cminimax.optim._projection_free.spfw import SPFW
from torch_cminimax.optim._tuning_free.auto_saddle import AutoSaddle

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
    "ContinualNewton",
    "ContinualOptimizer",
    "Drawn",
    "ExtraGradient",
    "InPlace",
    "Katyusha",
    "Oracle",
    "PerGroup",
    "PerStep",
    "ReplayAdam",
    "Setting",
    "SparseSGDA",
    "Stage",
    "State",
]

keep_former_paths(__name__)  # Release 0.1.0 had no folders here.
