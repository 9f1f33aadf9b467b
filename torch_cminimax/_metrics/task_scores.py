"""How well a model does on each task, after each task."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from numbers import Real
from statistics import fmean
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, default_collate

from torch_cminimax import _checks
from torch_cminimax._engine import randomness


class TaskScores:
    """The held-out score on each task after each task, and its summaries, for which higher scores are better.

    They are as in "Gradient Episodic Memory for Continual Learning" and "Riemannian Walk for Incremental Learning".

    Args:
        tasks: For each name, held-out rows: a batch, a loader or list of batches, or a ``Dataset``.
        metric: A batch's mean score. It is called without gradients; put the model in eval mode yourself.
            While an output layer grows, it meets labels that have no output yet, which cross-entropy refuses.

    Attributes:
        records: For each row of ``matrix``, a dict of the name it came "after" and its "scores" by name.
    """

    def __init__(self, tasks: Mapping[Any, Any], metric: Callable[[Any], torch.Tensor | float]) -> None:
        if not isinstance(tasks, Mapping) or not tasks:
            raise ValueError("tasks must be a dict from names to held-out rows, with at least one task.")
        self.tasks = {name: _as_batches(name, rows) for name, rows in tasks.items()}
        self.metric = _checks.function("metric", metric)
        self.records: list[dict[str, Any]] = []

    def measure(self, after: Any = None) -> None:
        """Add a row to ``matrix``. ``after`` names the task just trained on, which then counts as learned."""
        if after is not None and after not in self.tasks:
            raise ValueError(f"There is no task {after!r}. Give after one of {list(self.tasks)}.")
        self.records.append({"after": after, "scores": {name: score_on(self, name) for name in self.tasks}})

    @property
    def matrix(self) -> torch.Tensor:
        """A row for each measurement, and a column for each task in the order given."""
        rows = [[record["scores"].get(name, torch.nan) for name in self.tasks] for record in self.records]
        return torch.tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, len(self.tasks))

    @property
    def average(self) -> float:
        """The mean latest score of the tasks learned so far, or of all if none has been named."""
        learned = {name for name in self._names() if name is not None}
        return fmean(self.records[-1]["scores"][name] for name in learned or self.tasks)

    @property
    def forgetting(self) -> float:
        """The mean over earlier tasks of the best past score since first learned, less the latest; else 0."""
        return fmean([max(scores[:-1]) - scores[-1] for scores in self._scores_since(min)] or [0.0])

    @property
    def backward_transfer(self) -> float:
        """The mean over earlier tasks of the latest score, less that when last trained on; else 0."""
        return fmean([scores[-1] - scores[0] for scores in self._scores_since(max)] or [0.0])

    def state_dict(self) -> dict[str, Any]:
        return {"records": list(self.records)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """There may be more tasks than were saved. Their scores in the saved rows are NaN."""
        if missing := {name for row in state_dict["records"] for name in row["scores"]} - self.tasks.keys():
            raise ValueError(f"The saved scores have the tasks {list(missing)} too. Add them to tasks.")
        self.records = list(state_dict["records"])

    def _names(self) -> list[Any]:
        if not self.records:
            raise RuntimeError("Nothing has been measured yet. Call measure(after=name) first.")
        return [record["after"] for record in self.records]

    def _scores_since(self, pick: Callable[[Iterable[int]], int]) -> Iterator[list[float]]:
        """For each learned task but the latest, its scores from one of the rows that were measured after it."""
        names = self._names()
        for task in set(names) - {None, names[-1]}:
            start = pick(row for row, name in enumerate(names) if name == task)
            yield [record["scores"][task] for record in self.records[start:]]


def score_on(scores: TaskScores, name: Any) -> float:
    """Loaders and random transforms draw from a seed, and leave training's generators alone."""
    sizes = []
    values = []
    device = torch.device("cuda" if torch.cuda.is_initialized() else "cpu")
    with torch.no_grad(), randomness.seeded(0, device):
        for batch, rows in _counted(scores.tasks[name]):
            value = scores.metric(batch)
            if not (value.numel() == 1 if isinstance(value, torch.Tensor) else isinstance(value, Real)):
                raise ValueError(f"metric must give one number, the mean over a batch's rows, got {value!r}.")
            sizes.append(rows)
            values.append(float(value))
    if not sizes:
        raise ValueError(f"Task {name!r} has no held-out rows. Give it some, or leave it out.")
    return fmean(values, sizes)


def collate_with(scores: TaskScores, collate_fn: Callable[[list[Any]], Any]) -> None:
    """For the tasks that were given as data sets."""
    for batches in scores.tasks.values():
        if getattr(batches, "collate_fn", None) is _stacked:
            vars(batches)["collate_fn"] = collate_fn


def _counted(batches: Iterable[Any]) -> Iterator[tuple[Any, int]]:
    """A loader knows its batches' rows, whatever their structure."""
    size = getattr(batches, "batch_size", None)
    if isinstance(batches, DataLoader) and size and isinstance(batches.sampler, Sized):
        total = len(batches.sampler)
        return ((batch, min(size, total - number * size)) for number, batch in enumerate(batches))
    return ((batch, rows) for batch in batches if (rows := _rows_in(batch)))


def _rows_in(batch: Any) -> int:
    """The length that its fields share. If they share none, they are its rows."""
    parts = list(batch.values()) if isinstance(batch, Mapping) else batch
    if not isinstance(parts, tuple | list):
        return len(batch)
    lengths = {_rows_in(part) for part in parts if _is_field(part)}
    return lengths.pop() if len(lengths) == 1 else len(batch)


def _is_field(part: Any) -> bool:
    return isinstance(part, Mapping | tuple | list) or getattr(part, "ndim", 0) > 0


def _stacked(rows: list[Any]) -> Any:
    try:
        return default_collate(rows)
    except (RuntimeError, TypeError) as error:
        error.add_note("For rows of unlike lengths, give each task as a DataLoader with your collate_fn.")
        raise


def _as_batches(name: Any, rows: Any) -> Iterable[Any]:
    if isinstance(rows, Dataset):
        return DataLoader(rows, batch_size=256, collate_fn=_stacked)
    if isinstance(rows, Iterator) or not isinstance(rows, Iterable):
        raise ValueError(f"Task {name!r} cannot be read at every measurement. Give a list or a loader.")
    if isinstance(rows, tuple | list):  # The fields of one batch have one length, and a tensor is among them.
        has_tensors = any(map(torch.is_tensor, rows))
        return [rows] if has_tensors and len({_rows_in(part) for part in rows}) == 1 else rows
    return [rows] if isinstance(rows, torch.Tensor | Mapping) else rows
