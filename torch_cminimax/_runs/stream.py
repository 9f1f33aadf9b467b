"""Which rows a run has accepted, so that none counts twice, and those that no checkpoint holds yet."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from torch_cminimax._runs.files import read_tensors, refusing_damage, write_tensors
from torch_cminimax._runs.rows import Rows

_END_ROWS = range(3, 21)
"""How many rows at either end of a part tell an edited copy of it. Fewer could agree by chance."""


@dataclass(frozen=True)
class Part:
    """Rows that followed each other in one file. They are known by their encoded values alone."""

    source: str
    start: int
    rows: int
    held_out: bool
    digest: str
    ends: list[str]

    @classmethod
    def of(cls, source: str, rows: Rows, *, start: int, held_out: bool = False) -> Self:
        return cls(source, start, len(rows), held_out, rows.digest(), _digest_ends(rows, 0, len(rows)))

    def stands_in(self, file: Rows, start: int) -> bool:
        return start + self.rows <= len(file) and file[start : start + self.rows].digest() == self.digest

    def stands_edited_in(self, file: Rows, start: int) -> bool:
        return any(map(str.__eq__, self.ends, _digest_ends(file, start, self.rows)))


@dataclass(frozen=True)
class Stream:
    """What a run is to take in.

    Attributes:
        parts: All of its rows, in order, and the held-out ones.
        kept: The last of those rows themselves, so that resuming needs no data file.
        stages: The number of stages that it ends with.
    """

    parts: list[Part]
    kept: Rows
    stages: int

    def __len__(self) -> int:
        return sum(part.rows for part in self.parts if not part.held_out)

    @property
    def first_kept(self) -> int:
        return len(self) - len(self.kept)

    def keeping_from(self, row: int) -> Self:
        return replace(self, kept=self.kept[row - self.first_kept :])

    def unseen(self, file: Rows, source: str) -> Tensor:
        """The numbers of the file's rows that are neither in the stream nor held out.

        Known rows are looked for where a copy, a grown file, or several files joined would have them.
        """
        is_new, position = torch.ones(len(file) + 1, dtype=torch.bool), 0
        edited: dict[int, Part] = {}
        for part in self.parts:
            start = part.start if part.held_out else position
            if part.start and not position:  # The later part of some other file.
                continue
            if part.stands_in(file, start):
                is_new[start : start + part.rows] = False
                position = int(is_new.byte().argmax())
            elif part.stands_edited_in(file, start):
                edited[start] = part
        for start, part in edited.items():
            if is_new[start]:
                raise ValueError(
                    f"{source} repeats some of the {part.rows:,} rows that the run has from {part.source}, "
                    "but others were changed or removed. A run cannot take rows back. Give a file with only "
                    "the new rows, or start a new run."
                )
        return is_new[:-1].nonzero().flatten()

    def extended(self, file: Rows, numbers: Tensor, source: str) -> Self:
        """The stream with these rows of the file after its own."""
        if not len(numbers):
            return self
        stretches = numbers.tensor_split((numbers.diff() > 1).nonzero().flatten() + 1)
        parts = [Part.of(source, file[rows], start=int(rows[0])) for rows in stretches]
        return replace(self, parts=self.parts + parts, kept=self.kept + file[numbers])

    def save(self, path: Path) -> None:
        parts = [asdict(part) for part in self.parts]
        write_tensors(path, {"parts": parts, "kept": self.kept.state(), "stages": self.stages})

    @classmethod
    def load(cls, path: Path) -> Self:
        with refusing_damage(path):
            state = read_tensors(path)
            parts = [Part(**part) for part in state["parts"]]
            return cls(parts, Rows.from_state(state["kept"]), state["stages"])


def _digest_ends(file: Rows, start: int, rows: int) -> list[str]:
    size = min(rows // 2, _END_ROWS[-1])
    starts = (start, start + rows - size) if size in _END_ROWS else ()
    return [file[first : first + size].digest() for first in starts]
