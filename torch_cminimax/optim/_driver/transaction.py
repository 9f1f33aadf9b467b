"""Work on a run that happens whole or not at all."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from operator import is_not
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.checks.vetting import vet
from torch_cminimax._engine.choice import choose_engine, fall_back
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import FullPrecision, Objective
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._errors import DivergenceError
from torch_cminimax._tensors import is_finite
from torch_cminimax.optim._core.run import Run
from torch_cminimax.optim._core.stage import Progress, Stage
from torch_cminimax.optim._driver.method import MethodHooks

_Work = Callable[[EagerEngine, Tensor], None]


def between_stages(run: Run, method: MethodHooks, work: Callable[[Stage, Tensor], None]) -> None:
    """Let ``work`` change the memory, on the rows of the last stage. Those that wait go on waiting."""
    objective = run.objective(method.groups)

    def revise(engine: EagerEngine, z: Tensor) -> None:
        stage = Stage(run.progress, objective, engine, run.generator, method.state_type)
        stage.state.z = objective.history.ranks.first(z)
        work(stage, stage.state.z)
        progress = stage.progress()
        require_finite(progress, run.progress, z)
        run.progress = replace(progress, stage=run.progress.stage, rows=run.progress.rows)

    with objective.history.holding(run.finished_rows):
        whole_or_not_at_all(run, method, objective, revise)


def whole_or_not_at_all(run: Run, method: MethodHooks, objective: Objective, work: _Work) -> None:
    """Call ``work`` with the engine and z, and undo all of it if it fails. If the engine is why, another takes over."""
    try:
        return _attempt(run, method, objective, work)
    except Unsupported as error:
        failed = run.engine
        assert failed is not None
        run.engine = fall_back(objective, run.wanted_engine, failed, error)
    try:
        return _attempt(run, method, objective, work)
    except BaseException:
        run.engine = failed  # The fault may be a row's, and pass with it.
        raise


def _attempt(run: Run, method: MethodHooks, objective: Objective, work: _Work) -> None:
    space = objective.space
    history = objective.history
    progress = run.progress
    draws = run.generator.get_state()
    held = history.first, history.stop
    objective.undoings = [history.places.restorer()] if history.places else []
    precision = FullPrecision(space.device)
    objective.autocast = precision.callers_autocast if objective.for_networks else None
    with precision, run.survey.watching():
        z = space.read()
        try:
            work(_ready_engine(run, objective, z, method.settings["batch_size"]), z)
        except BaseException:
            for undo in reversed(objective.undoings):
                undo()
            if not z.is_meta and not torch.equal(space.read(), z):
                space.write(z)
            run.progress = progress
            history.first, history.stop = held
            run.generator.set_state(draws)
            raise
        finally:
            objective.autocast = None


def _ready_engine(run: Run, objective: Objective, z: Tensor, batch_size: Any) -> EagerEngine:
    objective.promise = run.promise
    if objective.for_networks:
        objective.batch_size = batch_size
    if run.engine is None or not objective.history.unrevealed:  # Rows are checked as they are stored.
        vet(objective, z)
    if run.engine is None:
        # Sparse rows add little to a step's work.
        rows = batch_size if isinstance(batch_size, int) and not objective.takes_sparse else 1
        run.engine = choose_engine(objective, run.wanted_engine, rows)
        tensors = {k: v.to(z.device) for k, v in run.progress.memory.items() if isinstance(v, Tensor)}
        run.progress.memory = run.progress.memory | tensors
    run.engine.begin_stage()
    return run.engine


def require_finite(after: Progress, before: Progress, z: Tensor) -> None:
    values = after.memory.values()
    changed = compress(values, map(is_not, values, map(before.memory.get, after.memory)))
    if is_finite(z) and all(is_finite(v) for v in changed if v is not z and isinstance(v, Tensor)):
        return
    rate = f" (its step size was {max(after.step_sizes):.3g})" if after.step_sizes else ""
    raise DivergenceError(
        f"Stage {after.stage} went non-finite{rate}, and was undone; its rows are kept. Check that the "
        "loss is finite on every single row, or lower lr if the method has one, and call step() again."
    )
