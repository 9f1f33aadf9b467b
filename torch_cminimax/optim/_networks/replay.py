"""Draws that favour the rows which are fitted worst, with the weights that keep the gradient unbiased."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine.weighting import CHECKS, is_plain_mean, obeys_weights
from torch_cminimax._errors import EngineWarning
from torch_cminimax.optim._core import Memory, Stage
from torch_cminimax.optim._networks.row_table import RowTable, overwrite

_UNIFORM_SHARE = 0.3
"""Of the draws. So no row is starved, and no weight is above 1 / 0.3."""
_KEPT = 0.9
"""A size falls to no less than this share at a draw, since a row that is fitted once may not stay so."""
_CANDIDATES_PER_DRAW = 4
_CHECKED_ROWS = 14
_FEWEST_CHECKED_ROWS = 4
_SMALL_BUDGET = 10
_UNKNOWN = -1.0


SIZES = RowTable("sizes", "first_size", _UNKNOWN)
"""Of each row's gradient."""


class _Checked(Memory):
    takes_weights: bool | None = None  # Whether the loss does. It is unknown while there are few rows.
    checked_at: int = 0  # The step at which that was tried.


class Replay:
    """One stage's draws, from ``z`` after so many steps.

    Attributes:
        is_weighted: Whether the steps are to weight their rows, and to ``note`` their sizes.
        free_calls: Those of a check that the budget does not pay for.
    """

    def __init__(self, stage: Stage, z: Tensor, steps: int, batch_size: int, budget: int) -> None:
        self._stage = stage
        objective = self._objective = stage.objective
        self.free_calls = 0
        self._turns: Tensor | None = None
        memory = self._memory = _Checked(stage.memory)
        self._sizes = SIZES.opened(stage)
        # BatchNorm would take its statistics from the favoured rows.
        may_weight = not objective.norms.are_training and memory.takes_weights is not False
        if may_weight and len(stage.rows) >= _CHECKED_ROWS and steps >= 10 * memory.checked_at:
            # A large model has small batches and a small budget, and a check must not outgrow either.
            is_dear = objective.is_heavy or budget < _SMALL_BUDGET
            rows = min(max(batch_size, _FEWEST_CHECKED_ROWS), _CHECKED_ROWS) if is_dear else _CHECKED_ROWS
            self._check_the_loss(z, rows)
            self.free_calls = CHECKS * rows * is_dear
            memory.checked_at = max(steps, 1)
        self.is_weighted = may_weight and memory.takes_weights is not False

    def draw(self, steps: int, batch_size: int, for_new_rows: int) -> tuple[Tensor, Tensor]:
        """Row numbers and their weights, each shaped (steps, batch size). The new rows take so many places in turn."""
        rows, weights = self._draw_by_size(steps, max(batch_size - for_new_rows, 1))
        if not for_new_rows:
            return rows, weights
        if batch_size == 1:  # Every other step is theirs.
            rows[::2, 0] = self._next_new_rows(len(rows[::2]))
            weights[::2] = 1.0
            return rows, weights
        new = self._next_new_rows(steps * for_new_rows).view(steps, -1)
        return torch.cat([rows, new], 1), torch.cat([weights, torch.ones_like(new, dtype=weights.dtype)], 1)

    def _next_new_rows(self, count: int) -> Tensor:
        new = self._stage.new
        if self._turns is None:
            self._turns = new.start + torch.randperm(len(new), generator=self._stage.generator, device="cpu")
        taken = self._turns[torch.arange(count, device="cpu") % len(new)]
        self._turns = self._turns.roll(-count)
        return taken

    def _draw_by_size(self, steps: int, batch_size: int) -> tuple[Tensor, Tensor]:
        rows, places = len(self._stage.rows), self._spread(steps, batch_size)
        if not (self.is_weighted and self._memory.takes_weights):
            return torch.from_numpy(_among(rows, places)), torch.from_numpy(np.ones_like(places))
        # The candidates are few, so that a stage's cost does not grow with the rows.
        most = _CANDIDATES_PER_DRAW * steps * batch_size
        candidates = np.arange(rows) if rows <= most else _among(rows, self._spread(most))
        sizes = self._sizes[candidates].astype(np.float64)
        sizes = np.where(sizes == _UNKNOWN, sizes.max(), sizes).clip(min=1e-30)
        odds = _UNIFORM_SHARE + (1 - _UNIFORM_SHARE) / sizes.mean() * sizes
        chosen = odds.cumsum().searchsorted(len(odds) * places).clip(max=len(odds) - 1)
        return torch.from_numpy(candidates[chosen]), torch.from_numpy(1 / odds[chosen])

    def note(self, drawn: Tensor, sizes: Tensor) -> None:
        """Keep the drawn rows' sizes."""
        table, rows = self._sizes, drawn.numpy().ravel()
        overwrite(self._stage, table, rows, table[rows])
        found = self._objective.history.ranks.first(sizes).cpu().float().nan_to_num(0.0, 0.0).numpy()
        np.multiply.at(table, rows, np.float32(_KEPT))
        np.maximum.at(table, rows, found.ravel())

    def _spread(self, *shape: int) -> np.ndarray:
        """Numbers in [0, 1), one from each equal stretch. So a batch has every class of a sorted stream."""
        jitter = torch.rand(shape, dtype=torch.float64, generator=self._stage.generator, device="cpu")
        return (jitter.numpy() + np.arange(shape[-1])) / shape[-1]

    def _check_the_loss(self, z: Tensor, count: int) -> None:
        stage, memory = self._stage, self._memory
        rows = torch.from_numpy(_among(len(stage.rows), self._spread(count)))
        takes_weights = obeys_weights(self._objective, z, rows)
        stage.counts["ifo"] += CHECKS * count
        # Where rows count together, as in a contrastive loss or a mean over tokens, no weights could be right.
        if not takes_weights and is_plain_mean(self._objective, rows):
            warnings.warn(
                "ReplayAdam cannot give weights to the rows of this loss, so it draws them uniformly, "
                "which fits more slowly. Keep the rows in the first dimension until one call makes a scalar of "
                "them, as losses.mean() or F.cross_entropy(...) does. For a gradient inside the loss, pass "
                "grad_outputs and take no sum.",
                EngineWarning,
                stacklevel=2,
            )
        memory.takes_weights = takes_weights


def _among(rows: int, places: np.ndarray) -> np.ndarray:
    return (rows * places).astype(np.int64).clip(max=rows - 1)
