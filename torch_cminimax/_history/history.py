"""The rows held, by their order of arrival."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._errors import CheckpointError
from torch_cminimax._history.batches import Batch
from torch_cminimax._history.numbering import NONE, Numbering
from torch_cminimax._history.places import Places
from torch_cminimax._history.ranks import Ranks
from torch_cminimax._history.reservoir import Reservoir, classes_of
from torch_cminimax._history.schema import Schema
from torch_cminimax._history.sharing import merged, own_share, require_same_on_all_ranks
from torch_cminimax._history.sparse import select_rows
from torch_cminimax._history.storage import InMemory, Storage, open_store
from torch_cminimax._history.stores import ArrayStore, Store
from torch_cminimax._tensors import row_numbers

RowNumbers = range | Tensor
"""Row numbers: consecutive ones, or any in a vector on the host."""

Retention = int | Reservoir | None
"""The rule for which rows stay: a window's size, a reservoir, or None for all."""

_FEWEST_DROPPED = 64
_BLOCK_BYTES = 16 << 20
_UNKNOWN = math.inf, math.inf
_UNDERFLOW = 1e-30


def in_blocks(rows: RowNumbers, size: int) -> Iterator[Tensor]:
    for start in range(0, len(rows), size):
        block = rows[start : start + size]
        yield block if isinstance(block, Tensor) else row_numbers(block)


class History:
    """Made from the first batch or from a saved state, either of which gives the schema.

    ``len`` counts the rows held, and row 0 is the oldest unless a reservoir has given its place to another. The stores
    may keep more: rows that have just left, which have negative numbers, and those that are yet to be revealed.
    A row's *arrival* is its number in the whole stream, which never changes.
    """

    first = 0
    """Where row 0 is among the rows stored."""
    dropped = 0
    """The rows that left a window or a reservoir and are no longer stored."""
    retention: Retention = None
    capacity: float = math.inf
    """The most rows that stay after a stage."""
    places: Places | None = None
    _numbering = _own_numbering = Numbering()
    _vetted = 0
    _latest: tuple[float, float] = _UNKNOWN
    """Where the last batch starts, counted with the rows dropped, and the sum of the squares of its floats."""

    def __init__(self, schema: Schema, storage: Storage, ranks: Ranks, model_device: torch.device) -> None:
        self.schema = schema
        self.ranks = ranks
        self.shard: Store = open_store(storage, schema, ranks, model_device)
        self._storage = storage
        self.stop = self._stored = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_length" in state:  # From release 0.1.0, whose stores of arrays knew less.
            self.stop = self._stored = vars(self).pop("_length")
            if type(self.shard) is ArrayStore:
                device = getattr(getattr(vars(self.shard)["_arrays"][0], "buffer", None), "device", "cpu")
                old = self.shard
                self.shard = open_store(self._storage, self.schema, self.ranks, torch.device(device))
                self.shard.load(old.state(self._in_shard(self.stop)), self._in_shard(self.stop), Numbering())

    def __len__(self) -> int:
        return self.stop - self.first

    @property
    def arrivals(self) -> int:
        """The rows ever revealed, unless it is ``holding`` others."""
        numbering = self._numbering
        return self.stop + numbering.start + len(numbering.gaps) - len(numbering.earlier)

    @property
    def unrevealed(self) -> int:
        return self._stored - self.stop

    @property
    def vetted(self) -> int:
        """The rows that the loss has been checked on."""
        return max(self._vetted - self.first, 0)

    @vetted.setter
    def vetted(self, rows: int) -> None:
        self._vetted = max(self._vetted, self.first + rows)

    @property
    def changes(self) -> int:
        """How many rows have come, and how many have gone."""
        return 2 * self.arrivals - len(self)

    def row_of(self, arrival: int) -> int:
        """The row that came as this number, or else the next one that is stored. A reservoir counts as a window."""
        return max(int(self._numbering.as_window.positions(arrival)), 0) - self.first

    def arrival_of(self, row: int) -> int:
        return int(self._numbering.as_window.numbers(row + self.first))

    def arrivals_held(self) -> np.ndarray:
        """The arrival that each row truly is."""
        return self._numbering.numbers(self._positions(row_numbers(range(len(self)))))

    def rows_of(self, arrivals: np.ndarray) -> np.ndarray:
        """The rows that these arrivals truly are, ascending, if they have not been dropped."""
        positions = self._numbering.positions(self._numbering.among(arrivals))
        if not (places := self.places) or not places.end:
            return positions - self.first
        placed = places.first + np.flatnonzero(np.isin(places.order, positions))
        return np.concatenate([placed, positions[positions >= places.end]]) - self.first

    # Rows come and go.

    def follow(self, retention: Retention) -> None:
        """Keep rows by this rule from now on."""
        if retention is self.retention or retention == self.retention:
            return
        places = self.places
        if isinstance(retention, Reservoir):
            is_known = places is not None and places.reservoir.by == retention.by
            classes = places.classes if places and is_known else self._classes(retention)
            places = (places or Places(retention)).replaced(reservoir=retention, classes=classes)
        elif places and places.end:
            raise ValueError(
                "The rows held are a reservoir's sample, so memory cannot be taken away, or give way to a window. "
                "Set it again, with a larger size to keep more rows."
            )
        else:
            places = None
        size = retention.size if isinstance(retention, Reservoir) else retention
        vars(self).update(retention=retention, places=places, capacity=size or math.inf)
        self.reveal(0)

    def _classes(self, reservoir: Reservoir) -> list[int]:
        if reservoir.by is None:
            return []
        classes: list[int] = []
        with self.by_arrival():
            stored = range(-self.first, self._stored - self.first)
            for block in in_blocks(stored, self.schema.rows_in(_BLOCK_BYTES, stay_sparse=False)):
                classes += classes_of(self.schema.build(self.take_dense(block)), len(block), reservoir.by)
        return classes

    def store(self, batch: Batch) -> int:
        """Keep rows for ``reveal``, and return their number. A write that fails changes nothing."""
        if self.places and (by := self.places.reservoir.by):
            fields = self.schema.flatten(batch)
            given = self.schema.build(fields) if self.schema.is_packed else batch
            self.places.classes[self._stored :] = classes_of(given, fields[0].shape[0], by)
        if (
            type(self.shard) is ArrayStore
            and self.ranks.size == 1
            and (plain := self.schema.plain_arrays(batch))
        ):
            arrays, size = plain
            self.shard.write(self._stored, arrays)
            self._latest = self.dropped + self._stored, size
            self._stored += len(arrays[0])
            return len(arrays[0])
        fields = self.schema.flatten(batch)
        rows = fields[0].shape[0]
        start = self._stored
        if self.ranks.size > 1:
            require_same_on_all_ranks(fields, self.arrivals, self.ranks)
            first = (self.ranks.rank - int(self._numbering.numbers(start))) % self.ranks.size
            fields = [select_rows(field, torch.arange(rows)[first :: self.ranks.size]) for field in fields]
        self.shard.write(self._in_shard(start), fields)
        self._latest = _UNKNOWN
        self._stored += rows
        return rows

    def reveal(self, rows: int) -> None:
        """Hold so many more of the rows stored. A window then lets go of those for which it has no room."""
        self.stop += rows
        if self.stop - self.first > self.capacity and self.places is None:
            self.first = self.stop - int(self.capacity)

    def give_out_places(self, seed: int) -> None:
        """After a stage, let go of the rows that a reservoir has no place for."""
        if places := self.places:
            places.give_out(self.first, self.stop, self._stored, self._numbering, seed)
            self.first += len(places.left)

    def take_back_left(self) -> np.ndarray:
        """Hold a reservoir's rows as the last stage did, to ``drop`` the ones that are returned."""
        if not (self.places and self.places.left):
            return NONE
        places, left = self.places.as_in_last_stage()
        vars(self).update(places=places, first=places.first)
        return left

    def restorer(self) -> Callable[[], None]:
        """No row is copied: a store only grows, and one in memory stays whole when another takes its place."""
        before = dict(vars(self))
        restore_places = self.places.restorer() if self.places else None

        def restore() -> None:
            self.__dict__ = dict(before)
            if restore_places:
                restore_places()

        return restore

    def rewind(self, first: int, stop: int) -> None:
        """Hold the arrivals from ``first`` up to ``stop`` again, and drop all later ones."""
        self.first, self.stop = self.first + self.row_of(first), self.first + self.row_of(stop)
        if self.places:
            self.first += len(self.places.left)
            self.places = self.places.replaced()  # Its lottery may have gone on to the rows that are dropped.
        self._numbering = replace(self._numbering, gaps=self._numbering.gaps[self._numbering.gaps < stop])
        self._own_numbering = self._numbering.of_rank(self.ranks.rank, self.ranks.size)
        self._stored = self.stop
        self._vetted = min(self._vetted, self.stop)
        self._latest = _UNKNOWN
        self.shard.cut(self._in_shard(self.stop), self._own_numbering)

    @contextmanager
    def holding(self, rows: range) -> Iterator[None]:
        """As if these rows were the ones held."""
        before = self.first, self.stop
        try:
            self.first, self.stop = self.first + rows.start, self.first + rows.stop
            yield
        finally:
            self.first, self.stop = before

    @contextmanager
    def by_arrival(self) -> Iterator[None]:
        """As if no row had taken another's place: row numbers go back through all rows stored."""
        places = self.places
        try:
            self.places = None
            yield
        finally:
            self.places = places

    def tidy(self, before: int) -> None:
        """Drop the rows before this one, once they are enough to pay for copying the others."""
        if self.first and self.first + before >= max(self._stored - self.first - before, _FEWEST_DROPPED):
            self.drop(before)

    def drop(self, before: int, rows: np.ndarray = NONE) -> None:
        """Drop all rows ``before`` this one, and these ``rows`` after it."""
        oldest = self.first + before
        positions = rows + self.first
        spared = NONE
        if places := self.places:
            oldest = places.end or oldest
            places, spared = places.without(positions)
            positions = positions[positions >= oldest]
        numbering = self._numbering.without(oldest, positions, spared)
        own_numbering = numbering.of_rank(self.ranks.rank, self.ranks.size)
        kept = np.concatenate([spared, np.delete(np.arange(oldest, self._stored), positions - oldest)])
        gone = self._stored - len(kept)
        if places and places.classes:
            places.classes = [places.classes[position] for position in kept.tolist()]
        vars(self).update(  # In one call, which Ctrl-C cannot cut.
            shard=self.shard.keeping(self._own_among(kept), own_numbering),
            places=places,
            _numbering=numbering,
            _own_numbering=own_numbering,
            first=-before - int(np.count_nonzero(rows < 0)),
            stop=self.stop - gone,
            _stored=self._stored - gone,
            _latest=_UNKNOWN if len(rows) else self._latest,
            _vetted=max(self._vetted - gone, 0),
            dropped=self.dropped + oldest - len(spared),
        )
        self.shard.clear_up(saved_too=False)

    def rewrite(self, change: Callable[[list[Tensor]], list[Tensor]]) -> None:
        """Give all rows the fields that ``change`` makes of theirs. Later batches are tuples of such fields."""
        assert isinstance(self.shard, ArrayStore)
        stored = row_numbers(range(self._in_shard(self._stored)))
        schema = Schema.of(tuple(change(self.shard.take(stored[:1]))))
        vars(self).update(shard=self.shard.copied(stored, schema, change), schema=schema, _latest=_UNKNOWN)

    # Reading.

    def _in_shard(self, position: int) -> int:
        """How many of the rows stored before this position are this rank's."""
        if self.ranks.size == 1:
            return position
        return int(self._own_numbering.positions(self.ranks.held(int(self._numbering.numbers(position)))))

    def has(self, rows: range) -> bool:
        """Whether they are consecutive, and held or still stored."""
        places = self.places
        lowest = places.first - len(places.left) if places and places.end else 0
        return rows.step == 1 and lowest - self.first <= rows.start <= rows.stop <= self.stop - self.first

    @property
    def shuffled(self) -> int:
        """The rows before this one may lie anywhere in the stores. It is far below 0 if there are none."""
        return (self.places.end if self.places else 0) - self.first

    def held(self, rows: RowNumbers) -> RowNumbers:
        """Where in this rank's shard its part of ``rows`` lies."""
        if isinstance(rows, Tensor):
            return self.held_among(rows)
        if self.places and rows.start < self.shuffled:
            true = self.places.lookup_stretch(range(self.first + rows.start, self.first + rows.stop))
            is_single = len(true) == self.ranks.size == 1  # Engines read a range without copying it.
            return range(true.item(), true.item() + 1) if is_single else self._own_among(true)
        return range(self._in_shard(self.first + rows.start), self._in_shard(self.first + rows.stop))

    def held_among(self, indices: Tensor) -> Tensor:
        if self.ranks.size == 1 and self.places is None:
            return indices + self.first if self.first else indices
        return self._own_among(self._positions(indices))

    def _positions(self, indices: Tensor) -> np.ndarray:
        positions = indices.cpu().numpy() + self.first
        return self.places.lookup(positions) if self.places and self.places.end else positions

    def _own_among(self, positions: np.ndarray) -> Tensor:
        if self.ranks.size == 1:
            return torch.from_numpy(positions)
        arrivals = self._numbering.numbers(positions)
        own = arrivals[arrivals % self.ranks.size == self.ranks.rank] // self.ranks.size
        return torch.from_numpy(self._own_numbering.positions(own))

    def resident(self) -> list[Tensor] | None:
        """Every field as one dense tensor that can be read in place, at what ``held`` gives, if there is one."""
        is_plain = self.ranks.size == 1 and not any(field.sparse for field in self.schema.fields)
        return self.shard.arrays() if is_plain else None

    def viewed(self, rows: range) -> list[Tensor] | None:
        """These rows without a copy, where they lie side by side."""
        if rows.start < self.shuffled or not (fields := self.resident()):
            return None
        return [field[self.first + rows.start : self.first + rows.stop] for field in fields]

    def are_smaller(self, start: int, size: float) -> bool:
        """True only if the squares of the floats of the rows from ``start`` on sum to less. It may say no in error."""
        first, latest_size = self._latest
        return first <= self.dropped + self.first + start and 1.01 * latest_size + _UNDERFLOW < size

    def take(self, indices: Tensor) -> list[Tensor]:
        """Copies of any rows. With several ranks they are dense."""
        return self.shard.take(self.held_among(indices)) if self.ranks.size == 1 else self.take_dense(indices)

    def take_dense(self, indices: Tensor) -> list[Tensor]:
        """Dense copies of any rows, whichever ranks hold them."""
        fields = [field.to_dense() for field in self.shard.take(self.held_among(indices))]
        if self.ranks.size == 1:
            return fields
        mine = self.are_held_here(indices)
        return [merged(field, mine, self.ranks) for field in fields]

    def are_held_here(self, indices: Tensor) -> Tensor:
        arrivals = self._numbering.numbers(self._positions(indices))
        return torch.from_numpy(arrivals % self.ranks.size == self.ranks.rank)

    # Checkpoints.

    def state(self) -> dict[str, Any]:
        state = {
            "storage": type(self._storage).__name__,
            "schema": self.schema.state(),
            "rows": self.stop,
            "shards": self.ranks.gather(self.shard.state(self._in_shard(self.stop))),
        }
        if self.arrivals > len(self):
            start = self._numbering.start
            gaps = torch.tensor(self._numbering.gaps)
            state["left"] = {"first": self.first, "dropped": self.dropped, "start": start, "gaps": gaps}
        if self.places:
            state["places"] = self.places.state(self.stop) | {
                "earlier": torch.tensor(self._numbering.earlier)
            }
        return state

    @classmethod
    def from_state(
        cls,
        state: dict[str, Any],
        storage: Storage,
        ranks: Ranks,
        device: torch.device,
        memory: Reservoir | None,
    ) -> "History":
        if state["storage"] != type(storage).__name__:
            raise CheckpointError(
                f"The checkpoint keeps its rows {state['storage']}, and this optimizer "
                f"{type(storage).__name__}. Build it with history={state['storage']}(...)."
            )
        history = cls(Schema.from_state(state["schema"]), storage, ranks, device)
        shards = state["shards"]
        history.stop = history._stored = state["rows"]
        earlier = NONE
        if memory and (saved := state.get("places")):
            history.places = Places.from_state(saved, memory)
            history.follow(memory)
            earlier = saved["earlier"].cpu().numpy()
        if left := state.get("left"):
            history.first = left["first"]
            history.dropped = left["dropped"]
            history._numbering = Numbering(left["start"], left["gaps"].cpu().numpy(), earlier)
            history._own_numbering = history._numbering.of_rank(ranks.rank, ranks.size)
        if len(shards) == ranks.size:
            history.shard.load(shards[ranks.rank], history._in_shard(history.stop), history._own_numbering)
        elif isinstance(storage, InMemory):
            arrivals = torch.from_numpy(history._numbering.numbers(np.arange(history.stop)))
            history.shard.write(0, own_share(shards, arrivals, history.schema, ranks))
        else:
            raise CheckpointError(
                f"The checkpoint's rows are split over {len(shards)} ranks, and this run has {ranks.size}. "
                "Resume with the same number; only InMemory rows can be split anew."
            )
        return history
