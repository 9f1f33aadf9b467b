"""Error against calls on a problem whose rows are all known, and a small plot of such curves."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

import torch_cminimax as cm

Curve = list[tuple[float, float]]


def curve(
    optimizer: cm.ContinualOptimizer, rows: tuple[Tensor, ...], epochs: float, error: Callable[[], float]
) -> Curve:
    """(epochs, error) at about 20 even points. An epoch is one call a row. A divergence ends at infinity."""
    optimizer.observe(rows)
    points = [(0.0, error())]
    try:
        for point in range(1, 21):
            while optimizer.ifo < point / 20 * epochs * optimizer.samples:
                optimizer.step()
            points.append((optimizer.ifo / optimizer.samples, error()))
    except cm.DivergenceError:
        points.append((epochs, math.inf))
    return points


def plot(
    panels: Mapping[str, Mapping[str, Curve]], x: str, y: str, file: Path | None, scale: str = "log"
) -> None:
    """One panel for each title, with a line for each name. It is saved if a file is named."""
    figure = Figure(figsize=(max(2.6 * len(panels), 5.2), 3.0), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for axis, (title, curves) in zip(axes, panels.items(), strict=True):
        for name, points in curves.items():
            axis.plot(*zip(*points, strict=True), label=name, linewidth=1.3)
        axis.set(title=title, xlabel=x, yscale=scale)
    axes[0].set_ylabel(y)
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=max(2, len(panels)),
        frameon=False,
    )
    if file:
        figure.savefig(file, dpi=90)
