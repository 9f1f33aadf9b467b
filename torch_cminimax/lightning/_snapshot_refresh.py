"""The refresh rule as a callback."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax.lightning._trainer import require_optimizer, starts_afresh
from torch_cminimax.optim import ContinualOptimizer

_PAPER_ALPHA = 0.1


class SnapshotRefresh(Callback):
    """Decides when the optimizer refreshes its snapshot, in place of the optimizer's ``alpha``.

    Args:
        alpha: Refresh when this share of all rows has come since the last refresh, as the paper does.
            With neither rule given, the optimizer's own stays, and ``alpha=None`` there becomes 0.1.
        every: Refresh after every so many stages instead, as the next one begins.
        keep: Whether to keep the snapshots, here and in checkpoints.

    Attributes:
        snapshots: With ``keep``, the trainable parameters on the CPU, by the number of stages done.
    """

    def __init__(self, *, alpha: float | None = None, every: int | None = None, keep: bool = False) -> None:
        if alpha is not None and every is not None:
            raise ValueError("SnapshotRefresh takes one rule. Give alpha or every, not both.")
        self.alpha = _checks.either(None, _checks.fraction)("alpha", alpha)
        self.every = _checks.either(None, _checks.count)("every", every)
        self.keep = _checks.flag("keep", keep)
        self._forget()

    def _forget(self) -> None:
        self.snapshots: dict[int, list[Tensor]] = {}
        self._refreshes = self._refreshed_after = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if starts_afresh(trainer, stage):
            self._forget()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        optimizer = require_optimizer(trainer, self)
        method = type(optimizer)
        if method.take_snapshot is ContinualOptimizer.take_snapshot:
            raise TypeError(f"{method.__name__} keeps no snapshot between stages. Remove SnapshotRefresh.")
        cuts = getattr(trainer.train_dataloader, "cuts", None)
        if (self.every or self.keep) and cuts and cuts.stages_per_step > 1:
            raise ValueError("SnapshotRefresh's every and keep act between steps. Set stages_per_step=1.")
        if hasattr(optimizer, "alpha"):
            # The paper's rule acts inside a stage, where only the optimizer can apply it at no extra cost.
            optimizer.alpha = None if self.every else self.alpha or optimizer.alpha or _PAPER_ALPHA
        elif self.alpha is not None:
            raise TypeError(f"{method.__name__} has no alpha rule. Use SnapshotRefresh(every=...).")
        self._keep_new_snapshot(optimizer)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        # Here and not at a batch's end, so that callbacks which read the counters there agree in any order.
        optimizer = require_optimizer(trainer, self)
        if self.every and optimizer.stage % self.every == 0 and optimizer.stage > self._refreshed_after:
            optimizer.refresh()
            self._refreshed_after = optimizer.stage
            self._keep_new_snapshot(optimizer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._keep_new_snapshot(require_optimizer(trainer, self))

    def _keep_new_snapshot(self, optimizer: ContinualOptimizer) -> None:
        if self.keep and optimizer.refreshes != self._refreshes and (snapshot := optimizer.snapshot):
            self.snapshots[optimizer.stage] = [tensor.cpu() for tensor in snapshot]
        self._refreshes = optimizer.refreshes

    def state_dict(self) -> dict[str, Any]:
        return {
            "snapshots": dict(self.snapshots),
            "refreshes": self._refreshes,
            "refreshed_after": self._refreshed_after,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.snapshots = dict(state_dict["snapshots"])
        self._refreshes, self._refreshed_after = state_dict["refreshes"], state_dict["refreshed_after"]
