"""What the model keeps of each task as the stream goes on."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax._learner.curves import next_point
from torch_cminimax._learner.measures import evaluating, like_parameters
from torch_cminimax._metrics.task_scores import TaskScores, current_scores
from torch_cminimax.lightning._data_module import find_data_module, has_extra_stages_left, task_rows
from torch_cminimax.lightning._trainer import curves_of, require_optimizer, starts_afresh

_POINTS_PER_TASK = 10


class TaskMonitor(Callback):
    """Keeps a ``TaskScores`` as ``scores``, adds a row when each task of the stream ends, and logs it.

    Each task's curve has about ten points for each task streamed, and "task_start" is 1 at a task's first step.
    TensorBoard also gets the matrix as a picture. A stream without tasks gets one row, when the fit ends.

    Args:
        tasks: As for ``TaskScores``. If no name is one of the stream's, they are paired with those in order.
        metric: A batch's mean score. The module is in eval mode, and the batch on its device.
    """

    def __init__(self, tasks: Mapping[Any, Any], metric: Callable[[Batch], Tensor | float]) -> None:
        self.scores = TaskScores(tasks, metric)
        self._metric = metric
        self._latest = {"stage": 0, "samples": 0}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.scores.metric = partial(self._score, pl_module)
        if starts_afresh(trainer, stage):
            self.scores.records = []
            self._latest = {"stage": 0, "samples": 0}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._rows = task_rows(find_data_module(trainer))
        ours = list(self.scores.tasks)
        if not self._rows:
            rank_zero_info(
                "The stream has no tasks, so TaskMonitor's matrix gets one row, when the fit ends."
            )
        elif unknown := [name for name in self._rows if name not in ours]:
            if not len(unknown) == len(self._rows) == len(ours):
                raise ValueError(f"TaskMonitor has the tasks {ours}. Give it the stream's {unknown} too.")
            rank_zero_info(f"TaskMonitor takes the stream's tasks {unknown} for its own {ours}, in order.")
            self._rows = dict(zip(ours, self._rows.values(), strict=True))
        # A row that only marked the end of an earlier fit is not in an unbroken run.
        self.scores.records = [record for record in self.scores.records if record["after"] is not None]
        self.on_train_batch_end(trainer)  # A failure may have come between the last stage and this callback.

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        optimizer = require_optimizer(trainer, self)
        if optimizer.waiting or optimizer.stage == self._latest["stage"]:
            return
        samples = optimizer.samples
        measured = self._latest["samples"]
        if not self._rows and samples >= next_point(measured):
            self._log(trainer, current_scores(self.scores))
        for name, rows in self._rows.items():
            if samples - 1 in rows:
                is_last = rows is next(reversed(self._rows.values()))
                goes_on = is_last and has_extra_stages_left(find_data_module(trainer), optimizer.stage)
                if samples == rows.stop and not goes_on:
                    self._add_row(trainer, name)
                elif measured <= rows.start or samples - measured >= len(rows) / _POINTS_PER_TASK:
                    self._log(trainer, current_scores(self.scores))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._rows:
            self._add_row(trainer, None)

    def state_dict(self) -> dict[str, Any]:
        return self.scores.state_dict() | {"latest": self._latest}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.scores.load_state_dict(state_dict)
        self._latest = state_dict["latest"]

    def _score(self, module: LightningModule, batch: Batch) -> Tensor | float:
        with evaluating(module):
            return self._metric(like_parameters(batch, module))

    def _add_row(self, trainer: Trainer, after: Any) -> None:
        from torch_cminimax.lightning._task_picture import draw_matrix  # Loads matplotlib.

        self._log(trainer, self.scores.measure(after))
        stage = self._latest["stage"]
        names = ["average"] if after is None else ["average", "forgetting", "backward_transfer"]
        curves_of(trainer).by_stage({f"task_{name}": getattr(self.scores, name) for name in names}, stage)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger) and trainer.is_global_zero:
                logger.experiment.add_figure("task_matrix", draw_matrix(self.scores), stage)

    def _log(self, trainer: Trainer, scores: dict[Any, float]) -> None:
        optimizer = require_optimizer(trainer, self)
        values = {f"task/{name}": score for name, score in scores.items()}
        starts = [rows.start for rows in self._rows.values()]
        values["task_start"] = float(any(self._latest["samples"] <= x < optimizer.samples for x in starts))
        curves_of(trainer).by_stage(values, optimizer.stage)
        self._latest = {"stage": optimizer.stage, "samples": optimizer.samples}
