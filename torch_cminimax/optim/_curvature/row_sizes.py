"""The sum of the squares of each row's floats, to which a linear model's curvature is proportional."""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._history import in_blocks
from torch_cminimax._tensors import row_sizes
from torch_cminimax.optim._core import Stage
from torch_cminimax.optim._curvature.basis import LINEAR, Basis, cells_of

_ROWS_AHEAD = 2048
_MOST_READ_BYTES = 16 << 20


class RowSizes:
    """Measures some of the rows that a stream has stored ahead too, and keeps those."""

    def __init__(self, stage: Stage) -> None:
        self._is_linear = LINEAR in stage.space.groups[0].options
        self.measure_in(Basis())

    def measure_in(self, basis: Basis) -> None:
        self.basis = basis
        self._first = 0  # Counted with the rows that have left.
        self._sizes = np.zeros(0)

    def since(self, stage: Stage, start: int) -> np.ndarray:
        """Of the rows held from ``start`` on, and of any number of later ones."""
        skipped = stage.departed + start - self._first
        known = self._sizes[skipped:] if skipped >= 0 and start >= stage.history.shuffled else self._sizes[:0]
        held = len(stage.rows)
        if start + len(known) >= held:
            return known
        ahead = min(stage.history.unrevealed, _ROWS_AHEAD)
        blocks = _blocks(stage, range(start + len(known), held + ahead))
        sizes = np.concatenate([known, *map(self._sizes_of, blocks)])
        if ahead:
            self._first = stage.departed + start
            self._sizes = sizes
        return sizes

    def _sizes_of(self, fields: list[Tensor]) -> np.ndarray:
        if not self._is_linear:
            return row_sizes(fields)
        rows = fields[0]
        if self.basis.unit is not None:
            rows = rows.to(self.basis.unit.device, copy=True)
            cells, column = cells_of(rows)
            cells.sub_(self.basis.centre[column]).mul_(self.basis.unit[0, column])
        return row_sizes([rows, *fields[2:]])  # A target in large units would hide the features.


def _blocks(stage: Stage, rows: range) -> Iterator[list[Tensor]]:
    history = stage.history
    are_few = len(rows) <= min(2 * _ROWS_AHEAD, history.schema.rows_in(_MOST_READ_BYTES))
    if are_few and (fields := history.viewed(rows)):
        yield fields
        return
    for block in in_blocks(rows, history.schema.rows_in(_MOST_READ_BYTES, history.ranks.size == 1)):
        # The user's data set may augment at random.
        is_ours = history.shard.arrays() is not None
        with (
            nullcontext() if is_ours else randomness.seeded(stage.seed() + int(block[0]), stage.space.device)
        ):
            fields = history.take(block)
        yield fields
