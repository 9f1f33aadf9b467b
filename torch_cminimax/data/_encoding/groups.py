"""Groups that are the combinations of several columns' values."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from torch_cminimax.data._encoding.labels import Classes
from torch_cminimax.data._errors import DataError, listing
from torch_cminimax.data._raw import RawTable


@dataclass(frozen=True)
class Combinations:
    """Group k has, in each of the ``columns``, that one of its ``values`` which ``members[k]`` numbers."""

    columns: list[str]
    values: list[list[str]]
    members: list[list[int]]

    @classmethod
    def of(cls, columns: list[str]) -> Self:
        """With no group yet."""
        return cls(columns, [[] for _ in columns], [])

    @property
    def column(self) -> str:
        return " & ".join(self.columns)

    @property
    def parts(self) -> list[Classes]:
        return [Classes(column, values) for column, values in zip(self.columns, self.values, strict=True)]

    @property
    def labels(self) -> list[str]:
        return [" & ".join(map(list.__getitem__, self.values, member)) for member in self.members]

    known = labels

    def extended(self, table: RawTable) -> Self:
        """With the table's new groups after the known ones, in order of arrival."""
        wider = replace(self, values=[part.extended(table).labels for part in self.parts])
        known = set(map(tuple, self.members))
        new = [
            member for member in wider._distinct(table)[0] if tuple(member) not in known and -1 not in member
        ]
        return replace(wider, members=self.members + new)

    def encode(self, table: RawTable) -> np.ndarray:
        distinct, rows = self._distinct(table)
        if unknown := [k for k, member in enumerate(distinct) if member not in self.members]:
            raise DataError(
                f"{table.where(int(np.argmax(rows == unknown[0])))} is in none of the groups seen in training: "
                f"{listing(self.labels)}. New ones join by encoding.extended."
            )
        return np.array([self.members.index(member) for member in distinct], dtype=np.int64)[rows]

    def _distinct(self, table: RawTable) -> tuple[list[list[int]], np.ndarray]:
        """The table's combinations, with -1 for a cell that is missing or unknown, and each row's among them."""
        positions = [table.column(part.column).positions(part.labels) for part in self.parts]
        rows = np.zeros(len(table), dtype=np.int64)
        for own, values in zip(positions, self.values, strict=True):
            rows = pd.factorize(rows * (len(values) + 1) + own + 1)[0]
        firsts = np.unique(rows, return_index=True)[1]
        return np.column_stack(positions)[firsts].tolist(), rows

    def __str__(self) -> str:
        return str(Classes(self.column, self.labels))
