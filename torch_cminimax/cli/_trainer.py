"""A run's stages under a quiet Trainer, with a progress bar that costs a stage next to nothing."""

import logging
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from tqdm import tqdm

from torch_cminimax._history import InMemory, OnDisk
from torch_cminimax._lookup import find_method
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.cli._checkpoints import AtomicFiles, Checkpoints
from torch_cminimax.cli._models import build_problem, find_device, method_options
from torch_cminimax.cli._settings import FitSettings
from torch_cminimax.lightning import MinimaxModule, StreamingDataModule
from torch_cminimax.lightning._trainer import require_optimizer
from torch_cminimax.optim import CSVRE, CSVRG, AutoSaddle, ContinualOptimizer, ReplayAdam
from torch_cminimax.problems import Problem

_ROWS_PER_STEP, _SMALL_MODEL = 1024, 20_000
_WORK_PER_STEP, _LEAST_SIZE = 10**9, 200
"""Gradient calls times parameters: about a second. Below that size, a call gets little cheaper."""
_USUAL_CALLS, _OPEN_ENDED_CALLS = 300, 300_000
_OF_FIXED_COST = (AutoSaddle, CSVRG, CSVRE, ReplayAdam)
_REDRAW_SECONDS = 0.2
_LOG_FILE_REDRAW_SECONDS = 30


def train(
    run: RunRecord[FitSettings], checkpoints: Checkpoints, listener: Callable[[int, Tensor], None] | None
) -> None:
    """Run the stages that the checkpoint lacks."""
    folder, settings, stream, start = run.folder, run.settings, run.stream, run.rewind()
    history = OnDisk(folder.history) if settings.history == "disk" else InMemory()
    options = method_options(settings) | {
        "engine": settings.engine,
        "seed": settings.seed,
        "history": history,
    }
    if start and (status := folder.read_status()):
        checkpoints.sizes = status.get("sizes", run.sizes)
    callbacks = [checkpoints, _Growth(run, checkpoints), ProgressBar(stream.stages)]
    problem, method = build_problem(settings, checkpoints.sizes), find_method(str(settings.optimizer))
    data = StreamingDataModule(
        stream.kept.fields,
        samples_per_stage=settings.samples_per_stage,
        first_stage_samples=None if stream.first_kept else settings.first_stage_samples,
        stages_per_step=_stages_per_step(settings, problem, method),
        extra_stages=stream.stages - settings.stages_with(len(stream)),
        held_out=run.held_out and run.held_out.fields,
        first_row=stream.first_kept,
    )
    module = MinimaxModule(problem, method, optimizer_options=options)
    if module.progressive:
        module.progressive.listener = listener
    with _quiet_trainer(folder.path, find_device(settings.device), callbacks) as trainer:
        trainer.fit(module, datamodule=data, ckpt_path=start)


def _stages_per_step(settings: FitSettings, problem: Problem, method: type[ContinualOptimizer]) -> int:
    """Checkpoints and SIGTERM wait for a step's end, so the slower the stages, the fewer share one.

    Their cost is estimated and not timed, since the grouping shows in the last digits of the predictions.
    """
    size, options = sum(p.numel() for p in problem.parameters()), method_options(settings)
    if settings.engine not in ("auto", "native") or settings.device != "cpu" or size > _SMALL_MODEL:
        return 1
    is_open_ended = options.get("tol") or options.get("gap_epsilon") or method not in _OF_FIXED_COST
    calls = _OPEN_ENDED_CALLS if is_open_ended else options.get("budget") or options.get("inner_steps")
    work = max(size, _LEAST_SIZE) * (calls if isinstance(calls, int) else _USUAL_CALLS)
    return max(1, min(_ROWS_PER_STEP, _WORK_PER_STEP // work) // settings.samples_per_stage)


class _Growth(Callback):
    """Makes room for new classes and groups once the checkpoint is loaded, just before their rows come."""

    def __init__(self, run: RunRecord[FitSettings], checkpoints: Checkpoints) -> None:
        self._sizes, self._checkpoints = run.sizes, checkpoints

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if self._checkpoints.sizes != self._sizes:
            module.problem.grow(
                **{name: self._sizes[name] for name in ("classes", "groups") if name in self._sizes}
            )
            self._checkpoints.sizes = self._sizes


class _Events(TensorBoardLogger):
    """Writes events, and no empty hparams.yaml beside them."""

    @property
    def log_dir(self) -> str:
        return self.save_dir  # Lightning's own would expand a $NAME in the folder's name.

    def save(self) -> None:
        pass


@contextmanager
def _quiet_trainer(root: Path, device: torch.device, callbacks: list[Callback]) -> Iterator[Trainer]:
    log = logging.getLogger("lightning.pytorch")
    level, on_interrupt = log.level, signal.getsignal(signal.SIGINT)
    log.setLevel(logging.WARNING)
    # One process, even inside a cluster's job, whose other ranks would write no events.
    environment = LightningEnvironment()
    environment.set_global_rank(0)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "GPU available but not used|The `srun` command is available")
            yield Trainer(
                accelerator=device.type,
                devices=1 if device.index is None or device.type == "cpu" else [device.index],
                max_epochs=1,
                callbacks=callbacks,
                logger=_Events(root.absolute(), name="", version="", default_hp_metric=False),
                plugins=[environment, AtomicFiles()],
                default_root_dir=root,  # Under SLURM, Lightning resumes from any hpc_ckpt file in it.
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
    finally:
        log.setLevel(level)
        if signal.getsignal(signal.SIGINT) != on_interrupt:  # After Ctrl-C, Lightning ignores the next.
            signal.signal(signal.SIGINT, on_interrupt)


class ProgressBar(Callback):
    """Shows the stages done and the latest gradient mapping."""

    def __init__(self, stages: int) -> None:
        self._stages, self._bar = stages, tqdm(disable=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            initial=require_optimizer(trainer, self).stage,
            total=self._stages,
            unit=" stages",
            mininterval=_REDRAW_SECONDS if sys.stderr.isatty() else _LOG_FILE_REDRAW_SECONDS,
            maxinterval=_LOG_FILE_REDRAW_SECONDS,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._bar.update(require_optimizer(trainer, self).stage - self._bar.n):
            self._show_measure(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._show_measure(trainer)
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._bar.close()

    def _show_measure(self, trainer: Trainer) -> None:
        if (distance := trainer.progress_bar_metrics.get("gradient_mapping")) is not None:
            self._bar.set_postfix_str(f"gradient mapping {distance:.1e}", refresh=False)
