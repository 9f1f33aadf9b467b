"""What the callbacks need of a Trainer, and the settings that they refuse."""

from typing import TypeVar

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from torch_cminimax.optim import ContinualOptimizer

CallbackT = TypeVar("CallbackT", bound=Callback)


def find_callback(trainer: Trainer, kind: type[CallbackT]) -> CallbackT | None:
    return next((found for found in trainer.callbacks if isinstance(found, kind)), None)  # type: ignore[attr-defined]


def logging_interval(trainer: Trainer) -> int:
    """Zero means never."""
    return trainer.log_every_n_steps  # type: ignore[attr-defined]


def starts_afresh(trainer: Trainer, stage: str) -> bool:
    """In ``setup``: whether this is a Trainer's first fit. A later one loads a checkpoint, or is refused."""
    return stage == "fit" and not trainer.global_step


def overrides(module: LightningModule, hook: str) -> bool:
    return getattr(getattr(module, hook), "__func__", None) is not getattr(LightningModule, hook)


def find_optimizer(trainer: Trainer | None) -> ContinualOptimizer | None:
    optimizers = trainer.optimizers if trainer else []
    return next((found for found in optimizers if isinstance(found, ContinualOptimizer)), None)


def require_optimizer(trainer: Trainer, needed_by: object) -> ContinualOptimizer:
    found = [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, ContinualOptimizer)]
    if len(found) != 1:
        names = ", ".join(type(optimizer).__name__ for optimizer in trainer.optimizers)
        raise TypeError(
            f"{type(needed_by).__name__} needs exactly one torch_cminimax optimizer, and got {names}. "
            "Have configure_optimizers return one, such as CSVRE, with both players as its groups."
        )
    return found[0]


def refuse_what_cannot_work(trainer: Trainer, module: LightningModule) -> None:
    strategy = trainer.strategy
    if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or isinstance(
        strategy, DeepSpeedStrategy
    ):
        raise ValueError(
            f"{type(strategy).__name__} cannot work: every rank needs the whole model and its own optimizer. "
            "Use one device, or strategy='ddp'."
        )
    if trainer.gradient_clip_val or overrides(module, "configure_gradient_clipping"):
        raise ValueError(
            "Gradient clipping (gradient_clip_val, configure_gradient_clipping) acts on .grad, which these "
            "optimizers do not read. Remove it, and lower lr or give the group a constraint instead."
        )
    if trainer.accumulate_grad_batches != 1 or find_callback(trainer, GradientAccumulationScheduler):
        raise ValueError(
            "Gradient accumulation (accumulate_grad_batches, GradientAccumulationScheduler) acts on .grad, "
            "which these optimizers do not read. Remove it, and raise samples_per_stage instead."
        )
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError(
            f"precision={trainer.precision!r} uses a GradScaler, which has nothing to scale: these "
            "optimizers take their own gradients in full precision. Use '32-true' or 'bf16-mixed'."
        )
