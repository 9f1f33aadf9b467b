"""The callback that every run needs."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch.utils.data import DataLoader, IterableDataset

from torch_cminimax._history import Batch
from torch_cminimax.lightning._data_module import find_data_module
from torch_cminimax.lightning._stream import Stream
from torch_cminimax.lightning._trainer import refuse_what_cannot_work, require_optimizer


class RevealBatch(Callback):
    """Has the optimizer observe each batch before its step, and no row twice.

    The fit ends after one epoch, whatever ``max_epochs`` is. Trainer settings that would have no effect on
    these optimizers are refused. If the module defines ``rows_to_observe(batch)``, its result is observed in
    place of the batch.
    """

    _last_fit: tuple[Any, ...] = ()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            refuse_what_cannot_work(trainer, pl_module)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step and not trainer.ckpt_path:
            # No earlier hook knows ckpt_path, and by now Lightning has replaced what a checkpoint should hold.
            if self._last_fit:
                module, data, trainer.optimizers, trainer.strategy.lr_scheduler_configs = self._last_fit
                trainer.strategy.connect(module)
                trainer.datamodule = data  # type: ignore[attr-defined]
            raise ValueError(
                "Every fit builds a new optimizer, which would have none of the rows that this Trainer has "
                "streamed. To go on with them, call trainer.save_checkpoint(path) and pass ckpt_path=path."
            )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn == "fit" and (data := find_data_module(trainer)):
            data._resume_from(checkpoint)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        require_optimizer(trainer, self)
        data = find_data_module(trainer)
        self._last_fit = pl_module, data, trainer.optimizers, trainer.lr_scheduler_configs
        if data is None:
            _refuse_repeated_rows(trainer)
        if (trainer.max_epochs or 0) > trainer.current_epoch + 1:
            rank_zero_info("A stream is read once, so this fit ends after one epoch.")
        trainer.fit_loop.max_epochs = trainer.current_epoch + 1

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Batch, batch_idx: int
    ) -> None:
        optimizer, data = require_optimizer(trainer, self), find_data_module(trainer)
        stream: Any = trainer.train_dataloader
        if data is None or data._brings_new_rows(stream, optimizer):
            hook = getattr(pl_module, "rows_to_observe", None)
            optimizer.observe(hook(batch) if hook else batch)


def _refuse_repeated_rows(trainer: Trainer) -> None:
    if trainer.ckpt_path:
        raise ValueError(
            "A resumed loader starts again at its first row, so rows would count twice. Pass "
            "datamodule=StreamingDataModule(loader, samples_per_stage=None), which skips the rows taken in."
        )
    loader = trainer.train_dataloader
    if isinstance(loader, Stream):
        raise ValueError("Pass the StreamingDataModule itself to fit, as datamodule=..., and not its loader.")
    if (
        isinstance(loader, DataLoader)
        and isinstance(loader.dataset, IterableDataset)
        and loader.num_workers > 1
    ):
        raise ValueError(
            f"Each of the loader's {loader.num_workers} workers would repeat its IterableDataset. "
            "Use num_workers=1, or pass the data set to StreamingDataModule."
        )
