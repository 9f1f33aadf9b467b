"""A comparison's results as CSV files and TensorBoard runs."""

import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from torch_cminimax._runs.files import write_text
from torch_cminimax.cli._compare.experiment import Experiment
from torch_cminimax.cli._compare.metrics import average
from torch_cminimax.cli._compare.tuning import Result
from torch_cminimax.cli._flags import Options


def write_tables(results: list[Result], experiment: Experiment, folder: Path) -> None:
    tables = {
        "table": [summary(result, experiment) for result in results],
        "runs": [row for result in results for row in _runs(result, experiment)],
        "curves": [
            _label(result) | {"seed": trial.seed} | point
            for result in results
            for trial, outcome in result.final
            for point in outcome.curve
        ],
    }
    for name, rows in tables.items():
        # As objects, whole numbers stay whole beside empty cells.
        write_text(folder / f"{name}.csv", pd.DataFrame(rows, dtype=object).to_csv(index=False))


def summary(result: Result, experiment: Experiment) -> Options:
    """One method's row of the table. Its figures are over the seeds that did not diverge."""
    finished, diverged = result.finished, len(result.final) - len(result.finished)
    status = "diverged" if not finished else f"{diverged} diverged" if diverged else "ok"
    row = _label(result) | {"status": status, "options": json.dumps(result.options), "seeds": len(finished)}
    if not finished:
        return row
    for metric in experiment.metrics:
        scores = [experiment.score(outcome, metric) for outcome in finished]
        row |= {metric: average(metric, scores), f"{metric}_min": min(scores), f"{metric}_max": max(scores)}
    ends = [outcome.curve[-1] for outcome in finished]
    return row | {
        "ifo": round(fmean(end["ifo"] for end in ends)),
        "ifo_per_stage": round(fmean(end["ifo"] / end["stage"] for end in ends)),
        "seconds": fmean(end["seconds"] for end in ends),
        "engine": finished[0].engine,
    }


def write_events(results: list[Result], experiment: Experiment, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    for result in results:
        name = re.sub(r"[^\w.=-]+", "_", result.contender.title).strip("_.")
        for trial, outcome in result.final:
            with SummaryWriter(str(folder / name / f"seed-{trial.seed}")) as writer:
                for point in outcome.curve:
                    for metric in experiment.metrics:
                        writer.add_scalar(f"by_stage/{metric}", point[metric], int(point["stage"]))
                        writer.add_scalar(f"by_ifo/{metric}", point[metric], int(point["ifo"]))


def _runs(result: Result, experiment: Experiment) -> Iterator[Options]:
    for purpose, runs in (("tuning", result.tuning), ("final", result.final)):
        for trial, outcome in runs:
            row = _label(result) | {
                "purpose": purpose,
                "options": json.dumps(trial.options),
                "seed": trial.seed,
            }
            if outcome.diverged_at is not None:
                yield row | {"status": "diverged", "stages": outcome.diverged_at}
                continue
            end = outcome.curve[-1]
            row |= {"status": "ok", "stages": end["stage"], "ifo": end["ifo"], "seconds": end["seconds"]}
            yield row | {metric: experiment.score(outcome, metric) for metric in experiment.metrics}


def _label(result: Result) -> Options:
    return {"group": result.contender.group, "method": result.contender.name}
