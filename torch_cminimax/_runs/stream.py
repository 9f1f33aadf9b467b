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
_STRETCH = 20
"""So many known rows in a row are recognized wherever they stand."""


@dataclass(frozen=True, eq=False)
class Part:
    """Rows that followed each other in one file. They are known by the hashes of their encoded values."""

    source: str
    start: int
    held_out: bool
    hashes: Tensor

    @classmethod
    def of(cls, source: str, rows: Rows, *, start: int, held_out: bool = False) -> Self:
        return cls(source, start, held_out, rows.hashes())

    @property
    def rows(self) -> int:
        return len(self.hashes)

    def stands_in(self, file: Tensor, start: int) -> bool:
        return torch.equal(file[start : start + self.rows], self.hashes)

    def stands_edited_in(self, file: Tensor, start: int) -> bool:
        size, there = min(self.rows // 2, _END_ROWS[-1]), file[start:]
        ends = (slice(0, size), slice(self.rows - size, self.rows)) if size in _END_ROWS else ()
        return any(torch.equal(there[end], self.hashes[end]) for end in ends)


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
        Long stretches of the others are then looked for everywhere.
        """
        is_new, position = torch.ones(len(file) + 1, dtype=torch.bool), 0
        edited: dict[int, Part] = {}
        hashes, elsewhere = file.hashes(), list(self.parts)
        for part in self.parts:
            start = part.start if part.held_out else position
            if part.start and not position:  # The later part of some other file.
                continue
            if part.stands_in(hashes, start):
                elsewhere.remove(part)
                is_new[start : start + part.rows] = False
                position = int(is_new.byte().argmax())
            elif part.stands_edited_in(hashes, start):
                edited[start] = part
        for start, part in edited.items():
            if is_new[start]:
                raise ValueError(
                    f"{source} repeats some of the {part.rows:,} rows that the run has from {part.source}, "
                    "but others were changed or removed. A run cannot take rows back. Give a file with only "
                    "the new rows, or start a new run."
                )
        return (is_new[:-1] & ~_in_known_stretches(hashes, elsewhere)).nonzero().flatten()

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


def _in_known_stretches(hashes: Tensor, parts: list[Part]) -> Tensor:
    found = torch.zeros(len(hashes), dtype=torch.bool)
    known = [_stretch_hashes(part.hashes) for part in parts if part.rows >= _STRETCH]
    if known and len(hashes) >= _STRETCH:
        # One row over and over is what new data may well hold too.
        varied = (hashes.diff() != 0).unfold(0, _STRETCH - 1, 1).sum(1) >= _STRETCH // 2
        matches = torch.isin(_stretch_hashes(hashes), torch.cat(known)) & varied
        for offset in range(_STRETCH):
            found[offset : offset + len(matches)] |= matches
    return found


def _stretch_hashes(hashes: Tensor) -> Tensor:
    """One number for every run of ``_STRETCH`` rows. The products wrap around."""
    return (hashes.unfold(0, _STRETCH, 1) * (2 * torch.arange(_STRETCH) + 1)).sum(1)
