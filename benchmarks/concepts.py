"""What a gradient mapping of a given size means for a classifier, and the picture of a small game."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.estimators import ContinualClassifier

BUDGETS = (10, 30, 300, 3000)


def table(budgets: tuple[int, ...]) -> None:
    """Adult at 100 rows a stage, against the exact optimum of the same loss."""
    encoding = Encoding.fit(read("adult"), task="classification")
    (X, y), (X_test, y_test) = (
        (rows.features.double().numpy(), rows.target.numpy())
        for rows in (encoding.encode(read(name)) for name in ("adult", "adult.test"))
    )
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y).predict(X_test)
    print("| Budget | Gradient mapping | Test decisions that differ | Test accuracy |\n" + "|---" * 4 + "|")
    for budget in budgets:
        model = ContinualClassifier(budget=budget, random_state=0)
        for start in range(0, len(y), 100):
            model.partial_fit(X[start : start + 100], y[start : start + 100])
        found, size = model.predict(X_test), cm.gradient_mapping(model.optimizer_)
        print(f"| {budget:,} | {size:.1e} | {np.mean(found != exact):.2%} | {np.mean(found == y_test):.2%} |")
    print(f"| The exact optimum | 0 | 0 | {np.mean(exact == y_test):.2%} |")


def picture(stages: int, file: Path | None) -> None:
    """CSVRG on a game of two numbers, whose saddle point has x = y = half the mean of the rows."""
    torch.manual_seed(0)
    rows = 2 + 2 * torch.randn(stages) + torch.linspace(0, 6, stages)
    x, y = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    optimizer = cm.CSVRG(
        [{"params": [x]}, {"params": [y], "maximize": True}],
        lambda a: ((x - a) ** 2 / 2 + x * y - y**2 / 2).mean(),
        lr=0.1,
        inner_steps=10,
        alpha=0.3,
        engine="eager",
    )
    records = []
    for row in rows.split(1):
        optimizer.observe(row)
        optimizer.step()
        snapshot = optimizer.snapshot[0].item()
        records.append(
            (x.item(), snapshot, optimizer.ifo, cm.gradient_mapping(optimizer), optimizer.refreshes)
        )
    found, snapshots, ifo, sizes, refreshes = np.array(records).T
    stage, refreshed = np.arange(1, stages + 1), np.diff(refreshes, prepend=0) > 0

    figure = Figure(figsize=(9, 2.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    left.plot(stage, rows.cumsum(0).numpy() / stage / 2, color="0.7", linewidth=4, label="saddle point")
    left.plot(stage, found, ".", markersize=4, label="after each stage")
    left.step(stage, snapshots, where="post", label="snapshot")
    left.set(title="The min player, x")
    left.legend(frameon=False)
    middle.bar(stage, np.diff(ifo, prepend=0), color=np.where(refreshed, "C1", "C0"), width=1)
    middle.set(title="Gradient calls (refreshes in orange)")
    right.semilogy(stage, sizes)
    right.set(title="Gradient mapping")
    for axis in (left, middle, right):
        axis.set_xlabel("Stage")
    if file:
        figure.savefig(file, dpi=90)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--plot", type=Path)
    given = options.parse_args()
    picture(5 if given.tiny else 80, given.plot)
    table(BUDGETS[:1] if given.tiny else BUDGETS)


if __name__ == "__main__":
    main()
