"""Whether the model keeps up with the stream."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torch_cminimax._engine.norms import evaluating
from torch_cminimax._learner.held_out_loss import HeldOutLoss
from torch_cminimax._learner.measures import (
    COUNTERS,
    held_out_names,
    like_parameters,
    on_held_out_rows,
)
from torch_cminimax._learner.monitor import Monitor, hparams_summary
from torch_cminimax.lightning._data_module import find_data_module
from torch_cminimax.lightning._sources import count_rows
from torch_cminimax.lightning._trainer import (
    boards_of,
    curves_of,
    find_optimizer,
    progressive_of,
    require_optimizer,
    starts_afresh,
)
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import objective_of
from torch_cminimax.problems import Problem


class SaddleMonitor(Monitor, Callback):
    """Logs the gradient mapping, the loss, its modules' reports and held-out measures, by stage and by IFO calls.

    A measurement reads all rows seen. So by default there is one each time the number of stages has grown by
    5%, and together they cost about 20 passes over the whole stream. The last stage is always measured. A large
    network is measured on a sample, whose size is "measured_rows", and its gradient mapping then includes the
    sample's noise. TensorBoard also gets the hyperparameters.

    Held-out rows come from ``StreamingDataModule``. They get the measures of the module's ``problem``, if it
    has one, and otherwise the optimizer's loss. "held_out_loss" includes the loss's penalties, and
    "held_out_rmse" is in the units of the encoded target.

    Args:
        every: Measure every so many stages instead. The total cost is then quadratic in the stream's length.
        tau: The step of the gradient mapping.
        metrics: More functions of the optimizer to log, by name, such as ``{"gap": duality_gap}``.
        histograms: Whether each measurement also gives TensorBoard a histogram of each trained parameter.

    Attributes:
        records: One dict of plain numbers for each measurement: "stage", "samples", "ifo", "refreshes",
            "gradient_mapping", "loss", what ``losses.report`` gives, the ``metrics``, and ``held_out_...``
            and ``progressive_...`` measures. Checkpoints hold it.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if starts_afresh(trainer, stage):
            self.records = []

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for board in boards_of(trainer):
            # TensorBoard keeps a run's first line of hyperparameters, which would have only this placeholder.
            board._default_hp_metric = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        optimizer = require_optimizer(trainer, self)
        for board in boards_of(trainer):
            board.experiment._get_file_writer().add_summary(hparams_summary(optimizer, dict(board.hparams)))
        if self.records:
            self._publish(trainer)
        # A failure may have come between the last stage and this callback.
        if self._is_due(optimizer.stage) and not optimizer.waiting:
            self._record(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        is_last = trainer.is_last_batch or trainer.global_step == trainer.max_steps
        if is_last or self._is_due(require_optimizer(trainer, self).stage):
            self._record(trainer, pl_module, is_last)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record(trainer, pl_module, is_last=True)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        optimizer = find_optimizer(trainer)
        if trainer.state.fn != "fit" and optimizer and optimizer.samples:
            pl_module.log_dict(self._on_rows_seen(optimizer, is_last=True), sync_dist=True)

    on_test_epoch_end = on_validation_epoch_end

    def _record(self, trainer: Trainer, module: LightningModule, is_last: bool = False) -> None:
        optimizer = require_optimizer(trainer, self)
        if optimizer.stage == self._measured_stage:
            return
        values = self._on_rows_seen(optimizer, is_last) | _on_held_out_rows(trainer, module, optimizer)
        if progressive := progressive_of(module):
            values |= progressive.measures()
        self._add_record(curves_of(trainer), optimizer, values, module if self.histograms else None)
        self._publish(trainer)

    def _publish(self, trainer: Trainer) -> None:
        """Show the latest measures to other callbacks. Lightning would go over ``self.log``'s at every step."""
        values = {name: value for name, value in self.records[-1].items() if name not in COUNTERS}
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in values.items()})
        trainer.progress_bar_metrics["gradient_mapping"] = values["gradient_mapping"]

    def state_dict(self) -> dict[str, Any]:
        return {"records": list(self.records)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.records = list(state_dict["records"])


def _on_held_out_rows(
    trainer: Trainer, module: LightningModule, optimizer: ContinualOptimizer
) -> dict[str, float]:
    data, problem = find_data_module(trainer), getattr(module, "problem", None)
    if data is None:
        return {}
    with evaluating(module):
        if isinstance(problem, Problem):
            return on_held_out_rows(problem, data.held_out_batches())
        rows, total, loss = 0, 0.0, HeldOutLoss(objective_of(optimizer).loss_fn)
        for batch in data.held_out_batches():
            rows += count_rows(batch)
            total += count_rows(batch) * loss(like_parameters(batch, module))
        return held_out_names({"loss": total / rows} if rows else {})
