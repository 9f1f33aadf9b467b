"""When and how a run's checkpoints are written."""

import time
from pathlib import Path
from typing import Any, TypedDict

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import CheckpointIO

from torch_cminimax._runs.files import read_tensors, refusing_damage, write_tensors
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax.lightning import MinimaxModule
from torch_cminimax.lightning._trainer import find_optimizer, require_optimizer

_KEY = "cminimax"
_WORK_PER_SAVE = 20
"""A checkpoint grows with the history. Training this many times as long as it took keeps its share flat."""


class Status(TypedDict):
    """How far a checkpoint has come, in plain values."""

    samples: int
    engine: str
    seconds: float
    records: list[dict[str, float]]
    refreshes: list[dict[str, int]]


def read_status(checkpoint: Path) -> Status | None:
    if not checkpoint.exists():
        return None
    with refusing_damage(checkpoint):
        return read_tensors(checkpoint)[_KEY]


class AtomicFiles(CheckpointIO):
    """Lightning's own way goes through the system's temporary folder, which is atomic only on one disk."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_tensors(Path(path), checkpoint)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_tensors(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink()


class Checkpoints(Callback):
    """Saves between stages: now and then, on a failure, before a last stage that is short, and at the end.

    Args:
        folder: The run.
        seconds: The least time between two checkpoints.
        rows: The rows of the whole stream.
        rows_in_full_stages: Those before a short last stage, which later rows would make run again.

    Attributes:
        stage: The number of stages before the latest one that began.
        stages_done: By this fit.
        failure: What ended the fit early, which Lightning may have turned into an exit.
    """

    def __init__(self, folder: RunFolder, *, seconds: float, rows: int, rows_in_full_stages: int) -> None:
        self._folder, self._interval = folder, seconds
        self._rows, self._rows_in_full_stages = rows, rows_in_full_stages
        self._started, self._due = time.monotonic(), 0.0
        self.stage = self.stages_done = 0
        self.failure: BaseException | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        optimizer = require_optimizer(trainer, self)
        self.stage = optimizer.stage
        if optimizer.samples == self._rows_in_full_stages and not optimizer.waiting:
            self._save(trainer, self._folder.last_full_stage)
        elif self.stages_done and time.monotonic() >= self._due:
            self._save(trainer, self._folder.checkpoint)

    def on_train_batch_end(self, *_: Any) -> None:
        self.stages_done += 1

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer, self._folder.checkpoint)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.failure, optimizer = exception, find_optimizer(trainer)
        # A checkpoint with all rows stands for a finished run, so the last stage gets none here.
        if self.stages_done and optimizer and optimizer.samples < self._rows:
            self._save(trainer, self._folder.checkpoint)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        assert isinstance(module, MinimaxModule)
        optimizer = require_optimizer(trainer, self)
        checkpoint[_KEY] = Status(
            samples=optimizer.samples,
            engine=optimizer.engine,
            seconds=time.monotonic() - self._started,
            records=module.monitor.records,
            refreshes=module.ifo_logger.refreshes,
        )

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._started -= checkpoint[_KEY]["seconds"]

    def _save(self, trainer: Trainer, path: Path) -> None:
        start = time.monotonic()
        for logger in trainer.loggers:
            logger.experiment.flush()  # type: ignore[attr-defined]
        trainer.save_checkpoint(path, weights_only=False)
        end = time.monotonic()
        self._due = end + max(self._interval, _WORK_PER_SAVE * (end - start))
