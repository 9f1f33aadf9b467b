"""When and how a run's checkpoints are written."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import CheckpointIO

from torch_cminimax._learner.measures import HeldOutMeasures
from torch_cminimax._lookup import predicts
from torch_cminimax._metrics.evaluation import measuring
from torch_cminimax._metrics.frank_wolfe_gap import frank_wolfe_gap
from torch_cminimax._runs.files import read_tensors, write_tensors
from torch_cminimax._runs.folder import STATUS_KEY, Status
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.cli._models import has_window
from torch_cminimax.cli._settings import FitSettings
from torch_cminimax.lightning import MinimaxModule
from torch_cminimax.lightning._trainer import require_optimizer
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem

_WORK_PER_SAVE = 20
"""A checkpoint grows with the history. Training this many times as long as it took keeps its share flat."""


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

    Attributes:
        sizes: Those of the problem as it is now.
        failure: What ended the fit early, which Lightning may have turned into an exit.
    """

    def __init__(self, run: RunRecord[FitSettings]) -> None:
        self._folder, self._stream, self._full_stages = run.folder, run.stream, run.full_stages
        self._interval = run.settings.checkpoint_seconds
        # With no rows held out, a built-in model is judged on those that it has seen.
        self._judges_rows_seen = not run.held_out and "." not in run.settings.problem
        self._started, self._due = time.monotonic(), 0.0
        self._optimizer: ContinualOptimizer | None = None
        self._first_stage = 0
        # Under a window, the files keep the rows of the latest checkpoint alone.
        self._outdates_checkpoints = run.settings.history == "disk" and has_window(run.settings)
        self.sizes = run.sizes
        self.failure: BaseException | None = None

    @property
    def stage(self) -> int:
        """The latest that the run finished, or 0 before training begins."""
        return self._optimizer.stage if self._optimizer else 0

    @property
    def stages_done(self) -> int:
        """By this fit, those of a step that then failed included."""
        return self.stage - self._first_stage

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._optimizer = require_optimizer(trainer, self)
        self._first_stage = self.stage

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        optimizer = require_optimizer(trainer, self)
        if optimizer.stage == self._full_stages and not optimizer.waiting:
            self._save(trainer, self._folder.last_full_stage)
            if self._outdates_checkpoints:
                self._save(trainer, self._folder.checkpoint)
        elif self.stages_done and time.monotonic() >= self._due:
            self._save(trainer, self._folder.checkpoint)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer, self._folder.checkpoint)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.failure = exception
        # A checkpoint of the last stage stands for a finished run, with that stage measured.
        # SIGTERM, which Lightning raises as an exit, waits until it is.
        is_whole = isinstance(exception, SystemExit)
        if self.stages_done and (is_whole or self.stage < self._stream.stages):
            self._save(trainer, self._folder.checkpoint)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        assert isinstance(module, MinimaxModule)
        optimizer = require_optimizer(trainer, self)
        closing = (
            self._closing_measures(optimizer, module.problem)
            if optimizer.stage == self._stream.stages
            else {}
        )
        checkpoint[STATUS_KEY] = Status(
            stages=optimizer.stage,
            samples=optimizer.samples,
            stream_rows=len(self._stream),
            engine=optimizer.engine,
            seconds=time.monotonic() - self._started,
            records=module.monitor.records,
            refreshes=module.ifo_logger.refreshes,
            closing=closing,
            sizes=self.sizes,
        )

    def on_load_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._started -= checkpoint[STATUS_KEY]["seconds"]

    def _closing_measures(self, optimizer: ContinualOptimizer, problem: Problem) -> dict[str, float]:
        found = (
            _on_rows_seen(optimizer, problem) if self._judges_rows_seen and predicts(type(problem)) else {}
        )
        if (calls := getattr(optimizer, "linear_oracle_calls", None)) is not None:
            found |= {"linear_oracle_calls": calls, "frank_wolfe_gap": frank_wolfe_gap(optimizer)}
        return found

    def _save(self, trainer: Trainer, path: Path) -> None:
        start = time.monotonic()
        for logger in trainer.loggers:
            logger.experiment.flush()  # type: ignore[attr-defined]
        trainer.save_checkpoint(path, weights_only=False)
        end = time.monotonic()
        self._due = end + max(self._interval, _WORK_PER_SAVE * (end - start))


def _on_rows_seen(optimizer: ContinualOptimizer, problem: Problem) -> dict[str, float]:
    measures = HeldOutMeasures(problem)
    with measuring(optimizer) as (objective, _), torch.no_grad():
        for _, fields in objective.chunks(objective.history.held(range(optimizer.held))):
            measures.add(dict(zip(problem.fields, fields, strict=True)))
        found = measures.compute()
    return {
        name.replace("held_out", "training"): value
        for name, value in found.items()
        if name != "held_out_loss"
    }
