"""Each metric against gradient calls, time and stages, with a panel for each group of methods."""

import math
import re
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from torch_cminimax._learner.replacing import replacing
from torch_cminimax.cli._compare.contenders import THE_PAPERS
from torch_cminimax.cli._compare.experiment import Experiment
from torch_cminimax.cli._compare.metrics import average
from torch_cminimax.cli._compare.tuning import Result

_AXES = {"ifo": "IFO calls", "seconds": "Time (s)", "stage": "Stage"}
# Okabe and Ito's colors, which stay apart for color-blind readers. The markers do so in gray print.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX*"
_PANELS_ACROSS = 3

Style = dict[str, Any]


def write_plots(results: list[Result], experiment: Experiment, folder: Path) -> None:
    for metric in experiment.metrics:
        stem = re.sub(r"\W", "_", metric)
        for against in _AXES:
            figure = _figure(results, experiment, metric, against)
            for kind in ("png", "pdf"):
                with replacing(folder / f"{stem}_by_{against}.{kind}") as file:
                    figure.savefig(file, format=kind, dpi=150)


def _figure(results: list[Result], experiment: Experiment, metric: str, against: str) -> Figure:
    groups = list(dict.fromkeys(result.contender.group for result in results))
    styles, data = _styles(results), Path(str(experiment.settings.data)).name
    across, down = min(len(groups), _PANELS_ACROSS), math.ceil(len(groups) / _PANELS_ACROSS)
    figure = Figure(figsize=(0.6 + 3.6 * across, 3 * down), layout="constrained")
    for index, group in enumerate(groups):
        axes = figure.add_subplot(down, across, index + 1)
        for result in results:
            if result.contender.group == group:
                _draw(axes, result, metric, against, styles[result.contender.name])
        _choose_scales(axes, against)
        axes.set_title(f"{data}, {group}" if group else data, fontsize="medium")
        axes.set_xlabel(_AXES[against])
        if index % across == 0:
            axes.set_ylabel(metric.rsplit(".")[-1].replace("_", " ").capitalize())
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    legend = figure.legend(list(lines.values()), list(lines), loc="outside right center", frameon=False)
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
    return figure


def _styles(results: list[Result]) -> dict[str, Style]:
    """A name looks the same in every panel, and the paper's methods do in every comparison of them all."""
    given = [result.contender.name for result in results]
    names = dict.fromkeys([name for name in THE_PAPERS if name in given] + given)
    return {
        name: {"color": color, "marker": marker, "markersize": 4, "markevery": (2 * index % 10, 10)}
        for index, (name, color, marker) in enumerate(zip(names, cycle(_COLORS), cycle(_MARKERS)))
    }


def _draw(axes: Axes, result: Result, metric: str, against: str, style: Style) -> None:
    """The mean over the seeds as a line, and their range as a band."""
    name = result.contender.name
    if not result.finished:
        axes.plot([], [], label=f"{name} (diverged)", linestyle=":", **style)
        return
    moments = list(zip(*(outcome.curve for outcome in result.finished), strict=False))
    if len(moments) > 1 and moments[0][0]["samples"] < moments[-1][0]["samples"]:
        del moments[0]  # A stream's first rows are solved exactly, which would squash the rest of the plot.
    x = np.array([[point[against] for point in points] for points in moments]).mean(1)
    y = np.array([[point[metric] for point in points] for points in moments])
    style = style if len(x) > 20 else style | {"markevery": 1}
    axes.plot(x, [average(metric, seeds) for seeds in y], label=name, linewidth=1.1, **style)
    axes.fill_between(x, y.min(1), y.max(1), color=style["color"], alpha=0.15, linewidth=0)


def _choose_scales(axes: Axes, against: str) -> None:
    """Logarithmic where the values, or the methods' total costs, span more than a factor of ten."""
    curves = [points for line in axes.lines if len(points := np.asarray(line.get_xydata()))]
    if not curves:
        return
    x, y = np.concatenate(curves).T
    if _spans_widely(y[np.isfinite(y)]):
        axes.set_yscale("log")
    if x.min() > 0 and _spans_widely(np.array([points[-1, 0] for points in curves])):
        axes.set_xscale("log")
    elif against != "seconds":
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _spans_widely(values: np.ndarray) -> bool:
    return bool(len(values) and values.min() > 0 and values.max() > 10 * values.min())
