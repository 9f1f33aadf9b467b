"""All that depends on the model's form: the held rows' scores, as a linear function of its last weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._history import History
from torch_cminimax._learner.matrices import as_array, as_matrix, sparse_matrix
from torch_cminimax.problems import Classification
from torch_cminimax.problems._grown import LEAVES, STEP_UNIT, Forest, grown_part

INTERCEPT = -2
CUT = -1
"""Places among the weights. The cut is one of them, so a yes is a score above zero."""
_BLOCK_BYTES = 4 << 20


@dataclass(frozen=True)
class LinearRows:
    """Rows whose scores are ``fixed + slopes @ weights``.

    Attributes:
        slopes: A dense or sparse matrix for each tensor of weights.
        cell: Twice the group plus the label, where the unknown group is 0 and the others follow it.
    """

    slopes: list[Any]
    fixed: np.ndarray | float
    cell: np.ndarray
    weight: np.ndarray

    def scores(self, weights: np.ndarray) -> np.ndarray:
        return self.fixed + self.times(weights)

    def times(self, vector: np.ndarray) -> np.ndarray:
        total = np.zeros(len(self.cell))
        for block in self.slopes:
            total += block @ vector[: block.shape[1]]
            vector = vector[block.shape[1] :]
        return total

    def sums(self, factors: Any) -> np.ndarray:
        """``factors @ slopes``, where the factors may be sparse too."""
        parts = (factors @ block for block in self.slopes)
        return np.hstack([part if isinstance(part, np.ndarray) else part.toarray() for part in parts])

    def squared(self) -> Self:
        return replace(self, slopes=[block**2 for block in self.slopes])


@dataclass(frozen=True)
class HeldScores:
    """Reads rows and weights on the host, in float64."""

    problem: Classification
    history: History

    def _tensors(self) -> list[Tensor]:
        problem = self.problem
        grown = grown_part(problem)
        return [problem.weight, *([grown.weight] if grown else []), problem.intercept, problem.cutoff.score]

    def _linear(self, fields: dict[str, Tensor]) -> tuple[list[Any], np.ndarray | float]:
        """The slopes in the order of ``_tensors``, and the part of the scores that those leave fixed."""
        features = fields["features"]
        if (hidden := self.problem.hidden) is not None:
            features = (features.to(hidden.weight) @ hidden.weight.T + hidden.bias).relu()
        last = np.full((features.shape[0], 2), (1.0, -1.0))
        if not isinstance(grown := grown_part(self.problem), Forest):
            return [as_matrix(features), *([as_matrix(fields["grown"])] if grown else []), last], 0.0
        leaves = _leaf_slopes(fields["grown"].numpy(force=True))
        return [as_matrix(features), leaves, last], leaves @ as_array(grown.value).ravel() / STEP_UNIT

    def weights(self) -> np.ndarray:
        return np.concatenate([as_array(tensor).ravel() for tensor in self._tensors()])

    def set_weights(self, weights: np.ndarray) -> None:
        for tensor in self._tensors():
            tensor.detach().copy_(torch.from_numpy(weights[: tensor.numel()]).view(tensor.shape))
            weights = weights[tensor.numel() :]

    def read(self, rows: np.ndarray) -> LinearRows:
        fields = dict(zip(self.problem.fields, self.history.take(torch.from_numpy(rows)), strict=True))
        group = as_array(fields["group"]).ravel() if "group" in fields else -1
        cell = 2 * (group + 1) + (as_array(fields["target"]).ravel() > 0)
        weight = as_array(fields["weight"]).ravel() if "weight" in fields else np.ones(len(rows))
        return LinearRows(*self._linear(fields), cell.astype(np.int16), weight)

    def blocks(self, rows: np.ndarray) -> Iterator[LinearRows]:
        size = self.history.schema.rows_in(_BLOCK_BYTES)
        return (self.read(rows[start : start + size]) for start in range(0, len(rows), size))


def _leaf_slopes(leaves: np.ndarray) -> Any:
    rows, trees = leaves.shape
    columns = (leaves + LEAVES * np.arange(trees, dtype=np.int32)).ravel()
    starts = trees * np.arange(rows + 1, dtype=np.int32)
    return sparse_matrix(np.full(leaves.size, STEP_UNIT), columns, starts, trees * LEAVES)
