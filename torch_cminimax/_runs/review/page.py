"""All that the page says of a run, handed to its template."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from importlib.resources import files
from itertools import accumulate
from pathlib import PureWindowsPath
from typing import Any

import jinja2
import numpy as np
import torch

from torch_cminimax._history import History
from torch_cminimax._learner.decisions.rule import DecisionRule
from torch_cminimax._learner.reasons import BASE, usual_row
from torch_cminimax._learner.sizes import grows
from torch_cminimax._lookup import predicts
from torch_cminimax._runs.log import read_log
from torch_cminimax._runs.model import TrainedModel, load_run, parts
from torch_cminimax._runs.review import charts, figures
from torch_cminimax._runs.review.groups import recognized_groups
from torch_cminimax._runs.review.scored import ScoredRows, held_blocks, saved_history
from torch_cminimax._runs.run import RunRecord
from torch_cminimax._runs.stream import Part, RunStream
from torch_cminimax.data._encoding.encoding import source_columns
from torch_cminimax.problems._classification import cutoff_of

_EXPLAINED_ROWS = 2000
_EXPLAINED_CELLS = 1 << 24
_LABELS = {"held_out": "Held-out rows", "held": "Rows held"}


def review_page(run: RunRecord[Any], name: str) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {
        "count": "{:,.0f}".format,
        "percent": "{:.1%}".format,
        "number": _number,
        "file_name": lambda path: PureWindowsPath(path).name,  # It splits at either slash.
        "minute": lambda time: datetime.fromisoformat(time).strftime("%Y-%m-%d %H:%M UTC"),
    }
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    lines = environment.from_string(template).render(findings(run), name=name).split("\n")
    return "".join(f"{line}\n" for line in lines if line.strip())


def findings(run: RunRecord[Any]) -> dict[str, Any]:
    model = load_run(run.folder.path)
    problem: Any = model.problem
    encoding, status, history = run.encoding, run.folder.read_status(), saved_history(run)
    assert status is not None
    cutoff = cutoff_of(problem)
    rule = DecisionRule.of(problem) if cutoff is not None else None
    scale = 1.0 if encoding.classes else float(np.ptp(encoding.decode(np.array([0.0, 1.0]))))
    log = read_log(run.folder)
    records = list(status["records"])
    if records:  # The closing measures are of the model that predicts.
        records[-1] = records[-1] | status["closing"]
    return {
        "written": datetime.now(UTC).isoformat(),
        "settings": run.settings,
        "options": run.settings.problem_options,
        "is_built_in": grows(type(problem)),
        "encoding": encoding,
        "columns": list(dict.fromkeys(source_columns(encoding))),
        "status": status,
        "is_finished": run.is_finished(status),
        "stream": run.stream,
        "log": log,
        "unlogged": _parts_before(run.stream, log[0].rows_before if log else len(run.stream)),
        "rows_learned": status["samples"] - int((run.stream.void < status["samples"]).sum()),
        "rows_held": len(history or ()),
        "rows_held_out": len(run.held_out or ()),
        "rule": rule,
        "threshold": None if cutoff is None else cutoff.threshold,
        "samples": [_judged(key, rows, model, rule) for key, rows in _scored(run, model, history).items()],
        "last": records[-1] if records else {},
        "scale": scale,
        "over_time": partial(charts.over_time, records, scale),
        "ranking": _ranking(history, model) if history and grows(type(problem)) else None,
        "fewest_shown": figures.FEWEST_SHOWN,
    }


def _parts_before(stream: RunStream, row: int) -> list[Part]:
    learned = [part for part in stream.parts if not part.held_out]
    starts = accumulate((part.rows for part in learned), initial=0)
    return [part for part, start in zip(learned, starts, strict=False) if start < row]


def _scored(run: RunRecord[Any], model: TrainedModel, history: History | None) -> dict[str, ScoredRows]:
    """The held-out rows are first, as the better evidence."""
    if not predicts(type(model.problem)) or not {"features", "target"} <= set(model.problem.fields):
        return {}
    found = {}
    if run.held_out:
        found["held_out"] = ScoredRows.of(model, [run.held_out])
    if history:
        blocks = partial(held_blocks, history, model, torch.arange(len(history)))
        found["held"] = ScoredRows.of(model, blocks())
        if run.encoding.groups and found["held"].group is None:
            found["held"] = replace(found["held"], group=recognized_groups(run, history.arrivals, blocks()))
    return {key: rows for key, rows in found.items() if np.count_nonzero(rows.weight) >= figures.FEWEST_SHOWN}


def _judged(key: str, rows: ScoredRows, model: TrainedModel, rule: DecisionRule | None) -> dict[str, Any]:
    classes = model.encoding.classes
    has_probabilities = model.encoding.task == "classification"
    measures = figures.measures(rows, has_probabilities)
    bins = figures.calibration(rows) if has_probabilities or not classes else []
    return {
        "key": key,
        "label": _LABELS[key],
        "measures": measures,
        "overall": figures.of_subset(rows, np.ones(len(rows), bool)),
        "groups": {} if rows.group is None else figures.by_number(rows, rows.group),
        "classes": figures.by_number(rows, rows.target) if len(classes or ()) > 2 else {},
        "standing": figures.standing(rule, rows, measures, key == "held") if rule else None,
        "calibration": charts.calibration_chart(bins, _LABELS[key], key, "share" if classes else ""),
    }


def _ranking(history: History, model: TrainedModel) -> dict[str, Any]:
    """The columns by their mean absolute part in the scores of an even sample of the rows held."""
    model.usual_row = usual_row(history)  # Earlier releases did not save it.
    size = min(len(history), _EXPLAINED_ROWS, 1 + _EXPLAINED_CELLS // model.encoding.width)
    sums: Any = 0
    total = 0.0
    for block in held_blocks(history, model, torch.arange(size) * len(history) // size):
        weight = block.fields.get("weight", torch.ones(len(block))).flatten().double().numpy()
        sums += weight @ parts(model, block.fields["features"]).drop(columns=BASE).abs()
        total += weight.sum()
    means = (sums / (total or 1)).sort_values(ascending=False, kind="stable")
    return {"rows": size, "columns": list(means.items()), "total": means.sum()}


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")
