"""What the callbacks need of a Trainer."""

from typing import TypeVar

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from torch_cminimax._history.schema import CollateFn
from torch_cminimax._learner.curves import Curves
from torch_cminimax._learner.progressive import Progressive
from torch_cminimax.optim import ContinualOptimizer

CallbackT = TypeVar("CallbackT", bound=Callback)


def find_callback(trainer: Trainer, kind: type[CallbackT]) -> CallbackT | None:
    return next((found for found in trainer.callbacks if isinstance(found, kind)), None)  # type: ignore[attr-defined]


def logging_interval(trainer: Trainer) -> int:
    """Zero means never."""
    return trainer.log_every_n_steps  # type: ignore[attr-defined]


def boards_of(trainer: Trainer) -> list[TensorBoardLogger]:
    """Only the first rank writes."""
    loggers = trainer.loggers if trainer.is_global_zero else []
    return [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]


def curves_of(trainer: Trainer) -> Curves:
    """Straight to the loggers: ``self.log`` would round steps and counts to float32."""
    boards = boards_of(trainer)
    others = [logger.log_metrics for logger in trainer.loggers if not isinstance(logger, TensorBoardLogger)]
    writers = [board.experiment for board in boards]
    return Curves([board.log_metrics for board in boards], others, logging_interval(trainer), writers)


def starts_afresh(trainer: Trainer, stage: str) -> bool:
    """In ``setup``: whether this is a Trainer's first fit. A later one loads a checkpoint, or is refused."""
    return stage == "fit" and not trainer.global_step


def overrides(module: LightningModule, hook: str) -> bool:
    return getattr(getattr(module, hook), "__func__", None) is not getattr(LightningModule, hook)


def progressive_of(module: LightningModule) -> Progressive | None:
    found = getattr(module, "progressive", None)
    return found if isinstance(found, Progressive) else None


def find_optimizer(trainer: Trainer | None) -> ContinualOptimizer | None:
    optimizers = trainer.optimizers if trainer else []
    return next((found for found in optimizers if isinstance(found, ContinualOptimizer)), None)


def collate_fn_of(trainer: Trainer | None) -> CollateFn | None:
    return getattr(find_optimizer(trainer), "collate_fn", None)


def require_optimizer(trainer: Trainer, needed_by: object) -> ContinualOptimizer:
    found = [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, ContinualOptimizer)]
    if len(found) != 1:
        names = ", ".join(type(optimizer).__name__ for optimizer in trainer.optimizers)
        raise TypeError(
            f"{type(needed_by).__name__} needs exactly one torch_cminimax optimizer, and got {names}. "
            "Have configure_optimizers return one, such as CSVRE, with both players as its groups."
        )
    return found[0]
