"""Whether the model keeps up with the stream."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torch_cminimax import _checks
from torch_cminimax._learner.curves import next_point
from torch_cminimax._learner.held_out_loss import HeldOutLoss
from torch_cminimax._learner.measures import (
    COUNTERS,
    evaluating,
    held_out_names,
    like_parameters,
    on_held_out_rows,
    on_rows_held,
)
from torch_cminimax.lightning._data_module import find_data_module
from torch_cminimax.lightning._sources import count_rows
from torch_cminimax.lightning._trainer import (
    curves_of,
    find_optimizer,
    progressive_of,
    require_optimizer,
    starts_afresh,
)
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.optim._base import objective_of
from torch_cminimax.problems import Problem


class SaddleMonitor(Callback):
    """Logs the gradient mapping, the loss, its modules' reports and held-out measures, by stage and by IFO calls.

    A measurement reads all rows seen. So by default there is one each time the number of stages has grown by
    5%, and together they cost about 20 passes over the whole stream. The last stage is always measured.

    Held-out rows come from ``StreamingDataModule``. They get the measures of the module's ``problem``, if it
    has one, and otherwise the optimizer's loss.

    Args:
        every: Measure every so many stages instead. The total cost is then quadratic in the stream's length.
        tau: The step of the gradient mapping.
        metrics: More functions of the optimizer to log, by name, such as ``{"gap": duality_gap}``.

    Attributes:
        records: One dict of plain numbers for each measurement: "stage", "samples", "ifo", "refreshes",
            "gradient_mapping", "loss", what ``losses.report`` gives, the ``metrics``, and ``held_out_...``
            and ``progressive_...`` measures. Checkpoints hold it.
    """

    def __init__(
        self,
        *,
        every: int | None = None,
        tau: float = 0.1,
        metrics: dict[str, Callable[[ContinualOptimizer], float]] | None = None,
    ) -> None:
        self.every = _checks.either(None, _checks.count)("every", every)
        self.tau = _checks.positive("tau", tau)
        self.metrics = {
            name: _checks.function(f"metrics[{name!r}]", f) for name, f in (metrics or {}).items()
        }
        self.records: list[dict[str, float]] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if starts_afresh(trainer, stage):
            self.records = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.records:
            self._publish(trainer)
        # A failure may have come between the last stage and this callback.
        optimizer = require_optimizer(trainer, self)
        if self._is_due(optimizer.stage) and not optimizer.waiting:
            self._record(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        is_last = trainer.is_last_batch or trainer.global_step == trainer.max_steps
        if is_last or self._is_due(require_optimizer(trainer, self).stage):
            self._record(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._record(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        optimizer = find_optimizer(trainer)
        if trainer.state.fn != "fit" and optimizer and optimizer.samples:
            pl_module.log_dict(self._on_rows_seen(optimizer), sync_dist=True)

    on_test_epoch_end = on_validation_epoch_end

    def _is_due(self, stage: int) -> bool:
        if self.every:
            return stage // self.every > (self.records[-1]["stage"] if self.records else 0) // self.every
        return stage == next_point(stage - 1)

    def _record(self, trainer: Trainer, module: LightningModule) -> None:
        optimizer = require_optimizer(trainer, self)
        if optimizer.stage == (self.records[-1]["stage"] if self.records else 0):
            return
        values = self._on_rows_seen(optimizer) | _on_held_out_rows(trainer, module, optimizer)
        if progressive := progressive_of(module):
            values |= progressive.measures()
        self.records.append({name: getattr(optimizer, name) for name in COUNTERS} | values)
        curves_of(trainer).add_measures(values, optimizer.stage, optimizer.ifo)
        self._publish(trainer)

    def _publish(self, trainer: Trainer) -> None:
        """Show the latest measures to other callbacks. Lightning would go over ``self.log``'s at every step."""
        values = {name: value for name, value in self.records[-1].items() if name not in COUNTERS}
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in values.items()})
        trainer.progress_bar_metrics["gradient_mapping"] = values["gradient_mapping"]

    def _on_rows_seen(self, optimizer: ContinualOptimizer) -> dict[str, float]:
        values = on_rows_held(optimizer, self.tau)
        return values | {name: float(metric(optimizer)) for name, metric in self.metrics.items()}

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
