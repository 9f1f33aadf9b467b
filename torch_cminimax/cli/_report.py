"""What a finished run says of itself: summary.json, a plot, and the closing lines."""

import math
import re
from typing import Any

import torch

from torch_cminimax._learner.measures import of_one_group
from torch_cminimax._lookup import find_problem, predicts
from torch_cminimax._runs.files import write_json
from torch_cminimax._runs.folder import Status
from torch_cminimax._runs.model import load_run
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.cli._inputs import say, shell_word, tally
from torch_cminimax.cli._models import most_rows
from torch_cminimax.cli._plot import plot_progress
from torch_cminimax.cli._settings import FitSettings
from torch_cminimax.data._errors import counted, quoted
from torch_cminimax.problems._classification import at_cutoff

_OF_ONE_GROUP = re.compile(r"(\w+)/(\w+)_(\d+)")


def write_summary(run: RunRecord[FitSettings]) -> tuple[Status, dict[str, Any]]:
    status = run.folder.read_status()
    assert status is not None
    summary = _summary(run, status)
    write_json(run.folder.summary, summary)
    return status, summary


def report(run: RunRecord[FitSettings]) -> None:
    folder = run.folder
    status, summary = write_summary(run)
    title = f"{summary['problem']} with {summary['optimizer']}"
    plot_progress(status, title, folder.plot)

    path = shell_word(folder.path)
    print(
        f"{counted(summary['stages'], 'stage')} on {counted(summary['samples'], 'row')} "
        f"of {counted(summary['features'], 'feature')}: "
        f"{title}, {summary['engine']} engine, {summary['seconds']:.1f} s"
    )
    if run.stream.counts:
        print(f"  rows: {tally(run.stream.counts)}")
    for table in (_measure_lines(summary, _measures(status), run), _group_lines(summary)):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for line in table:
            print("  " + "  ".join(map(str.ljust, line, widths)).rstrip())
    written = (folder.summary, folder.plot, folder.config, folder.checkpoint)
    print(f"Written to {path}: {', '.join(file.name for file in written)} and TensorBoard events")
    print(f"  curves     tensorboard --logdir {path}")
    print(f"  more rows  cminimax fit DATA --resume {path}")
    if predicts(find_problem(run.settings.problem)):
        print(f"  predict    cminimax predict {path} DATA")
    for complaint in status.get("complaints", ()):
        say(f"cminimax: warning: {complaint}")


def _measure_lines(
    summary: dict[str, Any], measures: dict[str, float], run: RunRecord[FitSettings]
) -> list[list[str]]:
    lines = [
        ["gradient calls (IFO)", f"{summary['ifo']:,}", ""],
        ["refreshes", f"{summary['refreshes']:,}", ""],
    ]
    if unknown := summary.get("unknown_group_samples"):
        lines.append(["rows of unknown group", f"{unknown:,}", "learned from, and in no group's figures"])
    options = run.settings.problem_options | run.stream.rule
    held = f"on the rows {'held' if most_rows(run.settings) else 'seen'}"
    has_ratio = options.get("ratio_bound") is not None
    ratios = [] if has_ratio else [name for name in measures if name.endswith(("/ratio", "_ratio"))]
    unsaid = {"fairness/threshold", "fairness/positive_rate", *ratios}
    for name, value in measures.items():
        if (
            not isinstance(value, float)
            or "baseline" in name
            or name in unsaid
            or _OF_ONE_GROUP.fullmatch(name)
        ):
            continue
        rows, _, measure = name.rpartition("_")
        remark = ""
        if (baseline := measures.get(f"{rows}_baseline_{measure}")) is not None:
            remark = f"a constant prediction has {baseline:.4g}"
        elif name.startswith("progressive_"):
            remark = "each row predicted before it was learned"
        elif name == "fairness/gap" and "bound" in options and not has_ratio:
            remark = f"{held}, where the bound is {options['bound']:g}"
        elif name == "fairness/ratio":
            remark = f"{held}, where the bound is {options['ratio_bound']:g}"
        elif name == "positive_rate":
            remark = held
        lines.append([re.sub("[_/]", " ", name.replace("held_out", "held-out")), f"{value:.4g}", remark])
    return lines


def _group_lines(summary: dict[str, Any]) -> list[list[str]]:
    groups = summary.get("groups", {})
    if not (names := list(dict.fromkeys(name for measures in groups.values() for name in measures))):
        return []
    lines = [["group", *(name.replace("held_out", "held-out").replace("_", " ") for name in names)]]
    for group, measures in groups.items():
        cells = (
            f"{x:,}" if isinstance(x, int) else f"{x:.4f}" if x is not None else ""
            for x in map(measures.get, names)
        )
        lines.append([quoted(group), *cells])
    return lines


def _by_group(run: RunRecord[FitSettings], measures: dict[str, float]) -> dict[str, dict[str, float]]:
    """By name, what the loss reports of each group on the rows seen, and how each fares on the held-out rows."""
    names = run.encoding.groups or []
    found: dict[str, dict[str, float]] = {name: {} for name in names}
    for key, value in measures.items():
        if (
            (parts := _OF_ONE_GROUP.fullmatch(key))
            and parts[1] in ("fairness", "group_dro")
            and "multiplier" not in key
        ):
            found[names[int(parts[3])]][parts[2]] = value
    if run.held_out and "group" in (fields := run.held_out.fields):
        model = load_run(run.folder.path)
        with torch.no_grad():
            outputs = at_cutoff(model(fields["features"]), model.problem)
        for number in fields["group"][fields["group"] >= 0].unique().tolist():
            rows = fields["group"] == number
            weight = fields["weight"][rows] if "weight" in fields else None
            found[names[number]] |= of_one_group(outputs[rows], fields["target"][rows], weight)
    return found


def _summary(run: RunRecord[FitSettings], status: Status) -> dict[str, Any]:
    measures = _measures(status)
    last: dict[str, Any] = {name: x if math.isfinite(x) else None for name, x in measures.items()}
    groups = _by_group(run, measures)
    unknown = run.stream.ungrouped
    return {
        "problem": run.settings.problem,
        "optimizer": status.get("method", run.method),
        "engine": status["engine"],
        "stages": last.pop("stage"),
        "features": run.encoding.width,
        **last,
        **({"samples": run.stream.rows_left} if run.stream.revision else {}),
        **({"row_counts": run.stream.counts} if run.stream.counts else {}),
        **({"rule": run.stream.rule} if run.stream.rule else {}),
        **({"groups": groups} if any(groups.values()) else {}),
        **({"unknown_group_samples": unknown} if unknown else {}),
        **({"warnings": status["complaints"]} if status.get("complaints") else {}),
        "held_out_samples": len(run.held_out or ()),
        "seconds": round(status["seconds"], 3),
        "sources": [
            {"source": part.source, "first_row": part.start, "rows": part.rows, "held_out": part.held_out}
            for part in run.stream.parts
        ],
    }


def _measures(status: Status) -> dict[str, float]:
    return status["records"][-1] | status["closing"]
