"""Continual minimax training for PyTorch: after every arrival, the saddle point of all rows seen."""

from torch_cminimax._constraints import Box, Constraint, L1Ball, L2Ball, NonNegativeBall, NuclearBall, Simplex
from torch_cminimax._errors import CheckpointError, DivergenceError, EngineError, EngineWarning
from torch_cminimax._history import FromDataset, InMemory, OnDisk
from torch_cminimax._metrics.evaluation import mean_loss
from torch_cminimax._metrics.gradient_mapping import gradient_mapping
from torch_cminimax.optim import CSVRE, CSVRG, ContinualOptimizer

__all__ = [
    "CSVRE",
    "CSVRG",
    "Box",
    "CheckpointError",
    "Constraint",
    "ContinualOptimizer",
    "DivergenceError",
    "EngineError",
    "EngineWarning",
    "FromDataset",
    "InMemory",
    "L1Ball",
    "L2Ball",
    "NonNegativeBall",
    "NuclearBall",
    "OnDisk",
    "Simplex",
    "gradient_mapping",
    "mean_loss",
]
