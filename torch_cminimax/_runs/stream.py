"""Which rows a run has accepted, so that none counts twice, and those that no checkpoint holds yet."""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torch_cminimax._runs.files import read_tensors, refusing_damage, write_tensors
from torch_cminimax._runs.rows import Rows
from torch_cminimax.data._encoding.identity import USED

_END_ROWS = range(3, 21)
"""How many rows at either end of a part tell an edited copy of it. Fewer could agree by chance."""
_STRETCH = 20
"""So many known rows in a row are recognized wherever they stand."""
ID = "\0id"
UNGROUPED = "\0ungrouped"
"""The marks of a run with ids, beside those of the columns that it uses."""


@dataclass(frozen=True, eq=False)
class Part:
    """Rows that followed each other in one file.

    They are known by the ``hashes`` of their encoded values, and the ``marks`` of their other cells. A part that was
    saved in format 1 has no marks.
    """

    source: str
    start: int
    held_out: bool
    hashes: Tensor
    marks: dict[str, Tensor] = field(default_factory=dict)
    ungrouped: int = 0
    """How many are of unknown group."""

    @classmethod
    def of(cls, source: str, rows: Rows, *, start: int, held_out: bool = False) -> Self:
        return cls(
            source,
            start,
            held_out,
            rows.hashes(),
            {name: marks.clone() for name, marks in rows.marks.items()},
            int((rows.fields["group"] < 0).sum()) if "group" in rows.fields else 0,
        )

    @property
    def rows(self) -> int:
        return len(self.hashes)

    @property
    def digests(self) -> Tensor:
        """They differ where a model could tell two rows apart."""
        return self.hashes + self.marks[USED]

    def blanked(self, rows: Tensor) -> Self:
        marks = {name: own.masked_fill(rows, 0) for name, own in self.marks.items()}
        return replace(self, hashes=self.hashes.masked_fill(rows, 0), marks=marks)


@dataclass(frozen=True, eq=False)
class _Matching:
    """A number for each row of a part and of a file, from the columns that both have."""

    part: Part
    known: Tensor
    file: Tensor

    def stands_at(self, start: int) -> bool:
        return torch.equal(self.file[start : start + len(self.known)], self.known)

    def shares_rows(self) -> bool:
        """By hashing the shorter of the two, which is soon done even if the other has millions."""
        shorter, longer = sorted([self.known.numpy(), self.file.numpy()], key=len)
        return bool(pd.Series(longer).isin(shorter).any())

    def stands_edited_at(self, start: int) -> bool:
        rows, there = len(self.known), self.file[start:]
        size = min(rows // 2, _END_ROWS[-1])
        ends = (slice(0, size), slice(rows - size, rows)) if size in _END_ROWS else ()
        return any(torch.equal(there[end], self.known[end]) for end in ends)


@dataclass(frozen=True)
class RunStream:
    """What a run is to take in.

    Attributes:
        parts: All of its rows, in order, and the held-out ones.
        kept: The last of those rows themselves, so that resuming needs no data file.
        stages: The number of stages that it ends with.
        predictions: The file that is to get a line for each row on the way there, if any.
        learned_before: The rows that had been learned when that way began.
        rule: The arguments of ``Classification.set_rule``, once a later command has changed any.
        rows_before_rule: The rows that it had then.
        void: The numbers of the rows that were replaced or removed by their ids.
        revision: How many commands have done that, or changed held-out rows.
        last_removal: The last revision that took rows away without a replacement.
        counts: In a run with ids, the last command's rows by what became of them.
    """

    parts: list[Part]
    kept: Rows
    stages: int
    predictions: str | None = None
    learned_before: int = 0
    rule: dict[str, Any] = field(default_factory=dict)
    rows_before_rule: int = 0
    void: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.int64))
    revision: int = 0
    last_removal: int = 0
    counts: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(part.rows for part in self.parts if not part.held_out)

    @property
    def rows_left(self) -> int:
        return len(self) - len(self.void)

    @property
    def ungrouped(self) -> int:
        """How many of the rows left are of unknown group."""
        if UNGROUPED in self.parts[0].marks:
            return int(self.marks(UNGROUPED).index_fill(0, self.void, 0).sum())
        return sum(part.ungrouped for part in self.parts if not part.held_out)

    def marks(self, name: str, held_out: bool = False) -> Tensor:
        """Of all rows in order, or of all held-out ones."""
        found = (part.marks[name] for part in self.parts if part.held_out == held_out)
        return torch.cat([self.void[:0], *found])

    @property
    def first_kept(self) -> int:
        return len(self) - len(self.kept)

    def keeping_from(self, row: int) -> Self:
        return replace(self, kept=self.kept[row - self.first_kept :])

    def unseen(self, file: Rows, source: str) -> tuple[Tensor, int]:
        """The numbers of the file's rows that are neither in the stream nor held out.

        Also gives how many of them would be taken for known rows by their encoded values alone.
        """
        hashes = file.hashes()
        is_new, edited = self._search(hashes, file.marks)
        if edited:
            raise ValueError(
                f"{source} repeats some of the {edited.rows:,} rows that the run has from {edited.source}, "
                "but others were changed or removed. A run without ids cannot take rows back. Give a file with "
                "only the new rows, or --add-all if these are all new, or start a new run with --id COLUMN."
            )
        return is_new.nonzero().flatten(), int((is_new & ~self._search(hashes, {})[0]).sum())

    def _search(self, hashes: Tensor, marks: dict[str, Tensor]) -> tuple[Tensor, Part | None]:
        """Which rows are new, and a part of which the file has an edited copy.

        Known rows are looked for where a copy, a grown file, or several files joined would have them.
        Long stretches of the others are then looked for everywhere.
        """
        is_new, position = torch.ones(len(hashes) + 1, dtype=torch.bool), 0
        edited: dict[int, Part] = {}
        elsewhere = list(comparisons := _compare(self.parts, hashes, marks))
        for comparison in comparisons:
            part = comparison.part
            start = part.start if part.held_out else position
            if part.start and not position:  # The later part of some other file.
                continue
            if comparison.stands_at(start):
                elsewhere.remove(comparison)
                is_new[start : start + part.rows] = False
                position = int(is_new.byte().argmax())
            elif comparison.stands_edited_at(start):
                edited[start] = part
        first_edited = next((part for start, part in edited.items() if is_new[start]), None)
        return is_new[:-1] & ~_in_known_stretches(len(hashes), elsewhere), first_edited

    def extended(self, file: Rows, numbers: Tensor, source: str) -> Self:
        """The stream with these rows of the file after its own."""
        if not len(numbers):
            return self
        stretches = numbers.tensor_split((numbers.diff() > 1).nonzero().flatten() + 1)
        parts = [Part.of(source, file[rows], start=int(rows[0])) for rows in stretches]
        return replace(self, parts=self.parts + parts, kept=self.kept + file[numbers])

    def save(self, path: Path) -> None:
        parts = [vars(part) for part in self.parts]
        write_tensors(path, vars(self) | {"parts": parts, "kept": self.kept.state()})

    @classmethod
    def load(cls, path: Path) -> Self:
        with refusing_damage(path):
            state = read_tensors(path)
            parts = [Part(**part) for part in state.pop("parts")]
            return cls(parts, Rows.from_state(state.pop("kept")), **state)


def _compare(parts: list[Part], hashes: Tensor, marks: dict[str, Tensor]) -> list[_Matching]:
    @cache
    def of_file(columns: frozenset[str]) -> Tensor:
        return sum((marks[name] for name in columns), hashes)

    comparisons = []
    for part in parts:
        shared = frozenset(part.marks.keys() & marks.keys())
        comparisons.append(
            _Matching(part, sum((part.marks[name] for name in shared), part.hashes), of_file(shared))
        )
    return comparisons


def _in_known_stretches(rows: int, comparisons: list[_Matching]) -> Tensor:
    found = torch.zeros(rows, dtype=torch.bool)
    long = [each for each in comparisons if min(rows, each.part.rows) >= _STRETCH and each.shares_rows()]
    for file in {each.file for each in long}:  # Most often one, as all parts have the same columns.
        known = torch.cat([_stretch_hashes(each.known) for each in long if each.file is file])
        # One row over and over is what new data may well hold too.
        varied = (file.diff() != 0).unfold(0, _STRETCH - 1, 1).sum(1) >= _STRETCH // 2
        matches = torch.isin(_stretch_hashes(file), known) & varied
        for offset in range(_STRETCH):
            found[offset : offset + len(matches)] |= matches
    return found


def _stretch_hashes(hashes: Tensor) -> Tensor:
    """One number for every run of ``_STRETCH`` rows. The products wrap around."""
    return (hashes.unfold(0, _STRETCH, 1) * (2 * torch.arange(_STRETCH) + 1)).sum(1)
