"""A module's own ``training_step`` as the optimizer's loss."""

from collections.abc import Mapping
from functools import partial

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor

from torch_cminimax._engine.objective import LossFn
from torch_cminimax._history import Batch
from torch_cminimax.lightning._trainer import collate_fn_of


def training_loss(module: LightningModule) -> LossFn:
    """A ``loss_fn`` that calls the module's ``training_step``, in the Trainer's precision.

    The step may return a dict with "loss", and may take ``batch_idx``, which is that of the arriving batch. What
    it logs and its torchmetrics count only in the Trainer's own call, once for each arriving batch.
    """
    if not module.automatic_optimization:
        raise ValueError("training_loss needs automatic optimization. Give the optimizer a loss_fn instead.")
    return partial(_loss, module, is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2))


def _loss(module: LightningModule, takes_index: bool, batch: Batch) -> Tensor:
    trainer = module.trainer
    if collate_fn_of(trainer):  # Other rows went through these hooks before they were observed.
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        batch = trainer.strategy.batch_to_device(batch)
    index = [trainer.fit_loop.epoch_loop.batch_idx] if takes_index else []
    with trainer.precision_plugin.train_step_context():
        output = module.training_step(batch, *index)
    if not isinstance(loss := output.get("loss") if isinstance(output, Mapping) else output, Tensor):
        raise TypeError(f"training_step gave {loss!r}. Return a loss for every batch, or a dict with 'loss'.")
    return loss
