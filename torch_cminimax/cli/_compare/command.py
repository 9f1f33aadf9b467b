"""``cminimax compare``: several methods on one stream."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd
import yaml

from torch_cminimax._runs.files import locking, write_text
from torch_cminimax.cli._compare.archive import Archive
from torch_cminimax.cli._compare.contenders import read_contenders
from torch_cminimax.cli._compare.experiment import Experiment
from torch_cminimax.cli._compare.metrics import require_measurable
from torch_cminimax.cli._compare.plots import write_plots
from torch_cminimax.cli._compare.settings import CompareSettings
from torch_cminimax.cli._compare.tables import summary, write_events, write_tables
from torch_cminimax.cli._compare.tuning import Result, tune_and_run
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import located, say
from torch_cminimax.data import DEFAULT_DATASET

_ARCHIVE = "finished"


def compare(given: Options) -> None:
    settings = replace(CompareSettings(**given), data=located(given.get("data", DEFAULT_DATASET)))
    contenders = read_contenders(settings)
    experiment = Experiment.load(settings)
    problem = experiment.problem(settings.seed)
    for contender in contenders:
        contender.check(problem)
    require_measurable(experiment.metrics, [each.method for each in contenders], problem, experiment.held_out)

    folder = Path(settings.out or f"runs/compare-{Path(str(settings.data)).name}").expanduser()
    with _claimed(folder):
        archive, results = Archive(folder / _ARCHIVE, experiment), []
        resolved = {name: value for name, value in asdict(experiment.settings).items() if name != "out"}
        write_text(folder / "config.yaml", yaml.safe_dump(resolved, sort_keys=False, allow_unicode=True))
        try:
            for number, contender in enumerate(contenders, start=1):
                say(f"[{number}/{len(contenders)}] {contender.title}")
                results.append(tune_and_run(contender, experiment, archive))
        except BaseException:
            say(f"The finished runs are kept in {folder}. The same command goes on from them.")
            raise
        write_tables(results, experiment, folder)
        write_events(results, experiment, folder / "tensorboard")
        write_plots(results, experiment, folder)
    if archive.reused:
        say(f"{len(archive.reused):,} runs were finished before, and were not made again.")
    _show(results, experiment)
    say(f"Tables, plots and TensorBoard runs are in {folder}.")


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    if folder.exists() and not (folder / _ARCHIVE).is_dir() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} holds files, but no comparison. Choose a new or empty --out.")
    (folder / _ARCHIVE).mkdir(parents=True, exist_ok=True)
    refusal = f"Another comparison is writing {folder}. Wait, or choose another --out."
    with locking(folder / _ARCHIVE / ".lock", refusal):
        yield


def _show(results: list[Result], experiment: Experiment) -> None:
    table = pd.DataFrame([summary(result, experiment) for result in results], dtype=object)
    table["tuned"] = [_tuned(result) for result in results]
    wanted = ["group", "method", *experiment.metrics, "ifo_per_stage", "seconds", "status", "tuned"]
    shown = table[[name for name in wanted if name in table and (table[name] != "").any()]]
    print(shown.map(lambda cell: f"{cell:.3g}" if isinstance(cell, float) else cell).to_string(index=False))
    if any(hasattr(result.contender.method, "jacobians") for result in results):
        print("In ifo, a row's Jacobian counts as one call for each parameter, plus one for the gradient.")


def _tuned(result: Result) -> str:
    grid = result.contender.grid
    varied = [name for name in result.options if any(other[name] != grid[0][name] for other in grid)]
    return " ".join(f"{name}={result.options[name]}" for name in varied)
