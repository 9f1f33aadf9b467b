"""What the run costs, and when it refreshed."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torch_cminimax._learner.costs import Costs
from torch_cminimax.lightning._trainer import curves_of, require_optimizer, starts_afresh


class IFOLogger(Callback):
    """Logs the counters, step sizes and gradient norm every ``log_every_n_steps`` stages, and marks each refresh."""

    def __init__(self) -> None:
        self._costs = Costs()

    @property
    def refreshes(self) -> list[dict[str, int]]:
        """``{"stage": ..., "ifo": ...}`` after each stage that refreshed. Checkpoints hold it."""
        return self._costs.refreshes

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if starts_afresh(trainer, stage):
            self._costs = Costs()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_batch_end(trainer)  # A failure may have come between the last stage and this callback.

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._costs.count(curves_of(trainer), require_optimizer(trainer, self))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._costs.finish(curves_of(trainer), require_optimizer(trainer, self))

    def catch_up(self, trainer: Trainer, refreshes: list[tuple[int, int]]) -> None:
        """Take in stages that ran within one step, given the stage and the calls of each that refreshed."""
        self._costs.catch_up(curves_of(trainer), require_optimizer(trainer, self), refreshes)

    def state_dict(self) -> dict[str, Any]:
        return self._costs.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._costs.load_state_dict(state_dict)
