"""What the model keeps of each task as the stream goes on."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from torch_cminimax._engine.norms import evaluating
from torch_cminimax._learner.curves import next_point
from torch_cminimax._learner.measures import like_parameters
from torch_cminimax._metrics.task_scores import TaskScores, collate_with, score_on
from torch_cminimax.lightning._data_module import has_extra_stages_left, task_rows
from torch_cminimax.lightning._trainer import collate_fn_of, curves_of, require_optimizer, starts_afresh

_POINTS_PER_TASK = 10
_MOST_NUMBERED_TASKS = 30


class TaskMonitor(Callback):
    """Keeps ``TaskScores(tasks, metric)`` as ``scores``, adds a row when each task of the stream ends, and logs it.

    The curves get about ten points for each task streamed, and "task_start" is 1 at its first step. If no name is
    one of the stream's, they are paired in order. A stream without tasks gets one row, when the fit ends.
    ``metric`` finds the module in eval mode, and the batch on its device.
    """

    def __init__(self, tasks: Mapping[Any, Any], metric: Callable[[Any], Any]) -> None:
        self.scores = TaskScores(tasks, metric)
        self._metric = metric
        self._logged = {"stage": 0, "samples": 0}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._module = pl_module
        self.scores.metric = self._score
        if starts_afresh(trainer, stage):
            self.load_state_dict({"records": [], "logged": {"stage": 0, "samples": 0}})

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._rows = task_rows(trainer)
        if collate_fn := collate_fn_of(trainer):
            collate_with(self.scores, collate_fn)
        ours = list(self.scores.tasks)
        if not self._rows:
            rank_zero_info("The stream has no tasks, so TaskMonitor's matrix gets one row, at the end.")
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
        if optimizer.waiting or optimizer.stage == self._logged["stage"]:
            return
        logged = self._logged["samples"]
        name = next((name for name, rows in self._rows.items() if optimizer.samples - 1 in rows), None)
        rows = self._rows.get(name, range(0))
        is_start = bool(rows) and logged <= rows.start
        due = logged + len(rows) / _POINTS_PER_TASK if rows else next_point(logged)
        if optimizer.samples == rows.stop and not has_extra_stages_left(trainer, optimizer):
            self._add_row(trainer, name, is_start)
        elif is_start or optimizer.samples >= due:
            self._log(trainer, {name: score_on(self.scores, name) for name in self.scores.tasks}, is_start)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._rows:
            self._add_row(trainer, None, is_start=False)

    def state_dict(self) -> dict[str, Any]:
        return self.scores.state_dict() | {"logged": self._logged}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.scores.load_state_dict(state_dict)
        self._logged = state_dict["logged"]

    def _score(self, batch: Any) -> Any:
        with evaluating(self._module):
            return self._metric(like_parameters(batch, self._module))

    def _log(self, trainer: Trainer, scores: dict[Any, float], is_start: bool) -> None:
        optimizer = require_optimizer(trainer, self)
        values = {f"task/{name}": score for name, score in scores.items()}
        curves_of(trainer).by_stage(values | {"task_start": float(is_start)}, optimizer.stage)
        self._logged = {"stage": optimizer.stage, "samples": optimizer.samples}

    def _add_row(self, trainer: Trainer, after: Any, is_start: bool) -> None:
        self.scores.measure(after)
        self._log(trainer, self.scores.records[-1]["scores"], is_start)
        stage = self._logged["stage"]
        names = ["average"] if after is None else ["average", "forgetting", "backward_transfer"]
        curves_of(trainer).by_stage({f"task_{name}": getattr(self.scores, name) for name in names}, stage)
        for writer in curves_of(trainer).writers:
            writer.add_figure("task_matrix", _picture(self.scores), stage)


def _picture(scores: TaskScores) -> Any:
    from matplotlib.figure import Figure

    matrix = scores.matrix.numpy()
    figure = Figure(figsize=np.clip(2 + 0.5 * np.array(matrix.T.shape), 4, 16), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "Score on task", "ylabel": "After task"})
    axes.imshow(matrix, cmap="Blues", alpha=0.6)  # Pale enough for black text.
    axes.set_xticks(range(len(scores.tasks)), map(str, scores.tasks), rotation=45, ha="right")
    axes.set_yticks(range(len(matrix)), [str(record["after"]) for record in scores.records])
    if max(matrix.shape) <= _MOST_NUMBERED_TASKS:
        for (row, column), score in np.ndenumerate(matrix):
            axes.text(column, row, f"{score:.2f}", ha="center", va="center")
    return figure
