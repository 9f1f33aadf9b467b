"""What the run costs, and when it refreshed."""

from typing import Any, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer

from torch_cminimax.lightning._curves import log_at_a_glance, log_by_ifo, log_by_stage
from torch_cminimax.lightning._trainer import logging_interval, require_optimizer, starts_afresh

_TAIL = 6
"""Zeros drawn after a spike. With fewer, TensorBoard's default smoothing turns the spikes into a sawtooth."""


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
        self._latest = _Counts()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if starts_afresh(trainer, stage):
            self._forget()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._count(trainer)  # A failure may have come between the last stage and this callback.

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._count(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        last = self._latest
        if last.stage and not _is_logged(trainer, last.stage):
            _log(trainer, last)
        if not self._is_on_spike(last.stage):
            _mark(trainer, last)

    def catch_up(self, trainer: Trainer, refreshes: list[tuple[int, int]]) -> None:
        """Take in stages that ran within one step, given the stage and the calls of each that refreshed."""
        optimizer, stages = require_optimizer(trainer, self), {stage for stage, _ in refreshes}
        for stage, ifo in refreshes:
            self.refreshes.append({"stage": stage, "ifo": ifo})
            for side in (-1, 0, 1):
                if not side or (
                    stage + side not in stages and self._latest.stage < stage + side <= optimizer.stage
                ):
                    _mark(trainer, _Counts(stage + side, ifo=ifo + side, refreshed=not side))
        self._latest = self._latest._replace(refreshes=optimizer.refreshes)

    def _count(self, trainer: Trainer) -> None:
        optimizer, before = require_optimizer(trainer, self), self._latest
        if optimizer.stage == before.stage:
            return
        refreshed = optimizer.refreshes > before.refreshes
        now = _Counts(optimizer.stage, optimizer.samples, optimizer.ifo, optimizer.refreshes, refreshed)
        # Only the stages around a spike are drawn, so those between cost nothing.
        if refreshed and not self._is_on_spike(now.stage - 1):
            is_next = before.stage == now.stage - 1
            _mark(trainer, before if is_next else _Counts(now.stage - 1, ifo=now.ifo - 1))
        if refreshed:
            self.refreshes.append({"stage": now.stage, "ifo": now.ifo})
        if self._is_on_spike(now.stage):
            _mark(trainer, now)
        if _is_logged(trainer, now.stage) or now.stage > before.stage + 1:
            _log(trainer, now)
        self._latest = now

    def _is_on_spike(self, stage: int) -> bool:
        return bool(self.refreshes) and stage - self.refreshes[-1]["stage"] <= _TAIL

    def state_dict(self) -> dict[str, Any]:
        return {"refreshes": list(self.refreshes), "latest": list(self._latest)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.refreshes, self._latest = list(state_dict["refreshes"]), _Counts(*state_dict["latest"])


def _is_logged(trainer: Trainer, stage: int) -> bool:
    interval = logging_interval(trainer)
    return stage == 1 or (interval > 0 and stage % interval == 0)


def _log(trainer: Trainer, counts: _Counts) -> None:
    totals = {"ifo": counts.ifo, "samples": counts.samples, "refreshes": counts.refreshes}
    log_by_stage(trainer, totals | {"ifo_per_stage": counts.ifo / counts.stage}, counts.stage)
    log_at_a_glance(trainer, {"ifo": counts.ifo}, counts.stage)


def _mark(trainer: Trainer, counts: _Counts) -> None:
    log_at_a_glance(trainer, {"refresh": int(counts.refreshed)}, counts.stage)
    log_by_ifo(trainer, {"refresh": int(counts.refreshed)}, counts.ifo)
