"""Everything about an optimizer that changes as it runs, and the all-or-nothing stage that changes it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.choice import choose_engine, fall_back
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import FullPrecision, LossFn, Objective
from torch_cminimax._engine.space import Space
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._engine.vetting import vet
from torch_cminimax._errors import DivergenceError
from torch_cminimax._history import Batch, History, Ranks, Storage
from torch_cminimax._tensors import is_finite
from torch_cminimax.optim._stage import Progress, Stage

Groups = list[dict[str, Any]]
Work = Callable[[Stage, Tensor], Tensor | None]


@dataclass
class Run:
    """One object, because Lightning's wrapper forwards reads of an optimizer's attributes but not writes."""

    loss_fn: LossFn
    wanted_engine: str
    storage: Storage
    sharded: bool
    projects: bool
    generator: torch.Generator
    history: History | None = None
    progress: Progress = field(default_factory=Progress)
    originals: dict[Tensor, Tensor] = field(default_factory=dict)
    """In a deep copy whose loss is a closure, the tensor that the loss reads for each parameter."""
    engine: EagerEngine | None = None
    _objective: Objective | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"engine": None, "_objective": None}

    def ranks(self) -> Ranks:
        return Ranks.current() if self.sharded else Ranks()

    def observe(self, batch: Batch, device: torch.device) -> None:
        if self.history is not None:
            self.history.append(batch)
            return
        self.history = History.starting_with(batch, self.storage, self.ranks(), device)
        self.generator.set_state(self.history.ranks.first(self.generator.get_state()))

    def discard_waiting(self) -> None:
        if self.history is not None:
            self.history.truncate(self.progress.rows)
        if not self.progress.rows:
            self.history = None  # The next batch may have another form.

    def objective(self, groups: Groups) -> Objective:
        """The objective for the parameters as they now are, which may have been frozen, cast or added to."""
        if self.history is None:
            raise RuntimeError(
                "The optimizer has seen no rows. Call optimizer.observe(batch) first; "
                "under Lightning, add the RevealBatch callback to the Trainer."
            )
        known = self._objective
        if (
            known
            and known.history is self.history
            and known.space.fingerprint == Space.fingerprint_of(groups)
        ):
            return known
        space = Space(groups)
        params = [self.originals.get(p, p) for p in space.params]
        self._objective = Objective(self.loss_fn, params, space, self.history, self.projects)
        self.engine = None
        return self._objective

    def advance(self, groups: Groups, batch_size: int | None, work: Work, is_stage: bool) -> None:
        """Do ``work`` and keep all of its results, or none. Unless ``is_stage``, waiting rows stay waiting."""
        objective = self.objective(groups)
        try:
            return self._attempt(objective, batch_size, work, is_stage)
        except Unsupported as error:
            assert self.engine is not None
            failed, self.engine = self.engine, fall_back(objective, self.wanted_engine, self.engine, error)
        try:
            return self._attempt(objective, batch_size, work, is_stage)
        except BaseException:
            self.engine = failed  # The fault may be a row's, and pass with it.
            raise

    def _attempt(self, objective: Objective, batch_size: int | None, work: Work, is_stage: bool) -> None:
        before, draws, stage = self.progress, self.generator.get_state(), None
        space = objective.space
        with FullPrecision(space.device):
            start = space.read()
            try:
                stage = self._begin(objective, start, batch_size, is_stage)
                z = work(stage, objective.history.ranks.first(start))
                _require_finite(stage, z, before)
                after = Progress(
                    stage.number, len(stage.rows), stage.counts, stage.memory, space.layout, stage.step_sizes
                )
                if z is not None:
                    space.write(z)
                self.progress = after if is_stage else replace(after, stage=before.stage)
            except BaseException:
                if stage is not None:
                    stage._undo()
                if not start.is_meta and not torch.equal(space.read(), start):
                    space.write(start)
                self.progress = before
                self.generator.set_state(draws)
                raise

    def _begin(self, objective: Objective, z: Tensor, batch_size: int | None, is_stage: bool) -> Stage:
        vet(objective, z)
        if self.engine is None:
            self.engine = choose_engine(objective, self.wanted_engine, batch_size or 1)
            memory = self.progress.memory
            self.progress.memory = {
                k: v.to(z.device) if isinstance(v, Tensor) else v for k, v in memory.items()
            }
        self.engine.begin_stage()
        rows = len(objective.history) if is_stage else self.progress.rows
        return Stage(self.progress, rows, objective, self.engine, self.generator)


def _require_finite(stage: Stage, z: Tensor | None, before: Progress) -> None:
    changed = [v for k, v in stage.memory.items() if isinstance(v, Tensor) and v is not before.memory.get(k)]
    if all(is_finite(tensor) for tensor in (z, *changed) if tensor is not None):
        return
    rate = f" (its step size was {max(stage.step_sizes):.3g})" if stage.step_sizes else ""
    raise DivergenceError(
        f"Stage {stage.number} went non-finite{rate}, and was undone; its rows are kept. Lower lr, scale the "
        "features, or check that the loss is finite on every single row, and call step() again."
    )
