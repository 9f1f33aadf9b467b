"""What a Trainer can be given that a stream would silently ignore or get wrong."""

import dis
import logging
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from torch_cminimax._torch_internals import callback_setting
from torch_cminimax.lightning._trainer import find_callback, overrides

_ONE_EPOCH = "but a stream is one epoch"
_MOST_PROBED_STEPS = 1_000_000


def refuse_settings(trainer: Trainer, module: LightningModule) -> None:
    strategy = trainer.strategy
    if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or isinstance(
        strategy, DeepSpeedStrategy
    ):
        raise ValueError(
            f"{type(strategy).__name__} cannot work: every rank needs the whole model and its own optimizer. "
            "Use one device, or strategy='ddp'."
        )
    if overrides(module, "configure_gradient_clipping"):
        raise acts_on_grad("configure_gradient_clipping")
    if trainer.accumulate_grad_batches != 1 or find_callback(
        trainer, callbacks.GradientAccumulationScheduler
    ):
        raise acts_on_grad(
            "Gradient accumulation (accumulate_grad_batches, GradientAccumulationScheduler)",
            instead="raise samples_per_stage",
        )
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError(
            f"precision={trainer.precision!r} uses a GradScaler, which has nothing to scale: these "
            "optimizers take their own gradients in full precision. Use '32-true' or 'bf16-mixed'."
        )
    if (trainer.check_val_every_n_epoch or 1) > 1:
        raise ValueError(
            f"check_val_every_n_epoch waits for several epochs, {_ONE_EPOCH}. Use val_check_interval=stages."
        )
    refuse_tuners(trainer)
    for callback in _callbacks(trainer):
        if problem := _problem_with(callback):
            raise ValueError(f"{type(callback).__name__} {problem}")


def acts_on_grad(subject: str, instead: str = "lower lr or give ReplayAdam a max_grad_norm") -> ValueError:
    return ValueError(
        f"{subject} acts on .grad, which these optimizers do not read. Remove it, and {instead} instead."
    )


def refuse_tuners(trainer: Trainer) -> None:
    remedies = {
        callbacks.LearningRateFinder: ("lr_find", "Leave lr='auto', or use AutoSaddle"),
        callbacks.BatchSizeFinder: (
            "scale_batch_size",
            "Set samples_per_stage, which hardly bears on memory",
        ),
    }
    for kind, (method, remedy) in remedies.items():
        if finder := find_callback(trainer, kind):
            # A Tuner put it there, and takes it out only on success.
            if callback_setting(finder, "early_exit"):
                _callbacks(trainer).remove(finder)
            raise ValueError(
                f"{kind.__name__} (Tuner.{method}) makes trial fits without the Trainer's callbacks, and they "
                f"would use up rows of the stream. {remedy}."
            )


def _problem_with(callback: Any) -> str | None:
    match callback:
        case callbacks.StochasticWeightAveraging():
            return (
                f"averages once an epoch, {_ONE_EPOCH}, so it would end on the untrained weights. Use "
                "WeightAveraging(), or torch.optim.swa_utils.AveragedModel in on_train_batch_end."
            )
        case callbacks.ModelPruning() if callback_setting(callback, "use_lottery_ticket_hypothesis"):
            return (
                f"puts the first weights back to train them again, {_ONE_EPOCH}. "
                "Pass use_lottery_ticket_hypothesis=False."
            )
        case callbacks.BaseFinetuning() if _waits_for_an_epoch(callback):
            return (
                f"unfreezes by the epoch, {_ONE_EPOCH}. Give the optimizer all parameters, and call "
                "requires_grad_() on them in on_train_batch_start when trainer.global_step is reached."
            )
        case callbacks.ModelCheckpoint() if (callback.every_n_epochs or 0) > 1:
            return "with every_n_epochs would never save, as a stream is one epoch. Use every_n_train_steps."
        case callbacks.Timer() if callback_setting(callback, "interval") == "epoch":
            return f"with interval='epoch' looks at the clock after each epoch, {_ONE_EPOCH}. Use interval='step'."
    return None


def _waits_for_an_epoch(callback: callbacks.BaseFinetuning) -> bool:
    if type(callback).finetune_function is callbacks.BackboneFinetuning.finetune_function:
        return callback.unfreeze_backbone_at_epoch > 0  # type: ignore[attr-defined]
    code = callback.finetune_function.__code__
    names = {str(instruction.argval) for instruction in dis.get_instructions(code)}
    return any(word in name for name in names for word in ("epoch", *code.co_varnames[2:3]))


def refuse_what_never_comes(trainer: Trainer, module: LightningModule) -> None:
    """Once the optimizer and the length of the fit are known."""
    for config in trainer.lr_scheduler_configs:
        if module.automatic_optimization and config.interval == "epoch":
            raise ValueError(
                f"{type(config.scheduler).__name__} would step after each epoch, {_ONE_EPOCH}. Have "
                "configure_optimizers return [optimizer], [{'scheduler': scheduler, 'interval': 'step'}]."
            )
    for callback in _callbacks(trainer):
        # By name, as Lightning 2.5 has no such class.
        averages = isinstance(callback, getattr(callbacks, "WeightAveraging", ()))
        if averages and not _ever_updates(callback.should_update, trainer.estimated_stepping_batches):  # type: ignore[attr-defined]
            raise ValueError(
                f"{type(callback).__name__}.should_update is false at every stage and for epoch 0, the stream's "
                "only one, so the fit would end on the untrained weights. Have it start at an earlier step_idx."
            )
        validates_on_the_way = (
            trainer.enable_validation and trainer.val_check_batch != trainer.num_training_batches
        )
        if isinstance(callback, callbacks.EarlyStopping) and not validates_on_the_way:
            logging.getLogger("torch_cminimax").warning(
                "EarlyStopping looks only when the stream has ended. To stop sooner, give StreamingDataModule "
                "held_out rows and the Trainer val_check_interval=stages."
            )


def _ever_updates(should_update: Callable[..., bool], steps: float) -> bool:
    probed = range(int(steps) if 0 <= steps < _MOST_PROBED_STEPS else _MOST_PROBED_STEPS)
    return should_update(epoch_idx=0) or any(should_update(step_idx=step) for step in probed)


def _callbacks(trainer: Trainer) -> list[Callback]:
    return trainer.callbacks  # type: ignore[attr-defined]
