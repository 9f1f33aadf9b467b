"""When and how a run's checkpoints are written."""

import time
from pathlib import Path
from typing import Any, TypedDict

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import CheckpointIO

from torch_cminimax._metrics.frank_wolfe_gap import frank_wolfe_gap
from torch_cminimax._runs.files import read_tensors, refusing_damage, write_tensors
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.stream import Stream
from torch_cminimax.lightning import MinimaxModule
from torch_cminimax.lightning._trainer import find_optimizer, require_optimizer
from torch_cminimax.optim import ContinualOptimizer

_KEY = "cminimax"
_WORK_PER_SAVE = 20
"""A checkpoint grows with the history. Training this many times as long as it took keeps its share flat."""


class Status(TypedDict):
    """How far a checkpoint has come, in plain values."""

    stages: int
    samples: int
    stream_rows: int
    """The rows that the run was then to take in."""
    engine: str
    seconds: float
    records: list[dict[str, float]]
    refreshes: list[dict[str, int]]
    closing: dict[str, float]
    """Measures that only the last stage gets."""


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
    """Saves between stages: now and then, on a failure, after the last full stage, and at the end.

    Args:
        folder: The run.
        stream: What it is to take in.
        full_stages: The stages before a short or extra one. When more rows come, the run goes on from there.
        seconds: The least time between two checkpoints.

    Attributes:
        stage: The number of the latest stage that began.
        stages_done: By this fit.
        failure: What ended the fit early, which Lightning may have turned into an exit.
    """

    def __init__(self, folder: RunFolder, stream: Stream, *, full_stages: int, seconds: float) -> None:
        self._folder, self._stream, self._full_stages, self._interval = folder, stream, full_stages, seconds
        self._started, self._due = time.monotonic(), 0.0
        self.stage = self.stages_done = 0
        self.failure: BaseException | None = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        optimizer = require_optimizer(trainer, self)
        self.stage = optimizer.stage + 1
        if optimizer.stage == self._full_stages and not optimizer.waiting:
            self._save(trainer, self._folder.last_full_stage)
        elif self.stages_done and time.monotonic() >= self._due:
            self._save(trainer, self._folder.checkpoint)

    def on_train_batch_end(self, *_: Any) -> None:
        self.stages_done += 1

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer, self._folder.checkpoint)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.failure, optimizer = exception, find_optimizer(trainer)
        # A checkpoint of the last stage stands for a finished run, with that stage measured.
        # SIGTERM, which Lightning raises as an exit, waits until it is.
        is_whole = isinstance(exception, SystemExit)
        if self.stages_done and optimizer and (is_whole or optimizer.stage < self._stream.stages):
            self._save(trainer, self._folder.checkpoint)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        assert isinstance(module, MinimaxModule)
        optimizer = require_optimizer(trainer, self)
        checkpoint[_KEY] = Status(
            stages=optimizer.stage,
            samples=optimizer.samples,
            stream_rows=len(self._stream),
            engine=optimizer.engine,
            seconds=time.monotonic() - self._started,
            records=module.monitor.records,
            refreshes=module.ifo_logger.refreshes,
            closing=_closing_measures(optimizer) if optimizer.stage == self._stream.stages else {},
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


def _closing_measures(optimizer: ContinualOptimizer) -> dict[str, float]:
    calls = getattr(optimizer, "linear_oracle_calls", None)
    return (
        {} if calls is None else {"linear_oracle_calls": calls, "frank_wolfe_gap": frank_wolfe_gap(optimizer)}
    )
