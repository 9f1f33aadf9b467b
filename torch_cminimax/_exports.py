"""What ``torch_cminimax`` offers at its top level: these names, and every method that ``optim`` exports."""

from torch_cminimax import optim
from torch_cminimax._class_split import split_by_class
from torch_cminimax._constraints import Box, Constraint, L1Ball, L2Ball, NonNegativeBall, NuclearBall, Simplex
from torch_cminimax._errors import (
    BoundWarning,
    CheckpointError,
    DivergenceError,
    EngineError,
    EngineWarning,
    NotAMeanError,
    ToleranceWarning,
)
from torch_cminimax._growth import grow_outputs
from torch_cminimax._history import FromDataset, InMemory, OnDisk, Reservoir
from torch_cminimax._learner.watch import watch
from torch_cminimax._metrics.duality_gap import duality_gap
from torch_cminimax._metrics.evaluation import mean_loss
from torch_cminimax._metrics.frank_wolfe_gap import frank_wolfe_gap
from torch_cminimax._metrics.gradient_mapping import gradient_mapping
from torch_cminimax._metrics.task_scores import TaskScores
from torch_cminimax._runs.model import TrainedModel, load_run
from torch_cminimax.optim import ContinualOptimizer

__all__ = [
    "BoundWarning",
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
    "NotAMeanError",
    "NuclearBall",
    "OnDisk",
    "Reservoir",
    "Simplex",
    "TaskScores",
    "ToleranceWarning",
    "TrainedModel",
    "duality_gap",
    "frank_wolfe_gap",
    "gradient_mapping",
    "grow_outputs",
    "load_run",
    "mean_loss",
    "split_by_class",
    "watch",
]

EXPORTS = {name: globals()[name] for name in __all__} | {
    name: found
    for name in optim.__all__
    if isinstance(found := getattr(optim, name), type) and issubclass(found, ContinualOptimizer)
}
