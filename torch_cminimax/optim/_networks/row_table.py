"""Numbers that a method keeps for each row, and that follow the rows as they come, leave and change places."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_cminimax.optim._core import Stage


@dataclass(frozen=True)
class RowTable:
    """Two entries of a stage's memory: a table on the host with room for more rows, and where row 0 is in it."""

    name: str
    first_name: str
    blank: float
    """What a row has until it is given something."""

    def opened(self, stage: Stage, shape: Sequence[int] = ()) -> np.ndarray:
        """The entries of this stage's rows, each of this shape if the table is new. Call it once in every stage."""
        memory = stage.memory
        table = memory[self.name].cpu() if self.name in memory else torch.from_numpy(self._blanks(0, shape))
        first = memory.get(self.first_name, 0) if len(table) else 0
        if len(table) and (swaps := stage.swaps()):
            here, there = swaps
            known = table.numpy()[first:]
            overwrite(stage, known, here, known[there])
            overwrite(stage, known, np.arange(len(stage.left)) + len(stage.old), self.blank)
        else:
            first += len(stage.left)
        rows = len(stage.rows)
        if len(known := table.numpy()[first:]) < rows:
            room = self._blanks(rows + rows // 2 - len(known), table.shape[1:])
            table = torch.from_numpy(np.concatenate([known, room]))
            first = 0
        memory.update({self.name: table, self.first_name: first})
        return table.numpy()[first:]

    def widened(self, stage: Stage, width: int) -> np.ndarray:
        """The entries that ``opened`` gave, in a new table with more columns."""
        table = stage.memory[self.name]
        table = stage.memory[self.name] = torch.nn.functional.pad(
            table, (0, width - table.shape[1]), value=self.blank
        )
        return table.numpy()[stage.memory[self.first_name] :]

    def _blanks(self, rows: int, shape: Sequence[int]) -> np.ndarray:
        return np.full((rows, *shape), self.blank, np.float32)

    def drop_rows(self, stage: Stage) -> None:
        memory = stage.memory
        if self.name in memory:
            known = memory[self.name].cpu().numpy()[memory.get(self.first_name, 0) :]
            known = known[: len(stage.rows) + len(stage.left)]
            kept = np.delete(known, np.asarray(stage.left), axis=0)
            memory.update({self.name: torch.from_numpy(kept), self.first_name: 0})


def overwrite(stage: Stage, table: np.ndarray, rows: Any, values: Any) -> None:
    """The table is too large to copy, so a stage that fails puts back what these rows had."""
    before = table[rows]
    stage.on_failure(lambda: table.__setitem__(rows, before))
    table[rows] = values
