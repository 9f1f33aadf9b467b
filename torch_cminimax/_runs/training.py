"""The stages that a run's checkpoint lacks, with their measures and further checkpoints."""

import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from copy import deepcopy
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_cminimax._engine.norms import evaluating
from torch_cminimax._errors import DivergenceError
from torch_cminimax._history import Batch
from torch_cminimax._learner.convergence import can_fall_by
from torch_cminimax._learner.corrections import are_held, go_on_without, make_way
from torch_cminimax._learner.costs import Costs
from torch_cminimax._learner.curves import Curves, next_point
from torch_cminimax._learner.extra_stages import settle
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.measures import closing_measures, on_held_out_rows, on_rows_held
from torch_cminimax._learner.methods import is_smooth_and_convex, parameter_count
from torch_cminimax._learner.monitor import Monitor, hparams_summary
from torch_cminimax._learner.progressive import Progressive
from torch_cminimax._learner.reasons import usual_row
from torch_cminimax._learner.sizes import grows
from torch_cminimax._runs.events import Events
from torch_cminimax._runs.files import write_tensors
from torch_cminimax._runs.folder import STATUS_KEY, Status
from torch_cminimax._runs.model import USUAL_ROW_KEY
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.optim import ContinualNewton
from torch_cminimax.optim._base import feed_of, history_of, run_feed, uncounted_stages
from torch_cminimax.problems._grown import grown_part

_WORK_PER_SAVE = 20
"""A checkpoint grows with the history. Training this many times as long as it took keeps its share flat."""
_SECONDS_PER_FLUSH = 2.0
_HELD_OUT_ROWS = 8192
_EARLY_STAGES = 200
_EARLY_GAP = 10
_CHEAP_JACOBIAN = 5_000_000  # Rows times parameters.
_NOT_CONVERGED = "The run has not converged: its loss can still fall by over 1%."
_MORE_WORK = "--optimizer newton (for up to 1,000 parameters), or a larger --optimizer-options.budget"


class Listener(Protocol):
    def add(self, first_row: int, scores: Tensor, decisive: Tensor) -> None:
        """Take the predictions for some rows, made just before they were learned, and the same ``at_cutoff``."""

    def flush(self) -> None:
        """Keep them for good, since the next checkpoint will have learned those rows."""


class Training(Monitor):
    """It saves between steps: now and then, on a failure, after the last full stage, and at the end."""

    def __init__(
        self,
        run: RunRecord[Any],
        learner: Learner,
        checkpoint: dict[str, Any] | None,
        listener: Listener | None,
    ) -> None:
        super().__init__()
        self._run = run
        self.learner = learner
        self._listener = listener
        self._costs = Costs()
        self._progressive = Progressive.of(learner.problem)
        self._started = time.monotonic()
        self._save_due = self._flush_due = 0.0
        self._saved_engine = checkpoint[STATUS_KEY]["engine"] if checkpoint else learner.optimizer.engine
        # The revision that it began with, and the one that it has caught up with.
        self._first_revision = self._revision = checkpoint[STATUS_KEY].get("revision", 0) if checkpoint else 0
        if checkpoint is not None:
            self._load(checkpoint)
        if self._progressive and listener:
            self._progressive.listener = listener.add
        self._first_stage = self._accounted_stage = self.stage

    @property
    def stage(self) -> int:
        return self.learner.optimizer.stage

    @property
    def stages_done(self) -> int:
        """By this training, those of a step that then failed included."""
        return self.stage - self._first_stage

    def run(self, stages_per_step: int, on_step: Callable[[], None]) -> None:
        """SIGTERM waits for the end of a step, and then becomes ``SystemExit``."""
        run = self._run
        with closing(Events(run.folder.path)) as self._events, _noting_sigterm() as is_terminated:
            self._curves = Curves([self._events.log], interval=min(Curves.interval, run.stream.stages))
            self.learner.grow(run.sizes)
            own = {"problem": run.settings.problem}
            self._events.write(summary=hparams_summary(self.learner.optimizer, own))
            try:
                self._note_step()  # A failure may have come between the last stage and its measures.
                if self._revision < run.stream.revision:
                    make_way(self.learner, run.stream.void.numpy())
                while self.stage < run.stream.stages and not is_terminated():
                    self._save_if_due()
                    self._take_step(stages_per_step)
                    self._note_step()
                    on_step()
            except BaseException:
                # A checkpoint of the last stage stands for a finished run, with that stage measured.
                if self.stages_done and self._accounted_stage == self.stage < run.stream.stages:
                    with suppress(OSError):
                        self._save(run.folder.checkpoint)
                raise
            if self.stage == run.stream.stages:
                self._drop_void_rows()
            self._costs.finish(self._curves, self.learner.optimizer)
            self._save(run.folder.checkpoint)
            if is_terminated():
                raise SystemExit(128 + signal.SIGTERM)

    def _take_step(self, most_stages: int) -> None:
        """Steps end wherever a curve has a point, and at the last full stage."""
        run = self._run
        optimizer = self.learner.optimizer
        if optimizer.waiting or optimizer.samples == len(run.stream):
            optimizer.step()
            self._accounted_stage = self.stage
            return
        end = min(
            self.stage + most_stages - self.stage % most_stages, _next_point(self.stage), run.full_stages
        )
        growth = self.learner.next_growth
        if growth <= len(run.stream):
            end = min(end, run.settings.stages_with(int(growth)))
        if end > self.stage + 1:
            refreshes = self._stream(end - 1)
            self._costs.catch_up(self._curves, optimizer, refreshes)
        self._stream(self.stage + 1)

    def _stream(self, last_stage: int) -> list[tuple[int, int]]:
        """Gives the stage and the calls of each refresh."""
        run = self._run
        optimizer = self.learner.optimizer
        progressive = self._progressive
        start = optimizer.samples
        stop = run.settings.rows_in(last_stage)
        rows = self.learner.batch(
            run.stream.kept[start - run.stream.first_kept : stop - run.stream.first_kept].fields
        )
        if min(stop, len(run.stream)) >= self.learner.next_growth:
            self._grow_with(rows)
            return []
        size = (stop - start) // (last_stage - self.stage)
        feed = feed_of(optimizer, rows, size, progressive.predict if progressive else None)
        try:
            run_feed(optimizer, feed)
        finally:
            if progressive and (predictions := feed.predictions) is not None:
                progressive.add(rows, predictions, start)
            self._accounted_stage = self.stage
        return feed.refreshes

    def _grow_with(self, rows: Batch) -> None:
        """The rows are predicted before the trees have seen them."""
        start = self.learner.optimizer.samples
        with torch.no_grad():
            predictions = self._progressive.predict(rows) if self._progressive else None
        self.learner.take_stage(rows)
        if self._progressive and predictions is not None:
            self._progressive.add(rows, predictions, start)
        self._accounted_stage = self.stage

    def _note_step(self) -> None:
        optimizer = self.learner.optimizer
        self._costs.count(self._curves, optimizer)
        is_due = self.stage in (_next_point(self.stage - 1), self._run.stream.stages)
        if is_due and self.stage > self._measured_stage and not optimizer.waiting:
            values = on_rows_held(optimizer, self.tau) | self._on_held_out_rows()
            values |= self._progressive.measures() if self._progressive else {}
            self._add_record(self._curves, optimizer, values, drawn=None)
        if time.monotonic() >= self._flush_due:
            self._events.flush()
            self._flush_due = time.monotonic() + _SECONDS_PER_FLUSH

    def _on_held_out_rows(self) -> dict[str, float]:
        if not (rows := self._run.held_out):
            return {}
        batches = (
            rows[start : start + _HELD_OUT_ROWS].fields for start in range(0, len(rows), _HELD_OUT_ROWS)
        )
        with evaluating(self.learner.problem):
            return on_held_out_rows(self.learner.problem, batches)

    def _drop_void_rows(self) -> None:
        """And go to the optimum of the others, so that later commands go on from there."""
        stream = self._run.stream
        void = stream.void.numpy()
        optimizer = self.learner.optimizer
        if len(void) and (self._first_revision < stream.revision or are_held(optimizer, void).any()):
            with uncounted_stages(optimizer):
                go_on_without(self.learner, void, regrows=self._first_revision < stream.last_removal)
        self._revision = stream.revision

    def _save_if_due(self) -> None:
        run = self._run
        optimizer = self.learner.optimizer
        if self.stage == run.full_stages and not optimizer.waiting:
            if not are_held(
                optimizer, run.stream.void.numpy()
            ).all():  # Or else the short stage has the only others.
                self._drop_void_rows()
            self._save(run.folder.last_full_stage)
            # Where rows leave or are rewritten, the files keep those of the latest checkpoint alone.
            is_replaced = optimizer.window or optimizer.memory
            if run.settings.history == "disk" and (
                is_replaced or run.stream.revision or grown_part(self.learner.problem)
            ):
                self._save(run.folder.checkpoint)
        elif self.stages_done and time.monotonic() >= self._save_due:
            self._save(run.folder.checkpoint)

    def _save(self, path: Path) -> None:
        start = time.monotonic()
        self._events.flush()
        if self._listener:
            self._listener.flush()
        checkpoint = self._checkpoint()
        if self.stage == self._run.stream.stages:
            self._close(checkpoint)
        write_tensors(path, checkpoint)
        end = time.monotonic()
        self._save_due = end + max(self._run.settings.checkpoint_seconds, _WORK_PER_SAVE * (end - start))

    def _checkpoint(self) -> dict[str, Any]:
        """Laid out as Lightning's is for a ``MinimaxModule``, so that a Trainer can open it."""
        problem = self.learner.problem
        history = history_of(self.learner.optimizer)
        return {
            "pytorch-lightning_version": version("lightning"),
            "epoch": 0,
            "global_step": 0,
            "state_dict": problem.state_dict(prefix="problem."),
            "optimizer_states": [self.learner.optimizer.state_dict()],
            "lr_schedulers": [],
            "callbacks": {"IFOLogger": self._costs.state_dict(), "SaddleMonitor": {"records": self.records}},
            "progressive": dict(self._progressive.sums) if self._progressive else {},
            USUAL_ROW_KEY: usual_row(history) if history and grows(type(problem)) else None,
            STATUS_KEY: self._status(),
        }

    def _close(self, checkpoint: dict[str, Any]) -> None:
        """Add the model to use, and the verdict on it. The optimizer's saved state stays that of the stream."""
        problem = self.learner.problem
        optimizer = self.learner.optimizer
        status = checkpoint[STATUS_KEY]
        is_cheap = optimizer.held * parameter_count(problem) <= _CHEAP_JACOBIAN
        lags = self.learner.lags_behind_rule(self._run.stream.rows_before_rule)
        needs_stage = isinstance(optimizer, ContinualNewton) and (is_cheap or optimizer.is_behind)
        if lags or needs_stage or self.learner.has_rule:
            checkpoint["stream_state_dict"] = deepcopy(checkpoint["state_dict"])
        with suppress(DivergenceError):  # The stream's model then stands, and is judged below.
            if lags:
                settle(optimizer)
            elif needs_stage:
                optimizer.step()
        is_short_of_optimum = is_smooth_and_convex(problem) and can_fall_by(optimizer, 0.01)
        status["complaints"] = self.learner.meet_bound(self._run.encoding.groups or ())
        checkpoint["state_dict"] = problem.state_dict(prefix="problem.")
        stream = self._run.stream
        if (
            "stream_state_dict" in checkpoint or stream.rule or stream.revision
        ):  # The last record is of another model.
            status["closing"] = on_rows_held(optimizer, self.tau) | self._on_held_out_rows()
        # With no rows held out, a built-in model is judged on those that it has seen.
        judges_rows_held = not self._run.held_out and "." not in self._run.settings.problem
        status["closing"] |= closing_measures(optimizer, problem, judges_rows_held)
        if is_short_of_optimum:
            remedy = "a larger --penalty" if self._run.method == "newton" else _MORE_WORK
            status["complaints"].append(f"{_NOT_CONVERGED} Start a new run with {remedy}.")

    def _status(self) -> Status:
        run = self._run
        optimizer = self.learner.optimizer
        return Status(
            stages=self.stage,
            samples=optimizer.samples,
            stream_rows=len(run.stream),
            engine=optimizer.engine if self.stages_done else self._saved_engine,
            records=self.records,
            refreshes=self._costs.refreshes,
            closing={},
            method=run.method,
            seconds=time.monotonic() - self._started,
            sizes=self.learner.sizes,
            rule=run.stream.rule,
            revision=self._revision,
        )

    def _load(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("stream_state_dict", checkpoint["state_dict"])
        weights = {name.removeprefix("problem."): value for name, value in saved.items()}
        self.learner.problem.load_state_dict(weights)
        self.learner.optimizer.load_state_dict(checkpoint["optimizer_states"][0])
        self._costs.load_state_dict(checkpoint["callbacks"]["IFOLogger"])
        self.records = list(checkpoint[STATUS_KEY]["records"])
        self._started -= checkpoint[STATUS_KEY]["seconds"]
        if self._progressive:
            self._progressive.sums = Counter(checkpoint.get("progressive", {}))


def _next_point(stage: int) -> int:
    """As under Lightning, but for the early stages, of which that measures each. A small run would feel those."""
    if stage < _EARLY_STAGES:
        return stage + 1 if stage < _EARLY_GAP else stage + _EARLY_GAP - stage % _EARLY_GAP
    return next_point(stage)


@contextmanager
def _noting_sigterm() -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether it has come."""
    came = threading.Event()
    if threading.current_thread() is not threading.main_thread():  # Only that one gets signals.
        yield came.is_set
        return
    before = signal.signal(signal.SIGTERM, lambda *_: came.set())
    try:
        yield came.is_set
    finally:
        signal.signal(signal.SIGTERM, before)
