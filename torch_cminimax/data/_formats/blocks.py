"""Rows of one width, held by Arrow so that no cell needs a Python string."""

from dataclasses import dataclass
from itertools import chain
from typing import Self

import numpy as np
import pyarrow as pa

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True)
class Block:
    """The line number of each row, and all ``cells``, column after column."""

    lines: np.ndarray
    cells: pa.StringArray

    @classmethod
    def of(cls, rows: list[Row]) -> Self:
        by_row = pa.array(list(chain.from_iterable(cells for _, cells in rows)), pa.string())
        order = np.arange(len(by_row), dtype=np.int32).reshape(len(rows), -1).T.ravel()
        return cls(np.array([line for line, _ in rows]), by_row.take(order))

    @property
    def width(self) -> int:
        return len(self.cells) // len(self.lines)

    def column(self, position: int) -> pa.StringArray:
        return self.cells.slice(position * len(self.lines), len(self.lines))

    def columns(self, positions: list[int]) -> Self:
        if positions == list(range(self.width)):
            return self
        return type(self)(self.lines, pa.concat_arrays([self.column(position) for position in positions]))

    def rows(self) -> list[Row]:
        grid = self.cells.to_numpy(zero_copy_only=False).reshape(self.width, -1)
        return list(zip(self.lines.tolist(), grid.T.tolist(), strict=True))
