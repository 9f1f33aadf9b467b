"""Each metric against gradient calls, time and stages, with a panel for each group of methods."""

import re
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from torch_cminimax._runs.files import replacing
from torch_cminimax.cli._compare.experiment import Experiment
from torch_cminimax.cli._compare.metrics import average
from torch_cminimax.cli._compare.tuning import Result

_AXES = {"ifo": "IFO calls", "seconds": "Time (s)", "stage": "Stage"}
# Okabe and Ito's colors, which stay apart for color-blind readers. The markers do so in gray print.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX*"
_PANELS_ACROSS = 3

Styles = dict[str, dict[str, Any]]


def write_plots(results: list[Result], experiment: Experiment, folder: Path) -> None:
    for metric in experiment.metrics:
        stem = re.sub(r"\W", "_", metric)
        for against in _AXES:
            figure = _figure(results, metric, against, title=Path(str(experiment.settings.data)).name)
            for kind in ("png", "pdf"):
                with replacing(folder / f"{stem}_by_{against}.{kind}") as file:
                    figure.savefig(file, format=kind, dpi=150)


def _figure(results: list[Result], metric: str, against: str, title: str) -> Figure:
    groups = list(dict.fromkeys(result.contender.group for result in results))
    names = list(dict.fromkeys(result.contender.name for result in results))
    looks = zip(names, cycle(_COLORS), cycle(_MARKERS), strict=False)
    styles = {name: {"color": color, "marker": marker} for name, color, marker in looks}
    across, down = min(len(groups), _PANELS_ACROSS), -(-len(groups) // _PANELS_ACROSS)
    figure = Figure(figsize=(1.8 + 3 * across, 0.5 + 2.8 * down), layout="constrained")
    for index, group in enumerate(groups):
        axes = figure.add_subplot(down, across, index + 1, sharey=figure.axes[0] if index else None)
        _panel(
            axes, [result for result in results if result.contender.group == group], metric, against, styles
        )
        axes.set_title(f"{title}: {group}" if group else title, fontsize="medium")
        if index % across:
            axes.tick_params(which="both", labelleft=False)
        else:
            axes.set_ylabel(metric.rsplit(".")[-1].replace("_", " ").capitalize())
    values = np.array([point[metric] for result in results for run in result.finished for point in run.curve])
    positive = values[values > 0]
    if len(positive) and not (values < 0).any() and positive.max() > 10 * positive.min():
        figure.axes[0].set_yscale("log")
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    columns = min(len(lines), 1 + 2 * across)
    figure.legend(
        list(lines.values()), list(map(str, lines)), loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def _panel(axes: Axes, results: list[Result], metric: str, against: str, styles: Styles) -> None:
    spans = []
    for index, result in enumerate(results):
        name = result.contender.name
        if not result.finished:
            axes.plot([], [], label=f"{name} (diverged)", linestyle=":", markersize=4, **styles[name])
            continue
        moments = list(zip(*(outcome.curve for outcome in result.finished), strict=False))
        x = np.array([[point[against] for point in points] for points in moments]).mean(1)
        y = np.array([[point[metric] for point in points] for points in moments])
        middle = [average(metric, seeds) for seeds in y]
        every = (index % len(x), max(1, len(x) // 6))
        axes.plot(x, middle, label=name, linewidth=1.2, markersize=4, markevery=every, **styles[name])
        axes.fill_between(x, y.min(1), y.max(1), color=styles[name]["color"], alpha=0.15, linewidth=0)
        spans.append((x[min(1, len(x) - 1)], x[-1]))
    axes.set_xlabel(_AXES[against])
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    starts, ends = np.array(spans).reshape(-1, 2).T
    if spans and starts.min() > 0 and ends.max() > 10 * ends.min():
        axes.set(xscale="log", xlim=(starts.min() / 1.3, ends.max() * 1.3))
        axes.xaxis.set_minor_formatter(NullFormatter())
    elif against != "seconds":
        axes.xaxis.set(major_formatter=EngFormatter(sep=""), major_locator=MaxNLocator(5, integer=True))
