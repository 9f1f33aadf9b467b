"""A quiet Trainer for one device, and a progress bar that costs a stage next to nothing."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm import tqdm

_REDRAW_SECONDS = 0.2
_LOG_FILE_REDRAW_SECONDS = 30


@contextmanager
def quiet_trainer(
    root: Path, device: torch.device, callbacks: Sequence[Callback], logger: Logger, plugins: Sequence[Any]
) -> Iterator[Trainer]:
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
                callbacks=list(callbacks),
                logger=logger,
                plugins=[environment, *plugins],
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

    def __init__(self) -> None:
        self._bar = tqdm(disable=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            initial=trainer.global_step,
            total=trainer.num_training_batches,
            unit=" stages",
            mininterval=_REDRAW_SECONDS if sys.stderr.isatty() else _LOG_FILE_REDRAW_SECONDS,
            maxinterval=_LOG_FILE_REDRAW_SECONDS,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._bar.update():
            self._show_measure(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._show_measure(trainer)
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._bar.close()

    def _show_measure(self, trainer: Trainer) -> None:
        if (distance := trainer.progress_bar_metrics.get("gradient_mapping")) is not None:
            self._bar.set_postfix_str(f"gradient mapping {distance:.1e}", refresh=False)
