"""Statistics of the rows held, for the parts of a loss that need them.

A part cannot see the history, but the loss hands it every row's values. So the loss is called on rows, with each
part adding up what it is given: on every new row, to check it, and on all rows whenever they have changed by a few
percent. The totals are buffers, and so constants to the engines, which can run the stages in between without a stop.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.surveyed import MEET, Surveyed
from torch_cminimax._history import RowNumbers, in_blocks
from torch_cminimax._tensors import restorer

OnFailure = Callable[[Callable[[], None]], object]
_Read = Callable[[range, Sequence[Surveyed]], dict[Surveyed, Tensor]]
PartT = TypeVar("PartT", bound=Surveyed)

_CALLS_PER_AUDITED_ROW = 2
_FEWEST_CALLS_PER_AUDIT = 2000
"""An audit reads every row, and so waits until the method has done more work than that."""

_STALE = 1 / 32
"""The share of the rows that may come or leave before they are counted again."""

_STALE_STUDY = 1 / 5
_LEAST_STUDIED = 1000
"""A study costs more than a count. However small a window, it waits as if so many rows were held."""

_FEWEST_TALLIED = 64
"""With fewer rows the loss itself is called, which shows how it treats a batch, and spares a short run a kernel."""

_BLOCK_BYTES = 16 << 20

_COUNTED_BY: "WeakKeyDictionary[Surveyed, object]" = WeakKeyDictionary()


class StageLike(Protocol):
    """What a survey needs to know of a stage."""

    objective: Objective
    engine: EagerEngine
    counts: Counter[str]
    rows: range
    old: range
    new: range
    left: RowNumbers
    departed: int


class Survey:
    """Finds the parts of one optimizer's loss as they are called, and keeps their statistics current."""

    def __init__(self) -> None:
        self.parts: list[Surveyed] = []
        self._given: list[tuple[Surveyed, tuple[Tensor, ...]]] | None = None
        self._mark = object()

    def watching(self) -> "_Watching":
        """Around everything that calls the loss on rows of the history."""
        return _Watching(self)

    def meet(self, part: Surveyed, inputs: tuple[Tensor, ...]) -> bool:
        """Note a call. True if the loss is only being called for such notes, so that any value will do."""
        if part not in self.parts:
            self.parts.append(part)
        if self._given is not None:
            self._given.append((part, inputs))
        return self._given is not None

    def before(self, stage: StageLike, z: Tensor) -> bool:
        """Note the stage's new rows, and make any audit, count or study that is due. True if that upset the loss."""
        if not self.parts:
            return False
        objective = stage.objective
        objective.emphasis = objective.emphasis or partial(self.emphasis, objective)
        objective.is_tallied = not objective.for_networks  # A network is quicker on batches.
        self._start = z
        self._adopt(objective, objective.undoings.append)
        self.note(stage, stage.new)
        calls = stage.counts["ifo"]
        held = len(stage.rows)
        if audited := [
            part for part in self.parts if stage.old and calls and _audit_due(part, calls, held) <= calls
        ]:
            _save(audited, objective.undoings.append)
            for part, sums in self._read_for(stage, stage.old, audited).items():
                part.audited_at.fill_(calls)
                part.audit(sums)
        studied = [part for part in self.parts if _rows_to_next_study(part, stage) <= 0]
        if not (stale := [p for p in self.parts if not stage.new or p in studied or _is_stale(p, stage)]):
            return False
        is_upset = self._count(objective, stale, objective.undoings.append, partial(self._read_for, stage))
        for part in studied:
            is_upset |= self._study(objective, part)
        return is_upset

    def _study(self, objective: Objective, part: Surveyed) -> bool:
        history = objective.history
        _save([part], objective.undoings.append)
        part.audited_at.fill_(history.changes)
        chunks = objective.chunks(history.held(range(len(history))), dense=True)
        blocks = (own for _, rows in chunks for met, own in self._calls(objective, rows) if met is part)
        with randomness.seeded(0, objective.space.device):
            return part.study(blocks, history.ranks)

    def emphasis(self, objective: Objective, rows: range) -> np.ndarray | None:
        """How many times as much the parts make each of these rows count, or None if none stands out."""
        if not (parts := [part for part in self.parts if part.has_heavy_rows]) or not rows:
            return None
        history = objective.history
        blocks = []
        with randomness.seeded(rows.start, objective.space.device), torch.no_grad():
            for block in in_blocks(rows, history.schema.rows_in(_BLOCK_BYTES, history.ranks.size == 1)):
                fields = [field.to(objective.space.device) for field in history.take(block)]
                factors = [
                    part.emphasis(*inputs) for part, inputs in self._calls(objective, fields) if part in parts
                ]
                blocks.append(
                    math.prod((x.cpu() for x in factors), start=torch.ones(len(block), device="cpu"))
                )
        return torch.cat(blocks).double().numpy()

    def quiet_for(self, stage: StageLike) -> tuple[int, float]:
        """How many of the rows stored can come, and up to how many calls, before ``before`` would do more than note."""
        history = stage.objective.history
        held = len(stage.rows)
        rows = history.unrevealed
        if not self.parts:
            return rows, math.inf
        if not stage.departed:
            rows = int(min(rows, history.capacity - held))
        for part in self.parts:
            due = min(_rows_to_next_count(part, stage), _rows_to_next_study(part, stage))
            rows = max(0, math.ceil(min(due, rows + 1)) - 1)
        watchful = [part for part in self.parts if type(part).is_outdated is not Surveyed.is_outdated]
        watchful = [part for part in watchful if part.reads_new_rows]
        while any(
            p.is_outdated(sums) for p, sums in self._arrays(stage, range(held, held + rows), watchful).items()
        ):
            rows //= 2
        return rows, min(_audit_due(part, stage.counts["ifo"], held) for part in self.parts)

    def note(self, stage: StageLike, rows: range) -> None:
        readers = [part for part in self.parts if part.reads_new_rows and rows]
        sums = self._arrays(stage, rows, readers)
        for part in readers:
            if part in sums:
                stage.objective.undoings.append(restorer(part.notes))
                part.note(sums[part])
            else:
                self.parts.remove(part)  # The loss no longer calls it.

    def count(self, objective: Objective, on_failure: OnFailure) -> None:
        """Make the statistics those of the very rows held."""
        self._adopt(objective, on_failure)
        self._count(objective, self.parts, on_failure, partial(self.read, objective))

    def _adopt(self, objective: Objective, on_failure: OnFailure) -> None:
        for part in self.parts:
            if (counter := _COUNTED_BY.get(part)) is not self._mark:
                _require_trained(part, objective)
                _COUNTED_BY[part] = self._mark
                if counter is not None:  # It last served another optimizer.
                    _save([part], on_failure)
                    part.rows.zero_()
                part.adopted_by(objective)

    def _count(
        self, objective: Objective, parts: Sequence[Surveyed], on_failure: OnFailure, read: _Read
    ) -> bool:
        held = len(objective.history)
        changes = objective.history.changes
        parts = [part for part in parts if (int(part.rows), int(part.counted_at)) != (held, changes)]
        _save(parts, on_failure)
        sums = read(range(held), [part for part in parts if part.reads_all_rows])
        is_upset = any(part.rows and part.is_upset_by(own, held) for part, own in sums.items())
        for part in parts:
            part.recount(sums.get(part), held)
            part.counted_at.fill_(changes)
        return is_upset

    def _arrays(self, stage: StageLike, rows: range, parts: Sequence[Surveyed]) -> dict[Surveyed, np.ndarray]:
        """As ``read``, but by the engine if it can. Bad values are left to ``read``, which tells what is wrong."""
        if not (parts and rows):
            return {}
        if stage.objective.is_tallied and stage.old.stop >= _FEWEST_TALLIED:
            tallied = stage.engine.tally(self._start, rows)
            if tallied is not None and all(map(tallied.__contains__, parts)):
                return {part: tallied[part] for part in parts}
        return {part: sums.numpy() for part, sums in self.read(stage.objective, rows, parts).items()}

    def _read_for(self, stage: StageLike, rows: range, parts: Sequence[Surveyed]) -> dict[Surveyed, Tensor]:
        return {
            part: torch.from_numpy(sums.copy()) for part, sums in self._arrays(stage, rows, parts).items()
        }

    def read(self, objective: Objective, rows: range, parts: Sequence[PartT]) -> dict[PartT, Tensor]:
        """The sums over ``rows`` of those ``parts`` that the loss calls."""
        if not parts or not rows:
            return {}
        own_sums: list[tuple[int, Tensor]] | ValueError
        try:
            own_sums = self._read_shard(objective, rows, parts)
        except ValueError as error:
            own_sums = error  # The other ranks must hear of it too.
        totals: dict[PartT, Tensor] = {}
        for shard in objective.history.ranks.gather(own_sums):
            if isinstance(shard, ValueError):
                raise shard
            for place, sums in shard:
                part = parts[place]
                totals[part] = totals[part] + sums if part in totals else sums
        return totals

    def _read_shard(
        self, objective: Objective, rows: range, parts: Sequence[Surveyed]
    ) -> list[tuple[int, Tensor]]:
        own_sums = []
        with randomness.seeded(rows.start, objective.space.device), ExitStack() as stack:
            if objective.params[0] is not objective.space.params[0]:
                stack.enter_context(objective.borrowed())
                objective.move_to(objective.space.read())
            for count, fields in objective.chunks(objective.history.held(rows)):
                given = self._calls(objective, fields)
                for place, part in enumerate(parts):
                    if calls := [inputs for called, inputs in given if called is part]:
                        _require_each_row_once(part, calls, count)
                        own_sums.append((place, part.checked_sums(*calls[0])))
        return own_sums

    def _calls(self, objective: Objective, fields: list[Tensor]) -> list[tuple[Surveyed, tuple[Tensor, ...]]]:
        """The parts that the loss calls on these rows, each with its inputs."""
        given = self._given = []
        try:
            objective.loss(fields)
        finally:
            self._given = None
        return given


class _Watching:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey

    def __enter__(self) -> None:
        self._token = MEET.set(self._survey.meet)

    def __exit__(self, *_: object) -> None:
        MEET.reset(self._token)


def _save(parts: Sequence[Surveyed], on_failure: OnFailure) -> None:
    for part in parts:
        on_failure(restorer(part.buffers()))


def _is_stale(part: Surveyed, stage: StageLike) -> bool:
    return _rows_to_next_count(part, stage) <= 0 or part.is_outdated(None)


def _audit_due(part: Surveyed, calls: int, rows: int) -> float:
    """After how many gradient calls."""
    if not part.is_audited:
        return math.inf
    last = int(part.audited_at)
    return last + max(_CALLS_PER_AUDITED_ROW * rows, _FEWEST_CALLS_PER_AUDIT) if last <= calls else 0


def _rows_to_next_count(part: Surveyed, stage: StageLike) -> float:
    """At least so many may come. In a fixed memory, each may push another out."""
    history = stage.objective.history
    capacity = history.capacity
    held = len(stage.rows)
    counted = int(part.rows)
    allowed = math.ceil(_STALE * counted)
    if part.reads_all_rows:
        return (allowed - abs(history.changes - int(part.counted_at))) / (2 if capacity < math.inf else 1)
    if not stage.departed:
        return allowed - abs(held - counted)
    is_steady = held >= capacity and len(stage.left) == len(stage.new)
    return 0 if held != counted else math.inf if is_steady else 1


def _rows_to_next_study(part: Surveyed, stage: StageLike) -> float:
    """As for a count. A stage with no new rows waits too, as one may follow every row."""
    if not part.is_studied:
        return math.inf
    history = stage.objective.history
    last = int(part.audited_at) if part.rows else 0
    allowed = _STALE_STUDY * max(len(stage.rows), min(last, _LEAST_STUDIED))
    return (allowed - abs(history.changes - last)) / (2 if history.capacity < math.inf else 1)


def _require_trained(part: Surveyed, objective: Objective) -> None:
    trained = set(objective.params)
    if any(p.requires_grad and p not in trained for p in part.parameters()):
        raise ValueError(
            f"The loss uses {type(part).__name__}, whose variables the optimizer does not have. Build the module "
            "once, outside loss_fn, and give the groups [{'params': model.parameters()}, *module.param_groups()]."
        )


def _require_each_row_once(part: Surveyed, calls: list[tuple[Tensor, ...]], rows: int) -> None:
    name = type(part).__name__
    if len(calls) > 1:
        raise ValueError(f"The loss calls one {name} {len(calls)} times. Build a module for each use.")
    if (given := len(calls[0][0])) != rows:
        raise ValueError(
            f"{name} got {given} values for a batch of {rows} rows. Give it one value for every row; to leave "
            "rows out, give a mask as where= if it takes one, or multiply their values by it."
        )
