"""How well a model does on each task, after each task."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Real
from statistics import fmean
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_cminimax import _checks
from torch_cminimax._engine import randomness
from torch_cminimax._history import Batch


class TaskScores:
    """The matrix of held-out scores on each task after each task, and the usual summaries of it.

    A task counts as learned once ``measure`` has named it. The summaries take a higher score to be better.

    Args:
        tasks: For each name, held-out rows: a batch, a loader or list of batches, or a ``Dataset``.
        metric: A batch's mean score. It is called without gradients; put the model in eval mode yourself.

    Attributes:
        records: For each row of ``matrix``, the name that it came "after", and its "scores" by name.

    Reference: "Gradient Episodic Memory for Continual Learning", and for ``forgetting`` "Riemannian Walk for
    Incremental Learning".
    """

    def __init__(self, tasks: Mapping[Any, Any], metric: Callable[[Batch], Tensor | float]) -> None:
        if not isinstance(tasks, Mapping) or not tasks:
            raise ValueError("tasks must be a dict from names to held-out rows, with at least one task.")
        self.tasks = {name: _as_batches(name, rows) for name, rows in tasks.items()}
        self.metric = _checks.function("metric", metric)
        self.records: list[dict[str, Any]] = []

    def measure(self, after: Any = None) -> dict[Any, float]:
        """Add a row, and return its scores by name. ``after`` names the task just trained on, if any."""
        if after is not None and after not in self.tasks:
            raise ValueError(f"There is no task {after!r}. Give after one of {list(self.tasks)}.")
        scores = current_scores(self)
        self.records.append({"after": after, "scores": dict(scores)})
        return scores

    @property
    def matrix(self) -> Tensor:
        """A row for each measurement, and a column for each task in the order given."""
        rows = [[record["scores"].get(name, math.nan) for name in self.tasks] for record in self.records]
        return torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, len(self.tasks))

    @property
    def average(self) -> float:
        """The mean latest score of the tasks learned so far, or of all if none has been named."""
        latest = self._latest()["scores"]
        return fmean(latest[name] for name in self._learned() or latest)

    @property
    def forgetting(self) -> float:
        """The mean over earlier tasks of the best past score since first learned, less the latest. 0 with none."""
        drops = []
        for name, rows in self._earlier().items():
            scores = [record["scores"][name] for record in self.records[rows[0] :]]
            drops.append(max(scores[:-1]) - scores[-1])
        return fmean(drops or [0.0])

    @property
    def backward_transfer(self) -> float:
        """The mean over earlier tasks of the latest score, less that when last trained on. 0 with none."""
        gains = [
            self._latest()["scores"][name] - self.records[rows[-1]]["scores"][name]
            for name, rows in self._earlier().items()
        ]
        return fmean(gains or [0.0])

    def state_dict(self) -> dict[str, Any]:
        return {"records": list(self.records)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """There may be more tasks than were saved. Their scores in the saved rows are NaN."""
        records = list(state_dict["records"])
        if records and (missing := [name for name in records[-1]["scores"] if name not in self.tasks]):
            raise ValueError(f"The saved scores have the tasks {missing} too. Add them to tasks.")
        self.records = records

    def _latest(self) -> dict[str, Any]:
        if not self.records:
            raise RuntimeError("Nothing has been measured yet. Call measure(after=name) first.")
        return self.records[-1]

    def _learned(self) -> dict[Any, list[int]]:
        """For each task learned, the rows that were measured after it."""
        names = [record["after"] for record in self.records]
        return {
            task: [k for k, name in enumerate(names) if name == task] for task in self.tasks if task in names
        }

    def _earlier(self) -> dict[Any, list[int]]:
        current = self._latest()["after"]
        return {name: rows for name, rows in self._learned().items() if name != current}


def current_scores(scores: TaskScores) -> dict[Any, float]:
    """Adds no row. Loaders and random transforms draw from a seed, and leave training's generators alone."""
    with (
        torch.no_grad(),
        randomness.seeded(0, torch.device("cuda" if torch.cuda.is_initialized() else "cpu")),
    ):
        return {name: _mean(name, batches, scores.metric) for name, batches in scores.tasks.items()}


def _rows_in(batch: Batch) -> int:
    """By its first tensor. Unlike a batch of the history, it may also hold text."""
    fields = (
        batch.values() if isinstance(batch, Mapping) else batch if isinstance(batch, tuple | list) else []
    )
    return len(next((field for field in fields if isinstance(field, Tensor)), batch))


def _mean(name: Any, batches: Iterable[Batch], metric: Callable[[Batch], Any]) -> float:
    sizes, values = [], []
    for batch in filter(_rows_in, batches):
        value = metric(batch)
        if not (value.numel() == 1 if isinstance(value, Tensor) else isinstance(value, Real)):
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"metric must give one number, the mean over a batch's rows, but gave {got}.")
        sizes.append(_rows_in(batch))
        values.append(float(value))
    if not sizes:
        raise ValueError(f"Task {name!r} has no held-out rows. Give it some, or leave it out.")
    return fmean(values, sizes)


def _as_batches(name: Any, rows: Any) -> Iterable[Batch]:
    if isinstance(rows, Dataset):
        return DataLoader(rows, batch_size=256)
    if isinstance(rows, Iterator) or not isinstance(rows, Iterable):
        raise ValueError(
            f"Task {name!r} cannot be read at every measurement. Give a list, loader or Dataset."
        )
    are_tensors = isinstance(rows, tuple | list) and all(isinstance(field, Tensor) for field in rows)
    is_batch = isinstance(rows, Tensor | Mapping) or (are_tensors and len(set(map(len, rows))) == 1)
    return [rows] if is_batch else rows
