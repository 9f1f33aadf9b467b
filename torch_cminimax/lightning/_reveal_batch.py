"""The callback that every run needs."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_cminimax import _torch_internals
from torch_cminimax._engine.objective import lacks_gradients
from torch_cminimax._growth import grow_to_saved
from torch_cminimax._history import Batch
from torch_cminimax._learner.progressive import Progressive
from torch_cminimax.lightning._data_module import (
    begin_training,
    find_data_module,
    note_new_rows,
    resume_from,
)
from torch_cminimax.lightning._ifo_logger import IFOLogger
from torch_cminimax.lightning._refusals import acts_on_grad, refuse_settings, refuse_what_never_comes
from torch_cminimax.lightning._sources import TensorRows, count_rows
from torch_cminimax.lightning._stream import Stream, collate_own_loader, running_iterators
from torch_cminimax.lightning._trainer import collate_fn_of, find_callback, progressive_of, require_optimizer
from torch_cminimax.lightning._workers import WorkerCheck
from torch_cminimax.optim._base import feed_of, run_feed


class RevealBatch(Callback):
    """Has the optimizer observe each batch before its step, and no row twice.

    The fit ends after one epoch, whatever ``max_epochs`` is. Settings and callbacks that would have no
    effect, or a wrong one, are refused. If the module defines ``rows_to_observe(batch)``, its result is observed in
    place of the batch. That is the place for ``grow_outputs``, and a layer so grown is grown again from a checkpoint.
    """

    _last_fit: tuple[Any, ...] = ()
    _gradients: list[tuple[Tensor, int]] | None = None
    _clip_norm: float | None = None
    _growth: torch.utils.hooks.RemovableHandle | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # No callback is shown a checkpoint before the module has loaded it.
        self._growth = pl_module.register_load_state_dict_pre_hook(grow_to_saved)
        if stage != "fit":
            return
        refuse_settings(trainer, pl_module)
        if (trainer.max_epochs or 0) > 1:
            rank_zero_info("A stream is read once, so this fit ends after one epoch.")
        if trainer.max_epochs:  # Here, before a schedule asks for estimated_stepping_batches.
            trainer.fit_loop.max_epochs = 1

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._growth:
            self._growth.remove()
        if self._clip_norm:
            trainer.gradient_clip_val = self._clip_norm
            self._clip_norm = None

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
        if trainer.gradient_clip_val:
            self._take_over_clipping(trainer, require_optimizer(trainer, self))
        if (collate_fn := collate_fn_of(trainer)) and find_data_module(trainer) is None:
            collate_own_loader(trainer, collate_fn)

    def _take_over_clipping(self, trainer: Trainer, optimizer: Any) -> None:
        if not hasattr(optimizer, "max_grad_norm") or trainer.gradient_clip_algorithm == "value":
            raise acts_on_grad("Except by norm under ReplayAdam, gradient_clip_val")
        if optimizer.max_grad_norm not in (None, trainer.gradient_clip_val):
            raise ValueError("gradient_clip_val differs from the optimizer's max_grad_norm. Give only one.")
        self._clip_norm = trainer.gradient_clip_val
        trainer.gradient_clip_val = None  # Or Lightning would clip .grad, and refuse to in mixed precision.

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn != "fit":
            return
        if (data := find_data_module(trainer)) is None:
            raise ValueError(
                "A resumed loader starts again at its first row, so rows would count twice. Pass "
                "datamodule=StreamingDataModule(loader, samples_per_stage=None), which skips the rows taken in."
            )
        resume_from(data, checkpoint)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        optimizer, data = require_optimizer(trainer, self), find_data_module(trainer)
        self._last_fit = pl_module, data, trainer.optimizers, trainer.lr_scheduler_configs
        if self._clip_norm:  # Not sooner, or a checkpoint's would replace it.
            optimizer.max_grad_norm = self._clip_norm  # type: ignore[attr-defined]
        self._workers = WorkerCheck()
        self._shapes = [p.shape for p in pl_module.parameters()]
        if data is not None:
            begin_training(data, trainer, optimizer)
        elif isinstance(trainer.train_dataloader, Stream):
            raise ValueError(
                "Pass the StreamingDataModule itself to fit, as datamodule=..., and not its loader."
            )
        refuse_what_never_comes(trainer, pl_module)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Batch, batch_idx: int
    ) -> None:
        optimizer, data = require_optimizer(trainer, self), find_data_module(trainer)
        stream: Any = trainer.train_dataloader
        if data is None:
            self._workers.see(batch, running_iterators(trainer))
        if data is None or stream.next_is_new():
            batch = stream.lists.pop(batch_idx) if collate_fn_of(trainer) else batch
            hook = getattr(pl_module, "rows_to_observe", None)
            rows = hook(batch) if hook else batch
            self._follow_growth(trainer.strategy, pl_module)
            progressive, size = progressive_of(pl_module), stream.cuts.size if data else None
            try:
                if size and stream.cuts.stages_per_step > 1 and not stream.is_first_load():
                    rows = self._stream_all_but_last(trainer, rows, size, progressive)
            finally:
                if data is not None:
                    note_new_rows(data, optimizer)
            optimizer.observe(rows)
            if progressive:
                with torch.no_grad():
                    progressive.add(rows, progressive.predict(rows), optimizer.samples - count_rows(rows))

    def _follow_growth(self, strategy: Any, module: LightningModule) -> None:
        """DDP's wrapper holds the parameters' shapes, so a module that has grown needs a new one."""
        if hasattr(strategy, "configure_ddp") and self._shapes != [p.shape for p in module.parameters()]:
            if hasattr(strategy.launcher, "get_extra_results"):  # It spawned or forked the ranks.
                raise ValueError("A grown model would not fit the main process's copy. Use strategy='ddp'.")
            self._shapes = [p.shape for p in module.parameters()]
            strategy.model = module
            strategy.configure_ddp()

    def _stream_all_but_last(
        self, trainer: Trainer, rows: Batch, size: int, progressive: Progressive | None
    ) -> Batch:
        """Run the batch's stages but the last, which is the Trainer's step. Gives that one's rows."""
        optimizer = require_optimizer(trainer, self)
        part = (lambda start, stop: rows[start:stop]) if collate_fn_of(trainer) else TensorRows(rows).batch
        if not (early := (count_rows(rows) - 1) // size * size):
            return rows
        first_row = optimizer.samples
        feed = feed_of(optimizer, part(0, early), size, progressive.predict if progressive else None)
        try:
            run_feed(optimizer, feed)
        finally:
            if progressive and (predictions := feed.predictions) is not None:
                progressive.add(rows, predictions, first_row)
            if logger := find_callback(trainer, IFOLogger):
                logger.catch_up(trainer, feed.refreshes)
        return part(early, count_rows(rows))

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0 and pl_module.automatic_optimization:
            found = [p.grad for p in pl_module.parameters() if p.grad is not None]
            self._gradients = [(gradient, _torch_internals.edits_of(gradient)) for gradient in found]

    def on_train_batch_end(self, *_: Any) -> None:
        gradients, self._gradients = self._gradients or [], None
        # zero_grad(set_to_none=False) edits them too, and does no harm.
        if any(
            _torch_internals.edits_of(gradient) != edits and gradient.any() for gradient, edits in gradients
        ):
            raise acts_on_grad("A hook after the backward pass, such as one that calls clip_grad_norm_,")

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "fit")
        if lacks_gradients(exception) and (trainer.evaluating or trainer.sanity_checking):
            exception.add_note(
                "Lightning evaluates with gradients off. For a loss that takes gradients of its own, put "
                "`with torch.enable_grad():` around it, and pass Trainer(inference_mode=False)."
            )
