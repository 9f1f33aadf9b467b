"""One method's runs: its grid on the first seed, then the best options on every seed."""

import math
from dataclasses import dataclass, field

from torch_cminimax.cli._compare.archive import Archive
from torch_cminimax.cli._compare.contenders import Contender
from torch_cminimax.cli._compare.experiment import Experiment, Outcome, Trial
from torch_cminimax.cli._compare.metrics import badness
from torch_cminimax.cli._flags import Options


@dataclass(frozen=True)
class Result:
    """``final`` is empty when the whole grid diverged."""

    contender: Contender
    tuning: list[tuple[Trial, Outcome]]
    final: list[tuple[Trial, Outcome]]

    @property
    def finished(self) -> list[Outcome]:
        return [outcome for _, outcome in self.final if outcome.diverged_at is None]

    @property
    def options(self) -> Options:
        return self.final[0][0].options if self.final else {}


def tune_and_run(contender: Contender, experiment: Experiment, archive: Archive) -> Result:
    settings, search = experiment.settings, _Search(contender, experiment, archive)
    best = contender.grid[0] if len(contender.grid) == 1 else search.best()
    seeds = range(settings.seed, settings.seed + settings.seeds)
    final = [] if best is None else [Trial(contender, best, seed, experiment.stages) for seed in seeds]
    return Result(contender, search.runs, [(trial, archive.outcome(trial)) for trial in final])


@dataclass
class _Search:
    """For the grid's best options on the first seed."""

    contender: Contender
    experiment: Experiment
    archive: Archive
    runs: list[tuple[Trial, Outcome]] = field(default_factory=list)

    def best(self) -> Options | None:
        """A prefix favors large steps, which settle soonest. So it only says where to start on the whole stream."""
        whole = self.experiment.stages
        prefix = min(self.contender.tune_stages or whole, whole)
        for start in self._ranked(prefix):
            found = self._descend(start, whole) if prefix < whole else start
            if self._badness(found, whole) < math.inf:
                return found
        return None

    def _ranked(self, stages: int) -> list[Options]:
        """The options that were tried and stayed finite, the best first."""
        grid, scores = self.contender.grid, {}
        for position, options in enumerate(grid):
            if (score := self._badness(options, stages)) < math.inf:
                scores[position] = score
            if scores and position - min(scores, key=scores.__getitem__) == self.experiment.settings.patience:
                break
        return [grid[position] for position in sorted(scores, key=scores.__getitem__)]

    def _descend(self, options: Options, stages: int) -> Options:
        """Move along the grid until no neighbor does better."""
        score = self._badness(options, stages)
        for neighbor in self.contender.neighbors(options):
            if self._badness(neighbor, stages) < score:
                return self._descend(neighbor, stages)
        return options

    def _badness(self, options: Options, stages: int) -> float:
        trial = Trial(self.contender, options, self.experiment.settings.seed, stages)
        outcome = next((outcome for known, outcome in self.runs if known == trial), None)
        if outcome is None:
            self.runs.append((trial, outcome := self.archive.outcome(trial)))
        metric = self.experiment.metrics[0]
        return math.inf if outcome.diverged_at else badness(metric, self.experiment.score(outcome, metric))
