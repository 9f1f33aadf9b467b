"""The stream and the problem that all methods share, and one run of a method on them."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from torch_cminimax._errors import DivergenceError
from torch_cminimax._history.sparse import slice_rows
from torch_cminimax._learner.tables import first_sizes
from torch_cminimax._lookup import find_problem, name_of
from torch_cminimax._runs.rows import Rows
from torch_cminimax.cli._compare.contenders import Contender
from torch_cminimax.cli._compare.metrics import average, measure
from torch_cminimax.cli._compare.settings import CompareSettings
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import load_inputs
from torch_cminimax.cli._models import (
    find_device,
    is_grown,
    new_problem,
    problem_options,
    require_room,
)
from torch_cminimax.optim._base import ContinualOptimizer, history_of
from torch_cminimax.problems import Problem

Point = dict[str, float]
"""One measurement: stage, samples, ifo, seconds and each metric."""


@dataclass(frozen=True)
class Trial:
    """One run to make."""

    contender: Contender
    options: Options
    seed: int
    stages: int


@dataclass(frozen=True)
class Outcome:
    curve: list[Point]
    engine: str
    diverged_at: int | None = None


@dataclass(frozen=True)
class Experiment:
    settings: CompareSettings
    rows: Rows
    held_out: Rows | None
    sizes: dict[str, int]

    @classmethod
    def load(cls, settings: CompareSettings) -> Self:
        find_device(settings.device)
        kind = find_problem(settings.problem)
        settings = replace(settings, problem=name_of(kind), problem_options=problem_options(settings))
        if is_grown(settings):
            raise ValueError(
                "compare runs the methods on one fixed problem, and trees or hidden units change as they are "
                "grown. Leave out --model, or run fit once for each method."
            )
        inputs = load_inputs(settings, kind)
        sizes = first_sizes(kind, inputs.encoding, len(inputs.streamed), settings.problem_options)
        require_room(settings, sizes, len(inputs.streamed))
        return cls(settings, _ordered(inputs.streamed, settings), inputs.held_out, sizes)

    @property
    def metrics(self) -> list[str]:
        return self.settings.metrics or ["gradient_mapping"]

    @property
    def stages(self) -> int:
        return self.settings.stages_for(len(self.rows))

    def problem(self, seed: int) -> Problem:
        return new_problem(replace(self.settings, seed=seed), self.sizes).to(self.settings.device)

    def run(self, trial: Trial) -> Outcome:
        """Stream the rows past one optimizer. Only its own work is timed."""
        problem, budget = self.problem(trial.seed), trial.contender.calls_per_stage or math.inf
        optimizer = trial.contender.build(problem, trial.options, self.settings.engine, trial.seed)
        curve: list[Point] = []
        seconds, marks_passed = 0.0, -1
        stage = 0
        while stage < trial.stages:
            first, stage = stage + 1, self._streamed_until(stage + 1, trial, marks_passed)
            rows = min(len(self.rows), self.settings.rows_in(stage))
            is_in_budget = optimizer.ifo < budget * stage
            if not is_in_budget and self._mark(stage / trial.stages, optimizer.ifo, seconds) == marks_passed:
                continue
            batch = self._batch(optimizer.samples, rows) if rows > optimizer.samples else None
            started = self._clock()
            try:
                if stage > first:
                    optimizer.stream(batch, samples_per_stage=self.settings.samples_per_stage)
                elif batch is not None:
                    optimizer.observe(batch)
                if is_in_budget and stage == first:
                    optimizer.step()
            except DivergenceError:
                return Outcome(curve, optimizer.engine, optimizer.stage + 1 if stage > first else stage)
            seconds += self._clock() - started
            if (mark := self._mark(stage / trial.stages, optimizer.ifo, seconds)) > marks_passed:
                values = measure(
                    self.metrics,
                    optimizer,
                    problem,
                    partial(self._held, optimizer),
                    self.held_out,
                )
                if not math.isfinite(values[self.metrics[0]]):
                    return Outcome(curve, optimizer.engine, diverged_at=stage)
                curve.append(
                    {"stage": stage, "samples": rows, "ifo": optimizer.ifo, "seconds": seconds} | values
                )
                marks_passed = mark
            if mark >= self.settings.points:
                break
        return Outcome(curve, optimizer.engine)

    def _held(self, optimizer: ContinualOptimizer) -> tuple[Tensor, ...]:
        if optimizer.memory is None or (history := history_of(optimizer)) is None:
            return self._batch(optimizer.samples - optimizer.held, optimizer.samples)
        return tuple(history.take(torch.arange(len(history))))

    def _streamed_until(self, stage: int, trial: Trial, marks_passed: int) -> int:
        """How far the stages from this one on can be streamed: to the next measurement, if the stages alone set it."""
        settings = self.settings
        if not (trial.contender.calls_per_stage or settings.max_ifo or settings.max_seconds):
            last = min(trial.stages, settings.stages_with(len(self.rows)))
            while stage < last and self._mark(stage / trial.stages, 0, 0.0) <= marks_passed:
                stage += 1
        return stage

    def score(self, outcome: Outcome, metric: str) -> float:
        """A run's one figure: a stream's mean over its second half, or with extra stages the last value."""
        end = outcome.curve[-1]
        if self.settings.extra_stages:
            return end[metric]
        return average(
            metric, [point[metric] for point in outcome.curve if 2 * point["stage"] > end["stage"]]
        )

    def _mark(self, share_of_stages: float, ifo: int, seconds: float) -> int:
        """How many of the evenly spaced measurements are due, by whichever limit of the run is nearest."""
        limits = self.settings
        done = max(
            share_of_stages, ifo / (limits.max_ifo or math.inf), seconds / (limits.max_seconds or math.inf)
        )
        return int(done * limits.points)

    @cached_property
    def _fields(self) -> list[Tensor]:
        fields = self.rows.fields | {"index": torch.arange(len(self.rows))}
        return [fields[name].to(self.settings.device) for name in self.problem(self.settings.seed).fields]

    def _batch(self, start: int, stop: int) -> tuple[Tensor, ...]:
        return tuple(slice_rows(field, start, stop) for field in self._fields)

    def _clock(self) -> float:
        """Processor time, which other programs disturb least. A GPU's work shows only on the wall clock."""
        if self.settings.device == "cpu":
            return time.process_time()
        torch.cuda.synchronize(self.settings.device)
        return time.perf_counter()


def _ordered(rows: Rows, settings: CompareSettings) -> Rows:
    if settings.order == "file":
        return rows
    if settings.order == "shuffled":
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(settings.seed))
    else:
        order = rows.fields["target"].argsort(stable=True)
    return rows[order]
