"""A saved run's rows, with what its model makes of them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._history import History, InMemory, OnDisk, Ranks, in_blocks
from torch_cminimax._history.reservoir import as_reservoir
from torch_cminimax._runs.files import read_tensors, refusing_damage
from torch_cminimax._runs.model import TrainedModel, fit_to_classes
from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.problems._classification import at_cutoff

_BLOCK_BYTES = 8 << 20


@dataclass(frozen=True)
class ScoredRows:
    """Numbers are in the target's own units. Classes have a score each, and ``decisive`` is those ``at_cutoff``."""

    scores: np.ndarray
    decisive: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    group: np.ndarray | None

    def __len__(self) -> int:
        return len(self.target)

    @classmethod
    @torch.no_grad()
    def of(cls, model: TrainedModel, blocks: Iterable[Rows]) -> Self:
        columns = defaultdict(list)
        for block in blocks:
            columns["scores"].append(model(block.fields["features"]))
            for name in block.fields.keys() & {"target", "protected", "group", "weight"}:
                columns[name].append(block.fields[name])
        fields = {name: torch.cat(parts).double() for name, parts in columns.items()}
        scores, decisive, target = _comparable(model, fields["scores"], fields["target"].flatten())
        weight = fields.get("weight", torch.ones(len(target)).double())
        group = fields["protected"] > 0 if "protected" in fields else fields.get("group")
        numbers = None if group is None else group.flatten().long().numpy()
        return cls(scores, decisive, target, weight.flatten().numpy(), numbers)

    @cached_property
    def answer(self) -> np.ndarray:
        return self.decisive if self.decisive.ndim == 1 else self.decisive.argmax(1)


def _comparable(model: TrainedModel, scores: Tensor, target: Tensor) -> tuple[np.ndarray, ...]:
    encoding = model.encoding
    if encoding.classes is None:
        predictions = encoding.decode(scores)
        return predictions, predictions, encoding.decode(target)
    if model.problem.task != "multiclass":  # The papers' problems answer by the sign of one score.
        scores = torch.nn.functional.pad(scores.reshape(-1, 1), (1, 0))
    both = (fit_to_classes(each, encoding).numpy() for each in (scores, at_cutoff(scores, model.problem)))
    return *both, target.long().clamp(min=0).numpy()


def saved_history(run: RunRecord[Any]) -> History | None:
    """Without an optimizer, which would compile its loss and may change the folder."""
    settings = run.settings
    storage = OnDisk(run.folder.history) if settings.history == "disk" else InMemory()
    memory = as_reservoir(settings.memory or settings.optimizer_options.get("memory"))
    with refusing_damage(run.folder.checkpoint):
        state = read_tensors(run.folder.checkpoint)["optimizer_states"][0]["continual"]["history"]
        return state and History.from_state(state, storage, Ranks(), torch.device("cpu"), memory)


def held_blocks(history: History, model: TrainedModel, numbers: Tensor) -> Iterator[Rows]:
    for block in in_blocks(numbers, history.schema.rows_in(_BLOCK_BYTES)):
        fields = dict(zip(model.problem.fields, history.take(block), strict=True))
        yield Rows(fields).with_width(model.encoding.width)
