"""What a run with ids makes of a file's rows, and how rows leave its stream and its held-out rows."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_cminimax._learner.ids import NamedRows, digest_of, plain_id
from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.run import RunRecord
from torch_cminimax._runs.stream import ID, UNGROUPED, Part, RunStream
from torch_cminimax.data import Encoding, Table
from torch_cminimax.data._encoding.encoding import id_cells, learnable
from torch_cminimax.data._encoding.identity import USED

_WEIGHTLESS = -1


def id_hashes(cells: Iterable[str]) -> list[int]:
    """A run keeps its ids only as these."""
    return [digest_of(str(plain_id(cell)).encode(errors="replace")) for cell in cells]


@dataclass(frozen=True)
class NamedTable:
    """The ``table`` of a file's rows that count and weigh anything. ``named`` has each id's row in it."""

    table: Table
    named: NamedRows

    @classmethod
    def of(cls, table: Table, encoding: Encoding, column: str) -> Self:
        is_labelled, is_weightless = learnable(encoding, table)
        named = NamedRows.of(id_hashes(id_cells(encoding, table, column)), is_labelled)
        is_kept = named.mask(len(table)) & ~is_weightless
        places = is_kept.cumsum() - 1
        places[is_weightless] = _WEIGHTLESS
        rows = {name: places.item(row) for name, row in named.rows.items()}
        return cls(table[is_kept], replace(named, rows=rows))

    def marked(self, rows: Rows) -> Rows:
        """The encoded table. Other columns that the model does not use make no row another."""
        ids = torch.tensor([name for name, row in self.named.rows.items() if row != _WEIGHTLESS])
        groups = {UNGROUPED: rows.fields["group"] < 0} if "group" in rows.fields else {}
        return replace(rows, marks={ID: ids, USED: rows.marks[USED]} | groups)


def digests_held(stream: RunStream, ids: Iterable[Hashable]) -> dict[Hashable, int]:
    """Of the rows that the run has for these ids, held-out ones too."""
    wanted = _as_tensor(ids)
    found: dict[Hashable, int] = {}
    for held_out in {part.held_out for part in stream.parts}:
        names = stream.marks(ID, held_out)
        digests = torch.cat([part.digests for part in stream.parts if part.held_out == held_out])
        is_wanted = torch.isin(names, wanted)
        if not held_out:
            is_wanted[stream.void] = False
        found.update(zip(names[is_wanted].tolist(), digests[is_wanted].tolist(), strict=True))
    return found


def revised(run: RunRecord[Any], fresh: Rows | None, outdated: list[Hashable], source: str) -> RunRecord[Any]:
    """With the ``fresh`` rows in place of those of the ``outdated`` ids. A held-out id stays held out."""
    ids = _as_tensor(outdated)
    is_removal = not fresh or not torch.isin(ids, fresh.marks[ID]).all()
    stays_out = None
    if fresh:
        is_held_out = torch.isin(fresh.marks[ID], run.stream.marks(ID, held_out=True))
        stays_out = fresh[_numbers(is_held_out)]
        fresh = fresh[_numbers(~is_held_out)]
    if outdated:
        run = _with_held_out(replace(run, stream=_voided(run.stream, ids, is_removal)), ids, stays_out)
    if fresh:
        part = Part.of(source, fresh, start=0)
        stream = replace(run.stream, parts=[*run.stream.parts, part], kept=run.stream.kept + fresh)
        run = replace(run, stream=stream)
    return run


def erased(run: RunRecord[Any], ids: Tensor) -> RunRecord[Any]:
    """With nothing left of any row that these ids have had. Its checkpoints are still to lose them."""
    stream = _voided(run.stream, ids, is_removal=True)
    parts = [
        part if part.held_out else part.blanked(torch.isin(part.marks[ID], ids)) for part in stream.parts
    ]
    stream = replace(stream, parts=parts, kept=_with_stand_ins(stream.kept, stream.void - stream.first_kept))
    return _with_held_out(replace(run, stream=stream), ids, None)


def _voided(stream: RunStream, ids: Tensor, is_removal: bool) -> RunStream:
    arrivals = _numbers(torch.isin(stream.marks(ID), ids))
    revision = stream.revision + 1
    last_removal = revision if is_removal and len(arrivals) else stream.last_removal
    void = torch.cat([stream.void, arrivals]).unique()
    return replace(stream, void=void, revision=revision, last_removal=last_removal)


def _with_stand_ins(kept: Rows, void: Tensor) -> Rows:
    """A void row keeps its place in its stage, so that no row's number changes. Others fill it until it is dropped."""
    void = void[void >= 0]
    if not len(void):
        return kept
    numbers = torch.arange(len(kept))
    if len(others := numbers[~torch.isin(numbers, void)]):
        numbers[void] = others[void % len(others)]
        return kept[numbers]
    ones = {name: torch.ones(len(kept), dtype=field.dtype) for name, field in kept.fields.items()}
    groups = {"group": 0 * ones["group"]} if "group" in ones else {}
    blank = kept.with_width(0).with_width(kept.fields["features"].shape[1])
    return Rows(ones | groups | {"features": blank.fields["features"]})


def _with_held_out(run: RunRecord[Any], gone: Tensor, added: Rows | None) -> RunRecord[Any]:
    if not run.held_out:
        return run
    (part,) = (part for part in run.stream.parts if part.held_out)
    stays = ~torch.isin(part.marks[ID], gone)
    numbers = _numbers(stays)
    held_out = run.held_out[numbers]
    hashes = part.hashes[numbers]
    marks = {name: own[numbers] for name, own in part.marks.items()}
    if added:
        held_out += added
        hashes = torch.cat([hashes, added.hashes()])
        marks = {name: torch.cat([own, added.marks[name]]) for name, own in marks.items()}
    places = stays.cumsum(0) - 1
    unseen = {name: places[rows[stays[rows]]] for name, rows in run.unseen.items() if stays[rows].any()}
    parts = [replace(part, hashes=hashes, marks=marks) if each is part else each for each in run.stream.parts]
    stream = replace(run.stream, parts=[each for each in parts if each.rows])
    return replace(run, stream=stream, held_out=held_out or None, unseen=unseen)


def _as_tensor(ids: Iterable[Hashable]) -> Tensor:
    return torch.tensor(list(ids), dtype=torch.int64)


def _numbers(mask: Tensor) -> Tensor:
    return mask.nonzero().flatten()
