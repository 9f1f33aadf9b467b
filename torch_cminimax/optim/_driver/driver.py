"""The loop: it cuts stages, commits or undoes them, and decides how many run in one native call."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax._engine.checks.vetting import vet
from torch_cminimax._engine.eager import EagerEngine
from torch_cminimax._engine.objective import FullPrecision, Objective
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._errors import EngineWarning
from torch_cminimax._history import History
from torch_cminimax.optim._core.run import Run
from torch_cminimax.optim._core.stage import Progress, Stage
from torch_cminimax.optim._curvature.smoothness import CURVATURE_FIELDS, forget_rows
from torch_cminimax.optim._driver.feed import Feed
from torch_cminimax.optim._driver.forgetting import (
    drop,
    forget,
    require_no_variable_per_row,
)
from torch_cminimax.optim._driver.method import MethodHooks, PreparedFor, is_ours
from torch_cminimax.optim._driver.transaction import require_finite, whole_or_not_at_all

_MOST_WORK = 2e9
"""The operations after which no further stage joins a call. A failure or Ctrl-C undoes all that have."""
_FEWEST_BETWEEN_RESULTS = 32
"""A method that needs a result sooner than after so many stages may be slow in Python, and is committed each time."""


_FEW_LEFT = 256


class _Finished(NamedTuple):
    """The last stage, which becomes the next one unless the run has been changed in another way."""

    stage: Stage
    progress: Progress
    settings: PreparedFor


class Driver:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._last: _Finished | None = None

    def stream(self, method: MethodHooks, feed: Feed, step: Callable[[], Any], is_step_watched: bool) -> None:
        """Learn the feed's rows. A stage that runs by itself is left to the optimizer's ``step``."""
        run = self._run
        waiting = run.waiting
        singly_until = feed.rows if is_step_watched else 0
        try:
            while feed.done < feed.rows:
                if feed.done >= singly_until and feed.stages_to_store > 1 and self._is_queueing(method, feed):
                    singly_until = self._stream_stored(method, feed)
                    for follow in run.followers:
                        follow(feed.refreshes)
                else:
                    feed.predict_next()
                    run.observe(feed.next_rows(), method.groups, method.retention())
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

    def step(self, method: MethodHooks, feed: Feed | None = None) -> None:
        """Run a stage on the rows that wait, and with it as many as suit of those that ``feed`` has stored."""
        run = self._run
        objective = run.objective(method.groups)
        history = objective.history
        history.follow(method.retention())
        if history.first:
            self._drop_if_many_left(method, history)  # That may have failed after the last stage.
            history.tidy(history.row_of(run.progress.first))
        whole_or_not_at_all(run, method, objective, partial(self._take_stages, method, objective, feed))
        self._drop_if_many_left(method, history)

    def _drop_if_many_left(self, method: MethodHooks, history: History) -> None:
        if history.places and len(history.places.left) > _most_left(method, history):
            self._last = None
            drop(self._run, method)

    def forget(self, method: MethodHooks, rows: Any, saved_too: bool) -> None:
        self._last = None
        forget(self._run, method, rows, saved_too)

    def _take_stages(
        self, method: MethodHooks, objective: Objective, feed: Feed | None, engine: EagerEngine, z: Tensor
    ) -> None:
        run = self._run
        stage, settings = self._next_stage(method, objective, engine, objective.history.ranks.first(z))
        if run.survey.before(stage, z) and not objective.for_networks:
            stage = self._started_afresh(method, stage)
            settings = None
        if settings is None:
            settings = PreparedFor(method)
            method.prepare(stage, stage.state)
        stage.queue.was_awaited = False
        if isinstance(method.update(stage, stage.state), Tensor):
            raise TypeError(
                "update_state returned a tensor. Leave the stage's output in state.z, and return nothing."
            )
        if feed is not None:
            self._go_on(method, stage, settings, feed)
        method.settle(stage, stage.state)
        progress = stage.progress()
        objective.history.give_out_places(run.generator.initial_seed())
        if objective.history.first:
            require_no_variable_per_row(run.loss_fn, "window or memory")
        output = stage.state.z
        require_finite(progress, run.progress, output)
        objective.space.write(output)
        run.progress = progress
        if method.keeps_state:
            self._last = _Finished(stage, progress, settings)

    def _is_queueing(self, method: MethodHooks, feed: Feed) -> bool:
        run = self._run
        if self._last is None or run.waiting or not run.history:
            return False
        if run.history.places and feed.size > _most_left(method, run.history):
            return False
        run.objective(method.groups)  # The parameters may have changed, and the engine with them.
        stage = self._last.stage
        return stage.engine is run.engine and stage.queue.is_in_use

    def _stream_stored(self, method: MethodHooks, feed: Feed) -> int:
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
            while feed.done < end:
                history.follow(method.retention())
                feed.predict_next()
                history.reveal(feed.size)
                self.step(method, feed)
        except Warning:
            raise
        except Exception:
            # Stage by stage, the failure comes again at the row that causes it.
            self._drop_unfinished(feed, 0)
            return end
        return 0

    def _drop_unfinished(self, feed: Feed, waiting: int) -> None:
        self._last = None
        self._run.rewind(waiting)
        feed.drop_after(self._run.progress.stage)

    def _next_stage(
        self, method: MethodHooks, objective: Objective, engine: EagerEngine, z: Tensor
    ) -> tuple[Stage, PreparedFor | None]:
        """Also gives the settings for which its state has been prepared, if it still is."""
        run = self._run
        last = self._last
        self._last = None
        if last is None or last.progress is not run.progress or last.stage.engine is not engine:
            stage = Stage(run.progress, objective, engine, run.generator, method.state_type)
        else:
            stage = last.stage
            stage.advance()
            if not z.is_meta and torch.equal(z, stage.state.z) and last.settings.are_those_of(method):
                return stage, last.settings
        # A failure goes back to z, even if the method has changed its own in place.
        stage.state.z = z.clone()
        return stage, None

    def _started_afresh(self, method: MethodHooks, outdated: Stage) -> Stage:
        """The same stage for a loss that weighs the rows otherwise. Only the usual rows' smoothness still holds."""
        run = self._run
        memory = {name: value for name, value in run.progress.memory.items() if name in CURVATURE_FIELDS}
        progress = replace(run.progress, memory=memory)
        stage = Stage(progress, outdated.objective, outdated.engine, run.generator, method.state_type)
        stage.state.z = outdated.state.z
        forget_rows(stage)
        return stage

    def _go_on(self, method: MethodHooks, stage: Stage, settings: PreparedFor, feed: Feed) -> None:
        """Add later stages, until the method needs results often, or the survey or the work calls for a stop."""
        queue = stage.queue
        history = stage.history
        state = stage.state
        counts = stage.counts
        feed.drop_after(stage.number)  # Another engine may have tried.
        feed.note_counts(stage.number, counts)
        if queue.was_awaited or not history.unrevealed or len(stage.rows) <= feed.size:
            return
        if not queue.is_in_use:  # Another engine has taken over.
            return
        if len(stage.old) > history.capacity:  # The steps that wait would draw places that are about to go.
            return
        first = stage.number + 1
        table, first_slot = feed.slots_for(history.unrevealed // feed.size)
        if feed.predict is not None and not self._can_predict(stage, feed, table):
            return
        rows, calls = self._run.survey.quiet_for(stage)
        calls = min(calls, counts["ifo"] + _MOST_WORK / queue.work_per_call)
        awaited_in = stage.number
        may_set = not is_ours(method.update)
        noted = stage.departed + len(stage.rows)
        seed = self._run.generator.initial_seed()
        for slot in range(first_slot, first_slot + rows // feed.size):
            if queue.was_awaited:
                if stage.number < awaited_in + _FEWEST_BETWEEN_RESULTS:
                    break
                awaited_in = stage.number
                queue.was_awaited = False
            if counts["ifo"] >= calls or (may_set and not settings.are_those_of(method)):
                break
            if history.places:
                history.give_out_places(seed)
            history.reveal(feed.size)
            stage.advance()
            if table is not None:
                queue.predict(state, slot, stage.new.start)
            method.update(stage, state)
            if counts["refreshes"] != feed.refreshed:
                feed.note_counts(stage.number, counts)
        feed.note_slots(first, stage.number + 1 - first)
        with history.by_arrival():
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
            warnings.warn(
                f"The native engine cannot run predict: {error}. So stream() runs its stages one at a time.",
                EngineWarning,
                stacklevel=2,
            )
        return feed.may_predict_natively


def _most_left(method: MethodHooks, history: History) -> float:
    """So many rows that lost their places stay stored, for the next stage to take out of its sums. More go at once."""
    return 0 if method.needs_order() else max(history.capacity, _FEW_LEFT)
