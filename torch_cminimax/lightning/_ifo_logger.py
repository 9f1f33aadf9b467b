"""What the run costs, and when it refreshed."""

from typing import Any, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer

from torch_cminimax.lightning._curves import log_at_a_glance, log_by_ifo, log_by_stage
from torch_cminimax.lightning._trainer import logging_interval, require_optimizer


class _Counts(NamedTuple):
    stage: int = 0
    samples: int = 0
    ifo: int = 0
    refreshes: int = 0
    refreshed: bool = False


class IFOLogger(Callback):
    """Logs the optimizer's counters every ``log_every_n_steps`` stages, and marks each refresh with a spike.

    Attributes:
        refreshes: ``{"stage": ..., "ifo": ...}`` after each stage that refreshed. Checkpoints hold it.
    """

    def __init__(self) -> None:
        self._forget()

    def _forget(self) -> None:
        self.refreshes: list[dict[str, int]] = []
        self._latest = self._logged = _Counts()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._forget()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._count(trainer)  # A failure may have come between the last stage and this callback.

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._count(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log(trainer, self._latest)
        _mark(trainer, self._latest)

    def _count(self, trainer: Trainer) -> None:
        optimizer, before = require_optimizer(trainer, self), self._latest
        if optimizer.stage == before.stage:
            return
        refreshed = optimizer.refreshes > before.refreshes
        now = _Counts(optimizer.stage, optimizer.samples, optimizer.ifo, optimizer.refreshes, refreshed)
        if refreshed:
            self.refreshes.append({"stage": now.stage, "ifo": now.ifo})
        # Points on both sides of each edge draw the marks, at no cost in the stages between.
        if refreshed != before.refreshed:
            _mark(trainer, before)
            _mark(trainer, now)
        if now.stage == 1 or now.stage % logging_interval(trainer) == 0:
            self._log(trainer, now)
        self._latest = now

    def _log(self, trainer: Trainer, now: _Counts) -> None:
        since = self._logged
        if now.stage == since.stage:
            return
        log_by_stage(trainer, {"ifo": now.ifo, "samples": now.samples, "refreshes": now.refreshes}, now.stage)
        log_at_a_glance(
            trainer, {"2_ifo_per_stage": (now.ifo - since.ifo) / (now.stage - since.stage)}, now.stage
        )
        self._logged = now

    def state_dict(self) -> dict[str, Any]:
        return {"refreshes": list(self.refreshes), "latest": list(self._latest), "logged": list(self._logged)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.refreshes = list(state_dict["refreshes"])
        self._latest, self._logged = _Counts(*state_dict["latest"]), _Counts(*state_dict["logged"])


def _mark(trainer: Trainer, counts: _Counts) -> None:
    log_at_a_glance(trainer, {"3_refresh": int(counts.refreshed)}, counts.stage)
    log_by_ifo(trainer, {"refresh": int(counts.refreshed)}, counts.ifo)
