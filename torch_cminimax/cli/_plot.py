"""A run's curves as one picture."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator

from torch_cminimax._learner.replacing import replacing
from torch_cminimax._runs.folder import Status

_JUDGED = ("out_accuracy", "baseline_accuracy", "progressive_accuracy", "auc", "rmse")


def plot_progress(status: Status, title: str, path: Path) -> None:
    records = status["records"]
    curves = {name: [(row["stage"], row[name]) for row in records if name in row] for name in records[-1]}
    unfair = [name for name in curves if name == "fairness/gap" or name.endswith("_difference")]
    judged = [
        name for name in curves if name.startswith(("held_out_", "progressive_")) and name.endswith(_JUDGED)
    ]
    figure = Figure(figsize=(4 * (3 + bool(unfair)), 3.8))
    figure.subplots_adjust(left=0.06, right=0.98, bottom=0.14, top=0.82, wspace=0.22)
    figure.suptitle(title)
    error, cost, *others = figure.subplots(1, 3 + bool(unfair))

    error.plot(*zip(*curves["gradient_mapping"], strict=True), marker=".")
    error.set_title("Gradient mapping (0 at the saddle point)")
    if distances := [value for _, value in curves["gradient_mapping"] if value > 0]:
        is_narrow = max(distances) < 30 * min(distances)
        error.set_yscale("log")
        # Typeset powers and minor ticks would take as long as the rest of the picture.
        error.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
        error.yaxis.set_major_formatter("{x:.3g}")
        error.minorticks_off()

    cost.plot(*zip(*curves["ifo"], strict=True), marker=".")
    cost.set_title("Gradient calls so far")
    cost.yaxis.set_major_formatter(EngFormatter())
    if stages := [refresh["stage"] for refresh in status["refreshes"]]:
        cost.plot(stages, [0] * len(stages), "|", label="refresh")
        cost.legend(loc="upper left")

    panels = {"Quality": judged or ["loss"], "Gaps between groups": unfair}
    for axes, (heading, names) in zip(others, panels.items(), strict=False):
        for name in names:
            label = name.replace("fairness/gap", "gap on the rows seen").replace("held_out", "held-out")
            axes.plot(*zip(*curves[name], strict=True), marker=".", label=label.replace("_", " "))
        axes.set_title(heading)
        axes.legend(fontsize="small")

    for axes in figure.axes:
        axes.set_title(axes.get_title(), y=1)  # With a place given, it is not laid out around the ticks.
        axes.set_xlabel("stage")
        axes.grid(alpha=0.3)
    with replacing(path) as file:
        figure.savefig(file, format="png")
