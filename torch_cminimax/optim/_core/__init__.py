"""What a method is built from: the stage, its memory, settings, and the inputs of an inner step."""

# ruff: noqa: F401
from torch.optim.optimizer import ParamsT

from torch_cminimax._engine.inputs import Drawn, InPlace, Oracle, PerGroup, PerStep
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._core.memory import Memory, State, unsaved
from torch_cminimax.optim._core.setting import Setting
from torch_cminimax.optim._core.stage import Stage
