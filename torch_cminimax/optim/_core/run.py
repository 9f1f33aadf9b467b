"""Everything about an optimizer that changes as it runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import LossFn, Objective
from torch_cminimax._engine.space import Space
from torch_cminimax._engine.survey import Survey
from torch_cminimax._history import Batch, History, InMemory, Ranks, Retention, Storage
from torch_cminimax._history.schema import CollateFn, Schema
from torch_cminimax.optim._core.stage import Progress

Groups = list[dict[str, Any]]


def device_of(groups: Groups) -> torch.device:
    return next(param.device for group in groups for param in group["params"])


@dataclass
class Run:
    """One object, because Lightning's wrapper forwards reads of an optimizer's attributes but not writes."""

    loss_fn: LossFn
    wanted_engine: str
    storage: Storage
    sharded: bool
    projects: bool
    generator: torch.Generator
    for_networks: bool = False
    collate_fn: CollateFn | None = None
    adapts_steps: bool = False
    history: History | None = None
    progress: Progress = field(default_factory=Progress)
    originals: dict[Tensor, Tensor] = field(default_factory=dict)
    """In a deep copy whose loss is a closure, the tensor that the loss reads for each parameter."""
    survey: Survey = field(default_factory=Survey)
    followers: dict[Callable[..., None], Callable[[int], int]] = field(default_factory=dict)
    """Each is called after a stage, or with a stream's refreshes after many. It maps to its next stage to see."""
    engine: EagerEngine | None = None
    promise: object = None  # Another object for each call of ``vouch_for_loss``.
    _objective: Objective | None = None

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.storage, InMemory):
            self.drop_departed()
        return vars(self) | {
            "engine": None,
            "_objective": None,
            "survey": None,
            "promise": None,
            "followers": {},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.followers = {}  # Release 0.2.0 pickled none.
        vars(self).update(state, survey=Survey())  # It meets the loss's parts anew.
        if self.history is not None:
            self.history.schema.collate_fn = self.collate_fn

    def ranks(self) -> Ranks:
        return Ranks.current() if self.sharded else Ranks()

    @property
    def samples(self) -> int:
        return 0 if self.history is None else self.history.arrivals

    @property
    def waiting(self) -> int:
        history = self.history
        return 0 if history is None else len(history) - history.row_of(self.progress.rows)

    @property
    def finished_rows(self) -> range:
        """Those of the last stage. Some may have lost their places, or rows that wait pushed them from a window."""
        history = self.history
        progress = self.progress
        return (
            range(0)
            if history is None
            else range(history.row_of(progress.first), history.row_of(progress.rows))
        )

    def observe(self, batch: Batch, groups: Groups, retention: Retention) -> None:
        history = self.history
        if history is None:
            schema = Schema.of(batch, self.collate_fn)
            history = History(schema, self.storage, self.ranks(), device_of(groups))
        history.follow(retention)
        history.reveal(history.store(batch))
        if self.history is None:
            self.history = history
            self.generator.set_state(history.ranks.first(self.generator.get_state()))

    def drop_departed(self) -> None:
        """Before saving: the rows that have left may still be stored."""
        if self.history is not None and self.history.first + self.finished_rows.start > 0:
            self.history.drop(self.finished_rows.start)

    def rewind(self, waiting: int) -> None:
        """Drop all rows after those of the finished stages, but for the first that are ``waiting``."""
        if (history := self.history) is not None:
            end = history.row_of(self.progress.rows) + waiting
            history.rewind(self.progress.first, history.arrival_of(end) if waiting else self.progress.rows)
            if waiting:
                history.reveal(0)
        if not self.samples:
            self.history = None  # The next batch may have another form.

    def restorer(self) -> Callable[[], None]:
        history = self.history
        restore_history = None if history is None else history.restorer()
        progress = self.progress
        draws = self.generator.get_state()

        def restore() -> None:
            if restore_history:
                restore_history()
            vars(self).update(history=history, progress=progress, engine=None, _objective=None)
            self.generator.set_state(draws)

        return restore

    def objective(self, groups: Groups) -> Objective:
        """The objective for the parameters as they now are, which may have been frozen, cast or added to."""
        if not self.history:
            raise RuntimeError(
                f"The optimizer {'holds' if self.samples else 'has seen'} no rows. "
                "Call optimizer.observe(batch) first; under Lightning, add the RevealBatch callback to the Trainer."
            )
        known = self._objective
        fingerprint = Space.fingerprint_of(groups)
        if known and known.history is self.history and known.space.fingerprint == fingerprint:
            return known
        space = Space(groups)
        params = [self.originals.get(p, p) for p in space.params]
        self._objective = Objective(
            self.loss_fn, params, space, self.history, self.projects, self.for_networks, self.survey.parts
        )
        self._objective.adapts_steps = self.adapts_steps or self.for_networks
        self.engine = None
        return self._objective
