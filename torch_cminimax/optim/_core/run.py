"""Everything about an optimizer that changes as it runs, and the all-or-nothing stage that changes it."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax._engine.checks.vetting import vet
from torch_cminimax._engine.choice import choose_engine, fall_back
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import FullPrecision, LossFn, Objective
from torch_cminimax._engine.space import Space
from torch_cminimax._engine.survey import Survey
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._errors import DivergenceError
from torch_cminimax._history import Batch, History, InMemory, Ranks, Storage
from torch_cminimax._history.schema import Schema
from torch_cminimax._tensors import is_finite
from torch_cminimax.optim._core.stage import Progress, Stage
from torch_cminimax.optim._plans.horizon import Onward

Groups = list[dict[str, Any]]
Work = Callable[[Stage, Tensor], Tensor | None]


class _Open(NamedTuple):
    """The last stage, whose plan the next can go on with if all of this is as it was."""

    stage: Stage
    progress: Progress
    output: Tensor
    settings: list[Any]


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
    history: History | None = None
    progress: Progress = field(default_factory=Progress)
    originals: dict[Tensor, Tensor] = field(default_factory=dict)
    """In a deep copy whose loss is a closure, the tensor that the loss reads for each parameter."""
    survey: Survey = field(default_factory=Survey)
    engine: EagerEngine | None = None
    onward: Onward | None = None
    """Set by a stream, for the next ``advance``."""
    _objective: Objective | None = None
    _open: _Open | None = None

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.storage, InMemory):
            self.drop_departed()
        return vars(self) | {"engine": None, "_objective": None, "_open": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, survey=Survey())  # It meets the loss's parts anew.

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
        """Those of the last stage. Rows that wait may have pushed the first of them out of a window."""
        history, progress = self.history, self.progress
        return (
            range(0)
            if history is None
            else range(history.row_of(progress.first), history.row_of(progress.rows))
        )

    def observe(self, batch: Batch, groups: Groups, window: int | None) -> None:
        history = self.history
        if history is None:
            history = History(Schema.of(batch), self.storage, self.ranks(), groups[0]["params"][0].device)
        history.reveal(history.store(batch), window)
        if self.history is None:
            self.history = history
            self.generator.set_state(history.ranks.first(self.generator.get_state()))

    def drop_departed(self) -> None:
        """Before saving: the rows that have left a window may still be stored."""
        if self.history is not None and self.history.first + self.finished_rows.start > 0:
            self.history.drop(self.finished_rows.start)

    def store_ahead(self, batch: Batch, groups: Groups) -> None:
        """Keep rows for stages to come, and check the loss on them now."""
        objective = self.objective(groups)
        history = objective.history
        history.store(batch)
        all_stored = history.holding(range(len(history) + history.unrevealed))
        with all_stored, FullPrecision(objective.space.device), self.survey.watching():
            vet(objective, objective.space.read())

    def rewind(self, waiting: int, window: int | None) -> None:
        """Drop all rows after those of the finished stages, but for the first that are ``waiting``."""
        if (history := self.history) is not None:
            end = history.row_of(self.progress.rows) + waiting
            history.rewind(self.progress.first, history.arrival_of(end) if waiting else self.progress.rows)
            if waiting:
                history.reveal(0, window)
        if not self.samples:
            self.history = None  # The next batch may have another form.

    def objective(self, groups: Groups) -> Objective:
        """The objective for the parameters as they now are, which may have been frozen, cast or added to."""
        if not self.history:
            raise RuntimeError(
                f"The optimizer {'holds' if self.samples else 'has seen'} no rows. "
                "Call optimizer.observe(batch) first; under Lightning, add the RevealBatch callback to the Trainer."
            )
        known, fingerprint = self._objective, Space.fingerprint_of(groups)
        if known and known.history is self.history and known.space.fingerprint == fingerprint:
            return known
        space = Space(groups)
        params = [self.originals.get(p, p) for p in space.params]
        self._objective = Objective(
            self.loss_fn, params, space, self.history, self.projects, self.for_networks
        )
        self.engine = None
        return self._objective

    def advance(self, groups: Groups, batch_size: int, work: Work, settings: dict[str, Any] | None) -> None:
        """Run ``work`` as a stage, and keep all of its results or none.

        Given the method's ``settings``, the next stage may reuse what this one set up.
        """
        objective = self.objective(groups)
        history = objective.history
        if history.first:
            history.tidy(history.row_of(self.progress.first))
        given = settings and _all_that_is_set(settings, groups)
        self._on_some_engine(
            objective, lambda: self._attempt(objective, batch_size, work, True, given or None)
        )

    def between_stages(self, groups: Groups, batch_size: int, work: Work) -> None:
        """As ``advance``, on the rows of the last stage. Those that wait go on waiting."""
        objective = self.objective(groups)
        with objective.history.holding(self.finished_rows):
            self._on_some_engine(objective, lambda: self._attempt(objective, batch_size, work, False, None))

    def _on_some_engine(self, objective: Objective, attempt: Callable[[], None]) -> None:
        try:
            return attempt()
        except Unsupported as error:
            assert self.engine is not None
            failed, self.engine = self.engine, fall_back(objective, self.wanted_engine, self.engine, error)
        try:
            return attempt()
        except BaseException:
            self.engine = failed  # The fault may be a row's, and pass with it.
            raise

    def _attempt(
        self, objective: Objective, batch_size: int, work: Work, is_stage: bool, settings: list[Any] | None
    ) -> None:
        before, draws = self.progress, self.generator.get_state()
        space, history = objective.space, objective.history
        held, objective.undoings = (history.first, history.stop), []
        with FullPrecision(space.device), self.survey.watching():
            start = space.read()
            try:
                engine = self._ready_engine(objective, start, batch_size)
                z: Tensor | None
                if (stage := self._reopened(start, settings)) and stage.horizon.sequel:
                    z = stage.horizon.sequel()
                else:
                    stage = Stage(before, objective, engine, self.generator, self.onward)
                    with self.survey.following(objective, stage) if is_stage else nullcontext():
                        z = work(stage, history.ranks.first(start))
                _require_finite(stage, z, before)
                if z is not None:
                    space.write(z)
                self.progress = (
                    stage.progress()
                    if is_stage
                    else replace(stage.progress(), stage=before.stage, rows=before.rows)
                )
                if settings and stage.horizon.sequel and z is not None:
                    self._open = _Open(stage, self.progress, z, settings)
                else:
                    stage.horizon.close()
            except BaseException:
                for undo in reversed(objective.undoings):
                    undo()
                if not start.is_meta and not torch.equal(space.read(), start):
                    space.write(start)
                self.progress, (history.first, history.stop) = before, held
                self.generator.set_state(draws)
                raise

    def _reopened(self, z: Tensor, settings: list[Any] | None) -> Stage | None:
        last, self._open = self._open, None
        if last is None:
            return None
        stage, is_alone = last.stage, not (self.onward or self.survey.parts)
        is_same_run = (
            last.progress is self.progress and stage.engine is self.engine and settings == last.settings
        )
        if is_alone and is_same_run and torch.equal(z, last.output) and stage.horizon.reopen():
            return stage
        stage.horizon.close()
        return None

    def _ready_engine(self, objective: Objective, z: Tensor, batch_size: int) -> EagerEngine:
        if self.engine is None or self.onward is None or objective.history.vetted < len(objective.history):
            vet(objective, z)
        if self.engine is None:
            rows = 1 if objective.takes_sparse else batch_size  # Sparse rows add little to a step's work.
            self.engine = choose_engine(objective, self.wanted_engine, rows)
            tensors = {k: v.to(z.device) for k, v in self.progress.memory.items() if isinstance(v, Tensor)}
            self.progress.memory = self.progress.memory | tensors
        self.engine.begin_stage()
        return self.engine


def _all_that_is_set(settings: dict[str, Any], groups: Groups) -> list[Any] | None:
    """What a plan depends on besides rows and parameters, or None if it can change unseen."""
    found: list[Any] = [dict(settings)]
    for group in groups:
        if type(group["lr"]) is not float:
            return None
        found += group["lr"], group["auto_lr"], group.get("initial_lr"), group.get("least_smoothness")
    return found


def _require_finite(stage: Stage, z: Tensor | None, before: Progress) -> None:
    old = before.memory
    changed = [
        v for k, v in stage.memory.items() if v is not old.get(k) and v is not z and isinstance(v, Tensor)
    ]
    if (z is None or is_finite(z)) and all(map(is_finite, changed)):
        return
    rate = f" (its step size was {max(stage.step_sizes):.3g})" if stage.step_sizes else ""
    raise DivergenceError(
        f"Stage {stage.number} went non-finite{rate}, and was undone; its rows are kept. Lower lr, scale the "
        "features, or check that the loss is finite on every single row, and call step() again."
    )
