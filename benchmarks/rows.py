"""The time for a row and the distance from the optimum, against River's logistic regression.

Both fit logistic regression with λ = 1e-4 to the first rows of Adult, on one thread, and predict every row before they
learn it. River gets each row as a dict of its nonzero features, and the best of its step sizes. Times are the
processor's, the best of several runs taken in turns, and leave out the first rows, during which our loss is traced.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from river import linear_model
from river import optim as river_optim
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read

PENALTY, WARM_UP = 1e-4, 100
RIVER_RATES = (0.03, 0.1, 0.3, 1.0)

Rows = tuple[Tensor, Tensor]
Run = Callable[[Rows], tuple[float, Tensor]]
"""Gives the seconds for a row, and the last weights."""


def adult(rows: int, by_age: bool) -> Rows:
    """The features, a constant among them, and labels of 0 or 1."""
    table = read("adult")[:rows]
    encoded = Encoding.fit(table, task="classification").encode(table)
    a = torch.nn.functional.pad(encoded.features, (0, 1), value=1.0)
    order = a[:, 0].argsort(stable=True) if by_age else torch.arange(len(a))
    return a[order], encoded.target.float()[order]


def loss(w: Tensor, batch: Rows) -> Tensor:
    a, b = batch
    return torch.nn.functional.binary_cross_entropy_with_logits(a @ w, b) + PENALTY / 2 * w.square().sum()


def above_optimum(data: Rows) -> Callable[[Tensor], float]:
    a, b = (field.double() for field in data)
    best = LogisticRegression(
        C=1 / (PENALTY * len(a)), fit_intercept=False, tol=1e-10, solver="newton-cholesky"
    )
    least = loss(torch.from_numpy(best.fit(a.numpy(), b.numpy()).coef_[0]), (a, b))
    return lambda w: float(loss(w.detach().double(), (a, b)) - least)


def river(data: Rows, rate: float) -> tuple[float, Tensor]:
    model = linear_model.LogisticRegression(river_optim.AdaGrad(rate), l2=PENALTY, intercept_lr=0)
    rows = [
        ({k: x for k, x in enumerate(a) if x}, bool(b))
        for a, b in zip(*(f.tolist() for f in data), strict=True)
    ]
    start = time.process_time()
    for x, y in rows:
        model.predict_proba_one(x)
        model.learn_one(x, y)
    seconds, weights = time.process_time() - start, model.weights
    return seconds / len(rows), torch.tensor([weights.get(k, 0.0) for k in range(data[0].shape[1])])


def ours(
    data: Rows, *, size: int = 1, live: bool = False, method=cm.AutoSaddle, **options
) -> tuple[float, Tensor]:
    w = torch.zeros(data[0].shape[1], requires_grad=True)
    optimizer = method([w], partial(loss, w), seed=0, **options)
    learn = partial(optimizer.stream, samples_per_stage=size, predict=lambda batch: (batch[0] @ w).sigmoid())
    first = max(WARM_UP, 3 * size) if len(data[0]) > 6 * size else size
    learn(tuple(field[:first] for field in data))
    rest = tuple(field[first:] for field in data)
    batches = list(zip(*(field.split(size) for field in rest), strict=True)) if live else []
    start = time.process_time()
    for batch in batches:
        optimizer.observe(batch)
        optimizer.step()
    if not live:
        learn(rest)
    return (time.process_time() - start) / len(rest[0]), w


OURS: dict[str, Run] = {
    **{f"stream, budget={budget}": partial(ours, budget=budget) for budget in (10, 30, 100, 300)},
    "stream, budget=300, 100 rows a stage": partial(ours, size=100),
    "stream, CSVRG with 10 steps": partial(ours, method=cm.CSVRG, inner_steps=10),
    **{f"observe and step, budget={budget}": partial(ours, budget=budget, live=True) for budget in (30, 300)},
}


def table(rows: int, rounds: int) -> dict[str, tuple[float, float]]:
    orders = [adult(rows, by_age) for by_age in (False, True)]
    errors = [above_optimum(data) for data in orders]
    rates = [
        min(RIVER_RATES, key=lambda rate, data=data, error=error: error(river(data, rate)[1]))
        for data, error in zip(orders, errors, strict=True)
    ]
    runs = {"River, AdaGrad": lambda data: river(data, rates[data is orders[1]])} | OURS
    times = [{name: run(orders[0])[0] for name, run in runs.items()} for _ in range(rounds)]
    print(
        f"River's best step sizes: {rates}\n\n"
        "| | µs a row | Times River's | File order | Sorted by age |\n|---|---|---|---|---|"
    )
    found = {}
    for name, run in runs.items():
        seconds, peer = (min(each[key] for each in times) for key in (name, "River, AdaGrad"))
        gaps = [error(run(data)[1]) for data, error in zip(orders, errors, strict=True)]
        print(
            f"| {name} | {1e6 * seconds:.1f} | {seconds / peer:.2f} | {gaps[0]:.1e} | {gaps[1]:.1e} |",
            flush=True,
        )
        found[name] = 1e6 * seconds, gaps[0]
    return found


def growth(rows: int) -> None:
    """Rows are drawn from Adult with replacement. Each time is over the last half of the rows so far."""
    a, b = adult(32_561, by_age=False)
    w, generator = torch.zeros(a.shape[1], requires_grad=True), torch.Generator().manual_seed(0)
    optimizer = cm.AutoSaddle([w], partial(loss, w), budget=30, seed=0)
    for end in (rows // 20, rows // 10, rows // 2, rows):
        drawn = torch.randint(len(a), (end - optimizer.samples,), generator=generator)
        batch, start = (a[drawn], b[drawn]), time.process_time()
        optimizer.stream(batch, predict=lambda batch: (batch[0] @ w).sigmoid())
        if end in (rows // 10, rows):
            print(f"up to {end:,} rows: {1e6 * (time.process_time() - start) / len(drawn):.1f} µs a row")


def plot(found: dict[str, tuple[float, float]], file: str) -> None:
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axis = figure.subplots()
    lines = {
        "River, AdaGrad": "River",
        "AutoSaddle.stream": "stream, budget",
        "AutoSaddle, observe and step": "observe",
    }
    for label, start in lines.items():
        points = {
            name: point for name, point in found.items() if name.startswith(start) and "rows" not in name
        }
        axis.loglog(*np.array(list(points.values())).T, "o-", label=label)
        for name, point in points.items():
            axis.annotate(
                name.partition(", ")[2] * ("=" in name), point, (5, 4), textcoords="offset points", fontsize=8
            )
    axis.set(xlabel="Microseconds for a row", ylabel="Loss above the optimum", xmargin=0.2, ymargin=0.1)
    axis.legend(frameon=False)
    figure.savefig(file, dpi=90)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--plot", metavar="FILE")
    given = options.parse_args()
    torch.set_num_threads(1)
    found = table(*((240, 1) if given.tiny else (8000, 3)))
    growth(2000 if given.tiny else 1_000_000)
    if given.plot:
        plot(found, given.plot)


if __name__ == "__main__":
    main()
