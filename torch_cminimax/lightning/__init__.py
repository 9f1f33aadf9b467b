"""Continual training under Lightning: one Trainer step is one stage, and the stream is one epoch."""

from torch_cminimax.lightning._data_module import StreamingDataModule
from torch_cminimax.lightning._ifo_logger import IFOLogger
from torch_cminimax.lightning._module import MinimaxModule
from torch_cminimax.lightning._reveal_batch import RevealBatch
from torch_cminimax.lightning._saddle_monitor import SaddleMonitor
from torch_cminimax.lightning._snapshot_refresh import SnapshotRefresh
from torch_cminimax.lightning._task_monitor import TaskMonitor
from torch_cminimax.lightning._training_loss import training_loss

__all__ = [
    "IFOLogger",
    "MinimaxModule",
    "RevealBatch",
    "SaddleMonitor",
    "SnapshotRefresh",
    "StreamingDataModule",
    "TaskMonitor",
    "training_loss",
]
