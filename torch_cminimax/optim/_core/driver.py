"""The loop: it cuts stages, commits or undoes them, and decides how many run in one native call."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from operator import is_not
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax._engine.checks.vetting import vet
from torch_cminimax._engine.choice import choose_engine, fall_back
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import FullPrecision, LossFn, Objective
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._errors import DivergenceError, EngineWarning
from torch_cminimax._history.retention import Retention, retention_of
from torch_cminimax._tensors import is_finite
from torch_cminimax.optim._core.feed import Feed
from torch_cminimax.optim._core.memory import State
from torch_cminimax.optim._core.run import Groups, Run
from torch_cminimax.optim._core.stage import Progress, Stage

_MOST_WORK = 2e9
"""The operations after which no further stage joins a call. A failure or Ctrl-C undoes all that have."""

_Work = Callable[[EagerEngine, Tensor], None]


class Method(NamedTuple):
    """What the driver knows of an optimizer."""

    state_type: type[State]
    prepare: Callable[[Stage, Any], None]
    update: Callable[[Stage, Any], None]
    settle: Callable[[Stage, Any], None]
    keeps_state: bool
    """False if every stage is to start from the memory alone."""
    settings: dict[str, Any]
    groups: Groups

    @property
    def retention(self) -> Retention:
        return retention_of(self.settings["window"])


class _Settings:
    """Tells whether anything has been set since a state was prepared."""

    def __init__(self, method: Method) -> None:
        # A rate in a tensor can change unseen.
        is_plain = all(isinstance(group["lr"], float | int) for group in method.groups)
        self._copies = is_plain and (dict(method.settings), [dict(group) for group in method.groups])

    def are_those_of(self, method: Method) -> bool:
        try:
            return self._copies == (method.settings, method.groups)
        except (RuntimeError, ValueError):  # A group holds another array than it did.
            return False


class _Finished(NamedTuple):
    """The last stage, which becomes the next one unless the run has been changed in another way."""

    stage: Stage
    progress: Progress
    settings: _Settings


class Driver:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._last: _Finished | None = None

    def start_afresh(self) -> None:
        """Let go of the last stage, as the rows that it knows have been dropped or numbered anew."""
        self._last = None

    def stream(self, method: Method, feed: Feed, step: Callable[[], Any], is_step_watched: bool) -> None:
        """Learn the feed's rows. A stage that runs by itself is left to the optimizer's ``step``."""
        run = self._run
        waiting = run.waiting
        singly_until = feed.rows if is_step_watched else 0
        try:
            while feed.done < feed.rows:
                if feed.done >= singly_until and feed.stages_to_store > 1 and self._is_queueing(method):
                    singly_until = self._stream_stored(method, feed)
                else:
                    feed.predict_next()
                    run.observe(feed.next_rows(), method.groups, method.retention)
                    step()
                    feed.note_counts(run.progress.stage, run.progress.counts)
        except BaseException as error:
            self._drop_unfinished(feed, waiting if run.progress.rows <= feed.start else 0)
            if isinstance(error, Exception):
                error.add_note(
                    f"stream() has learned the first {feed.done:,} rows of its batch, and kept none of the others. "
                    f"Go on from that row; optimizer.samples is {run.samples:,}."
                )
            raise

    def step(self, method: Method, feed: Feed | None = None) -> None:
        """Run a stage on the rows that wait, and with it as many as suit of those that ``feed`` has stored."""
        run = self._run
        objective = run.objective(method.groups)
        history = objective.history
        if history.retention is not (retention := method.retention):
            history.retention = retention
            history.reveal(0)
        if history.first:
            history.tidy(history.row_of(run.progress.first))

        def take_stages(engine: EagerEngine, z: Tensor) -> None:
            stage, settings = self._next_stage(method, objective, engine, history.ranks.first(z))
            run.survey.before(stage, z)
            if settings is None:
                settings = _Settings(method)
                method.prepare(stage, stage.state)
            stage.queue.was_awaited = False
            method.update(stage, stage.state)
            if feed is not None:
                self._go_on(method, stage, settings, feed)
            method.settle(stage, stage.state)
            if history.first:
                require_no_variable_per_row(run.loss_fn, "window")
            progress = stage.progress()
            output = stage.state.z
            _require_finite(progress, run.progress, output)
            objective.space.write(output)
            run.progress = progress
            if method.keeps_state:
                self._last = _Finished(stage, progress, settings)

        self._whole_or_not_at_all(method, objective, take_stages)

    def between_stages(self, method: Method, work: Callable[[Stage, Tensor], None]) -> None:
        """Let ``work`` change the memory, on the rows of the last stage. Those that wait go on waiting."""
        run = self._run
        objective = run.objective(method.groups)

        def revise(engine: EagerEngine, z: Tensor) -> None:
            stage = Stage(run.progress, objective, engine, run.generator, method.state_type)
            stage.state.z = objective.history.ranks.first(z)
            work(stage, stage.state.z)
            progress = stage.progress()
            _require_finite(progress, run.progress, z)
            run.progress = replace(progress, stage=run.progress.stage, rows=run.progress.rows)

        self.start_afresh()
        with objective.history.holding(run.finished_rows):
            self._whole_or_not_at_all(method, objective, revise)

    def _is_queueing(self, method: Method) -> bool:
        run = self._run
        if self._last is None or run.waiting or not run.history:
            return False
        run.objective(method.groups)  # The parameters may have changed, and the engine with them.
        stage = self._last.stage
        return stage.engine is run.engine and stage.queue.is_in_use

    def _stream_stored(self, method: Method, feed: Feed) -> int:
        """Store the rows of many stages, and run those. After a failure, returns the feed's row that they end at."""
        run = self._run
        objective = run.objective(method.groups)
        history = objective.history
        stages = feed.stages_to_store
        end = feed.done + stages * feed.size
        try:
            history.store(feed.next_rows(stages))
            all_stored = history.holding(range(len(history) + history.unrevealed))
            objective.uses += stages - 1
            with all_stored, FullPrecision(objective.space.device), run.survey.watching():
                vet(objective, objective.space.read())
            history.retention = method.retention
            while feed.done < end:
                feed.predict_next()
                history.reveal(feed.size)
                self.step(method, feed)
        except Exception:
            # Stage by stage, the failure comes again at the row that causes it.
            self._drop_unfinished(feed, 0)
            return end
        return 0

    def _drop_unfinished(self, feed: Feed, waiting: int) -> None:
        self.start_afresh()
        self._run.rewind(waiting)
        feed.drop_unfinished()

    def _next_stage(
        self, method: Method, objective: Objective, engine: EagerEngine, z: Tensor
    ) -> tuple[Stage, _Settings | None]:
        """Also gives the settings for which its state has been prepared, if it still is."""
        run = self._run
        last, self._last = self._last, None
        if last is None or last.progress is not run.progress or last.stage.engine is not engine:
            stage = Stage(run.progress, objective, engine, run.generator, method.state_type)
        else:
            stage = last.stage
            stage.advance()
            if not z.is_meta and torch.equal(z, stage.state.z) and last.settings.are_those_of(method):
                return stage, last.settings
        stage.state.z = z
        return stage, None

    def _go_on(self, method: Method, stage: Stage, settings: _Settings, feed: Feed) -> None:
        """Add later stages, until one needs a result, or the survey or the work calls for a stop."""
        queue, history, state, counts = stage.queue, stage.history, stage.state, stage.counts
        feed.note_counts(stage.number, counts)
        if queue.was_awaited or not queue.is_in_use or not history.unrevealed or len(stage.rows) <= feed.size:
            return
        first = stage.number + 1
        table, first_slot = feed.slots_for(history.unrevealed // feed.size)
        if feed.predict is not None and not self._can_predict(stage, feed, table):
            return
        rows, calls = self._run.survey.quiet_for(stage)
        calls = min(calls, counts["ifo"] + _MOST_WORK / queue.work_per_call)
        may_set = not is_ours(method.update)
        noted = stage.departed + len(stage.rows)
        for slot in range(first_slot, first_slot + rows // feed.size):
            if queue.was_awaited or counts["ifo"] >= calls:
                break
            if may_set and not settings.are_those_of(method):
                break
            history.reveal(feed.size)
            stage.advance()
            if table is not None:
                queue.predict(state, slot, stage.new.start)
            method.update(stage, state)
            if counts["refreshes"] != feed.refreshed:
                feed.note_counts(stage.number, counts)
        feed.note_slots(first, stage.number + 1 - first)
        self._run.survey.note(stage, range(noted - stage.departed, len(stage.rows)))

    def _can_predict(self, stage: Stage, feed: Feed, table: Tensor | None) -> bool:
        # A deep copy's traces read the original's tensors, and predict reads its own.
        if not feed.may_predict_natively or self._run.originals:
            return False
        try:
            if table is None:
                raise Unsupported("it does not return one tensor")
            stage.queue.prepare_to_predict(feed.predict_on_history, stage.state, table, feed.size)
        except Unsupported as error:
            feed.may_predict_natively = False
            message = (
                f"The native engine cannot run predict: {error}. So stream() runs its stages one at a time."
            )
            warnings.warn(message, EngineWarning, stacklevel=2)
        return feed.may_predict_natively

    def _whole_or_not_at_all(self, method: Method, objective: Objective, work: _Work) -> None:
        """If the engine cannot run the loss, another does."""
        run = self._run
        try:
            return self._attempt(method, objective, work)
        except Unsupported as error:
            failed = run.engine
            assert failed is not None
            run.engine = fall_back(objective, run.wanted_engine, failed, error)
        try:
            return self._attempt(method, objective, work)
        except BaseException:
            run.engine = failed  # The fault may be a row's, and pass with it.
            raise

    def _attempt(self, method: Method, objective: Objective, work: _Work) -> None:
        run, space, history = self._run, objective.space, objective.history
        progress = run.progress
        draws = run.generator.get_state()
        held = history.first, history.stop
        objective.undoings = []
        with FullPrecision(space.device), run.survey.watching():
            z = space.read()
            try:
                work(self._ready_engine(objective, z, method.settings["batch_size"]), z)
            except BaseException:
                self.start_afresh()
                for undo in reversed(objective.undoings):
                    undo()
                if not z.is_meta and not torch.equal(space.read(), z):
                    space.write(z)
                run.progress = progress
                history.first, history.stop = held
                run.generator.set_state(draws)
                raise

    def _ready_engine(self, objective: Objective, z: Tensor, batch_size: Any) -> EagerEngine:
        run = self._run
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


def is_ours(function: Callable[..., Any]) -> bool:
    return (getattr(function, "__module__", None) or "").startswith("torch_cminimax.")


def require_no_variable_per_row(loss_fn: LossFn, what: str) -> None:
    if "index" in getattr(problem := getattr(loss_fn, "__self__", None), "fields", ()):
        raise ValueError(
            f"{type(problem).__name__} has variables for each row, which would stay when the row has gone. "
            f"So it cannot be used with {what}; start a new run on the rows to keep."
        )


def _require_finite(after: Progress, before: Progress, z: Tensor) -> None:
    values = after.memory.values()
    changed = compress(values, map(is_not, values, map(before.memory.get, after.memory)))
    if is_finite(z) and all(is_finite(v) for v in changed if v is not z and isinstance(v, Tensor)):
        return
    rate = f" (its step size was {max(after.step_sizes):.3g})" if after.step_sizes else ""
    raise DivergenceError(
        f"Stage {after.stage} went non-finite{rate}, and was undone; its rows are kept. Lower lr, scale the "
        "features, or check that the loss is finite on every single row, and call step() again."
    )
