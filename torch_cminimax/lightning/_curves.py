"""Points of curves, sent straight to the loggers: ``self.log`` would round steps and counts to float32."""

import math
from collections.abc import Mapping
from itertools import count

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

_GROWTH = 1.05


def next_point(stage: int) -> int:
    """The next stage after this one at which a curve has a point: one for every 5% that the stages grow."""
    if stage < 1:
        return 1
    level = int(math.log(stage, _GROWTH))
    near = max(stage + 1, int(_GROWTH ** (level + 1)) - 1)
    return next(later for later in count(near) if int(math.log(later, _GROWTH)) > level)


def log_by_stage(trainer: Trainer, values: Mapping[str, float], stage: int) -> None:
    for logger in trainer.loggers:
        logger.log_metrics({f"by_stage/{name}": value for name, value in values.items()}, step=stage)


def log_by_ifo(trainer: Trainer, values: Mapping[str, float], ifo: int) -> None:
    _log_to_tensorboard(trainer, "by_ifo", values, ifo)


def log_at_a_glance(trainer: Trainer, values: Mapping[str, float], stage: int) -> None:
    """TensorBoard sorts its groups and cards by name, so these come first."""
    _log_to_tensorboard(trainer, "at_a_glance", values, stage)


def _log_to_tensorboard(trainer: Trainer, group: str, values: Mapping[str, float], step: int) -> None:
    # Other loggers have one step axis for all curves.
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_metrics({f"{group}/{name}": value for name, value in values.items()}, step=step)
