"""What a finished run says of itself: summary.json, a plot, and the closing lines."""

import math
import shlex
from typing import Any

from torch_cminimax._lookup import find_problem, predicts
from torch_cminimax._runs.files import write_json
from torch_cminimax.cli._checkpoints import Status, read_status
from torch_cminimax.cli._plot import plot_progress
from torch_cminimax.cli._run import Run


def report(run: Run) -> None:
    folder, status = run.folder, read_status(run.folder.checkpoint)
    assert status is not None
    summary = _summary(run, status)
    title = f"{summary['problem']} with {summary['optimizer']}"
    plot_progress(status, title, folder.plot)
    write_json(folder.summary, summary)

    path = shlex.quote(str(folder.path))
    print(
        f"{summary['stages']:,} stages on {summary['samples']:,} rows of {summary['features']:,} features: "
        f"{title}, {summary['engine']} engine, {summary['seconds']:.1f} s"
    )
    measures = {"gradient calls (IFO)": f"{summary['ifo']:,}", "refreshes": f"{summary['refreshes']:,}"}
    for name, value in _measures(status).items():
        if isinstance(value, float):
            measures[name.replace("held_out", "held-out").replace("_", " ")] = f"{value:.4g}"
    for name, text in measures.items():
        print(f"  {name:<{max(map(len, measures))}}  {text}")
    written = (folder.summary, folder.plot, folder.config, folder.checkpoint)
    print(f"Written to {path}: {', '.join(file.name for file in written)} and TensorBoard events")
    print(f"  curves     tensorboard --logdir {path}")
    print(f"  more rows  cminimax fit DATA --resume {path}")
    if predicts(find_problem(run.settings.problem)):
        print(f"  predict    cminimax predict {path} DATA")


def _summary(run: Run, status: Status) -> dict[str, Any]:
    last: dict[str, Any] = {name: x if math.isfinite(x) else None for name, x in _measures(status).items()}
    return {
        "problem": run.settings.problem,
        "optimizer": run.settings.optimizer,
        "engine": status["engine"],
        "stages": last.pop("stage"),
        "features": run.encoding.width,
        **last,
        "held_out_samples": len(run.held_out or ()),
        "seconds": round(status["seconds"], 3),
        "sources": [
            {"source": part.source, "first_row": part.start, "rows": part.rows, "held_out": part.held_out}
            for part in run.stream.parts
        ],
    }


def _measures(status: Status) -> dict[str, float]:
    return status["records"][-1] | status["closing"]
