"""One method's runs: its grid on the first seed, then the best options on every seed."""

from dataclasses import dataclass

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
    settings, metric = experiment.settings, experiment.metrics[0]

    def run(options: Options, seed: int, stages: int) -> tuple[Trial, Outcome]:
        trial = Trial(contender, options, seed, stages)
        return trial, archive.outcome(trial)

    def in_full(options: Options, seeds: int) -> list[tuple[Trial, Outcome]]:
        return [run(options, settings.seed + k, experiment.stages) for k in range(seeds)]

    if len(contender.grid) == 1:
        return Result(contender, [], in_full(contender.grid[0], settings.seeds))
    prefix = min(contender.tune_stages or experiment.stages, experiment.stages)
    tuning, scores = [], {}
    for position, options in enumerate(contender.grid):
        trial, outcome = run(options, settings.seed, prefix)
        tuning.append((trial, outcome))
        if outcome.diverged_at is None:
            scores[position] = badness(metric, experiment.score(outcome, metric))
        if scores and position - min(scores, key=scores.__getitem__) == settings.patience:
            break
    for position in sorted(scores, key=scores.__getitem__):
        # What was best on the prefix may yet diverge later, and then the next best has its turn.
        [(trial, outcome)] = in_full(contender.grid[position], 1)
        if outcome.diverged_at is None:
            return Result(contender, tuning, in_full(trial.options, settings.seeds))
        tuning.append((trial, outcome))
    return Result(contender, tuning, [])
