"""Statistics of the rows held, for the parts of a loss that need them.

A part cannot see the history, but the loss hands it every row's values. So the loss is called on rows, with each
part adding up what it is given: on every new row, to check it, and on all rows whenever they have changed by a few
percent. The totals are buffers, and so constants to the engines, which can run the stages in between without a stop.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from contextvars import ContextVar
from typing import ClassVar, Protocol, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torch_cminimax._engine import randomness
from torch_cminimax._engine.objective import Objective
from torch_cminimax._tensors import restorer

OnFailure = Callable[[Callable[[], None]], object]
PartT = TypeVar("PartT", bound="Surveyed")

_CALLS_PER_AUDITED_ROW, _FEWEST_CALLS_PER_AUDIT = 2, 2000
"""An audit reads every row, and so waits until the method has done more work than that."""

_STALE = 1 / 32
"""The share of the rows that may come or leave before they are counted again."""

_WATCHING: ContextVar["Survey | None"] = ContextVar("survey", default=None)
_COUNTED_BY: "WeakKeyDictionary[Surveyed, object]" = WeakKeyDictionary()


class StageLike(Protocol):
    """What a survey needs to know of a stage."""

    objective: Objective
    counts: Counter[str]
    rows: range
    old: range
    new: range
    departed: int


class Surveyed(nn.Module):
    """A part of a loss whose buffers hold statistics of the rows. Its ``forward`` calls ``_evaluate``."""

    is_audited: ClassVar[bool] = False
    keeps_its_value: ClassVar[bool] = True
    """False if its value is not the function whose gradients it gives."""
    rows: Tensor
    counted_at: Tensor
    """How many rows had come and left at the last count."""
    audited_at: Tensor
    """The optimizer's gradient calls at the last audit."""

    def __init__(self) -> None:
        super().__init__()
        for name in ("rows", "counted_at", "audited_at"):
            self.register_buffer(name, torch.tensor(0))

    @property
    def reads_new_rows(self) -> bool:
        return True

    @property
    def reads_all_rows(self) -> bool:
        """False if the number of rows is all that a count gives it."""
        return False

    def sums(self, *inputs: Tensor) -> Tensor:
        """Sums over these rows, in float64 on the host. This is the place to refuse bad values."""
        raise NotImplementedError

    def recount(self, sums: Tensor | None, rows: int) -> None:
        """Take these rows for all that there are."""
        self.rows.fill_(rows)

    def note(self, sums: Tensor) -> None:
        """See new rows, which the next count will include."""

    def is_outdated(self, sums: Tensor | None) -> bool:
        """Whether the rows noted, and these too, call for a count at once."""
        return False

    def audit(self, sums: Tensor) -> None:
        """Learn from the sums over all rows counted, at the model as it now is."""

    def _value(self, *inputs: Tensor) -> Tensor:
        """What the part gives, in operations that every engine can run. Bad values must not make it fail."""
        raise NotImplementedError

    def _evaluate(self, *inputs: Tensor) -> Tensor:
        if (survey := _WATCHING.get()) is not None:
            return inputs[0].mean() if survey.meet(self, inputs) else self._value(*inputs)
        sums = self.sums(*(x.detach() for x in inputs))
        if self.rows:
            return self._value(*inputs)
        # No optimizer of ours has counted its rows, so the batch stands for them.
        stand_in = copy.deepcopy(self, {id(p): p for p in self.parameters()})
        stand_in.recount(sums, len(inputs[0]))
        return stand_in._value(*inputs)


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

    def before(self, stage: StageLike) -> None:
        """Note the stage's new rows, and make any audit or count that is due."""
        if not self.parts:
            return
        objective = stage.objective
        self._prepare(objective, objective.undoings.append)
        calls = stage.counts["ifo"]
        held = len(stage.rows)
        self.note(stage, stage.new)
        audited = [
            part for part in self.parts if stage.old and calls and _audit_due(part, calls, held) <= calls
        ]
        for part, sums in self.read(objective, stage.old, audited).items():
            part.audited_at.fill_(calls)
            part.audit(sums)
        stale = [
            part
            for part in self.parts
            if not stage.new or _rows_to_next_count(part, stage) <= 0 or part.is_outdated(None)
        ]
        self._count(objective, stale, objective.history.changes)

    def quiet_for(self, stage: StageLike) -> tuple[int, float]:
        """How many of the rows stored can come, and up to how many calls, before ``before`` would do more than note."""
        history = stage.objective.history
        held = len(stage.rows)
        rows = history.unrevealed
        if not self.parts:
            return rows, math.inf
        if not stage.departed:
            rows = int(min(rows, history.retention.capacity - held))
        for part in self.parts:
            rows = max(0, math.ceil(min(_rows_to_next_count(part, stage), rows + 1)) - 1)
        watchful = [part for part in self.parts if type(part).is_outdated is not Surveyed.is_outdated]
        watchful = [part for part in watchful if part.reads_new_rows]
        while any(
            part.is_outdated(sums)
            for part, sums in self.read(stage.objective, range(held, held + rows), watchful).items()
        ):
            rows //= 2
        return rows, min(_audit_due(part, stage.counts["ifo"], held) for part in self.parts)

    def count(self, objective: Objective, on_failure: OnFailure) -> None:
        """Make the statistics those of the very rows held."""
        self._prepare(objective, on_failure)
        self._count(objective, self.parts, objective.history.changes)

    def _prepare(self, objective: Objective, on_failure: OnFailure) -> None:
        for part in self.parts:
            on_failure(restorer(part.buffers()))
            if (counter := _COUNTED_BY.get(part)) is not self._mark:
                _require_trained(part, objective)
                _COUNTED_BY[part] = self._mark
                if counter is not None:  # It last served another optimizer.
                    part.rows.zero_()

    def note(self, stage: StageLike, rows: range) -> None:
        readers = [part for part in self.parts if part.reads_new_rows and rows]
        sums = self.read(stage.objective, rows, readers)
        for part in readers:
            part.note(sums[part]) if part in sums else self.parts.remove(part)  # The loss no longer calls it.

    def _count(self, objective: Objective, parts: Sequence[Surveyed], changes: int) -> None:
        held = len(objective.history)
        parts = [part for part in parts if (int(part.rows), int(part.counted_at)) != (held, changes)]
        sums = self.read(objective, range(held), [part for part in parts if part.reads_all_rows])
        for part in parts:
            part.recount(sums.get(part), held)
            part.counted_at.fill_(changes)

    def read(self, objective: Objective, rows: range, parts: Sequence[PartT]) -> dict[PartT, Tensor]:
        """The sums over ``rows`` of those ``parts`` that the loss calls."""
        if not parts or not rows:
            return {}
        found: list[tuple[int, Tensor]] | ValueError
        try:
            found = self._read_shard(objective, rows, parts)
        except ValueError as error:
            found = error  # The other ranks must hear of it too.
        totals: dict[PartT, Tensor] = {}
        for shard in objective.history.ranks.gather(found):
            if isinstance(shard, ValueError):
                raise shard
            for place, sums in shard:
                part = parts[place]
                totals[part] = totals[part] + sums if part in totals else sums
        return totals

    def _read_shard(
        self, objective: Objective, rows: range, parts: Sequence[Surveyed]
    ) -> list[tuple[int, Tensor]]:
        found = []
        with randomness.seeded(rows.start, objective.space.device), ExitStack() as stack:
            if objective.params[0] is not objective.space.params[0]:
                stack.enter_context(objective.borrowed())
                objective.move_to(objective.space.read())
            for count, fields in objective.chunks(objective.history.held(rows)):
                given = self._given = []
                try:
                    objective.loss(fields)
                finally:
                    self._given = None
                for place, part in enumerate(parts):
                    if calls := [inputs for called, inputs in given if called is part]:
                        _require_each_row_once(part, calls, count)
                        found.append((place, part.sums(*(x.detach() for x in calls[0]))))
        return found


class _Watching:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey

    def __enter__(self) -> None:
        self._token = _WATCHING.set(self._survey)

    def __exit__(self, *_: object) -> None:
        _WATCHING.reset(self._token)


def _audit_due(part: Surveyed, calls: int, rows: int) -> float:
    """After how many gradient calls."""
    if not part.is_audited:
        return math.inf
    last = int(part.audited_at)
    return last + max(_CALLS_PER_AUDITED_ROW * rows, _FEWEST_CALLS_PER_AUDIT) if last <= calls else 0


def _rows_to_next_count(part: Surveyed, stage: StageLike) -> float:
    """At least so many may come. Under a window, each may push another out."""
    history = stage.objective.history
    capacity = history.retention.capacity
    held = len(stage.rows)
    counted = int(part.rows)
    allowed = math.ceil(_STALE * counted)
    if part.reads_all_rows:
        return (allowed - abs(history.changes - int(part.counted_at))) / (2 if capacity < math.inf else 1)
    if not stage.departed:
        return allowed - abs(held - counted)
    return 0 if held != counted else math.inf if held == capacity else 1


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
            "rows out, multiply their values by a mask."
        )
