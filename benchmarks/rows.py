"""The time for a row and the distance from the optimum, against River's logistic regression.

Both fit logistic regression with λ = 1e-4 to the first rows of Adult, on one thread, and predict every row before they
learn it. River gets each row as a dict of its nonzero features, and the best of its step sizes. Times are the
processor's, the best of several runs taken in turns. A loop over rows, River's or ours, has its best for each 1,000
rows, so that a long run does not meet more of the machine's noise than a short one. Our times count from the
optimizer's construction, tracing included, with the kernels on disk and torch's lazy imports done.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure
from river import linear_model
from river import optim as river_optim
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from torch import Tensor

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

PENALTY = 1e-4
STRETCH = 1000
RIVER_RATES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0)

Rows = tuple[Tensor, ...]
Run = Callable[[Rows], tuple[np.ndarray, Tensor]]
"""Gives the seconds for each stretch of rows, and the last weights."""


def adult(rows: int, by_age: bool, scale: bool = True) -> Rows:
    """The features, a constant among them, labels of 0 or 1, and 1 for a man."""
    table = read("adult")[:rows]
    encoded = Encoding.fit(table, task="classification", scale=scale).encode(table)
    a = torch.nn.functional.pad(encoded.features, (0, 1), value=1.0)
    order = a[:, 0].argsort(stable=True) if by_age else torch.arange(len(a))
    is_male = torch.tensor([cell.strip() == "Male" for cell in table.cells("sex")])
    return a[order], encoded.target.float()[order], is_male.long()[order]


def loss(w: Tensor, batch: Rows) -> Tensor:
    a, b, *_ = batch
    return torch.nn.functional.binary_cross_entropy_with_logits(a @ w, b) + PENALTY / 2 * w.square().sum()


def above_optimum(data: Rows) -> Callable[[Tensor], float]:
    a, b = (field.double() for field in data[:2])
    best = LogisticRegression(
        C=1 / (PENALTY * len(a)), fit_intercept=False, tol=1e-10, solver="newton-cholesky"
    )
    least = loss(torch.from_numpy(best.fit(a.numpy(), b.numpy()).coef_[0]), (a, b))
    return lambda w: float(loss(w.detach().double(), (a, b)) - least)


def river(data: Rows, rate: float) -> tuple[np.ndarray, Tensor]:
    model = linear_model.LogisticRegression(river_optim.AdaGrad(rate), l2=PENALTY, intercept_lr=0)
    rows = [
        ({k: x for k, x in enumerate(a) if x}, bool(b))
        for a, b in zip(*(f.tolist() for f in data[:2]), strict=True)
    ]
    times = [time.process_time()]
    for start in range(0, len(rows), STRETCH):
        for x, y in rows[start : start + STRETCH]:
            model.predict_proba_one(x)
            model.learn_one(x, y)
        times.append(time.process_time())
    weights = model.weights
    return np.diff(times), torch.tensor([weights.get(k, 0.0) for k in range(data[0].shape[1])])


def ours(
    data: Rows, *, size: int = 1, live: bool = False, fair: bool = False, method=cm.AutoSaddle, **options
) -> tuple[np.ndarray, Tensor]:
    data = data if fair else data[:2]
    batches = list(zip(*(field.split(size) for field in data), strict=True)) if live else []
    w = torch.zeros(data[0].shape[1], requires_grad=True)
    times = [time.process_time()]
    optimizer = method(*(fair_problem(w) if fair else ([w], partial(loss, w))), seed=0, **options)
    for start in range(0, len(batches), STRETCH):
        for batch in batches[start : start + STRETCH]:
            optimizer.observe(batch)
            optimizer.step()
        times.append(time.process_time())
    if not live:
        optimizer.stream(data, samples_per_stage=size, predict=lambda batch: (batch[0] @ w).sigmoid())
        times.append(time.process_time())
    return np.diff(times), w


def fair_problem(w: Tensor) -> tuple[list[dict], Callable[[Rows], Tensor]]:
    fairness = cm.losses.Fairness("demographic_parity", bound=0.01)

    def fair_loss(batch: Rows) -> Tensor:
        a, b, group = batch
        score = a @ w
        fit = torch.nn.functional.binary_cross_entropy_with_logits(score, b)
        return fit + PENALTY / 2 * w.square().sum() + fairness(score, b, group)

    return [{"params": [w]}, *fairness.param_groups()], fair_loss


class Subclass(cm.AutoSaddle):
    pass


OURS: dict[str, Run] = {
    "Newton, stream": partial(ours, method=cm.ContinualNewton),
    "Newton, observe and step": partial(ours, method=cm.ContinualNewton, live=True),
    "Newton, Fairness, stream": partial(ours, method=cm.ContinualNewton, fair=True),
    **{f"stream, budget={budget}": partial(ours, budget=budget) for budget in (10, 30, 100, 300)},
    "stream, budget=300, 100 rows a stage": partial(ours, size=100),
    "stream, a subclass, budget=30": partial(ours, method=Subclass, budget=30),
    "stream, CSVRG with 10 steps": partial(ours, method=cm.CSVRG, inner_steps=10),
    **{f"observe and step, budget={budget}": partial(ours, budget=budget, live=True) for budget in (30, 300)},
    "Fairness, stream, budget=30": partial(ours, fair=True, budget=30),
    "Fairness, observe and step, budget=30": partial(ours, fair=True, budget=30, live=True),
}


def table(rows: int, rounds: int) -> dict[str, tuple[float, float]]:
    orders = [adult(rows, by_age=False), adult(rows, by_age=True), adult(rows, by_age=False, scale=False)]
    errors = [above_optimum(data) for data in orders]
    rates = [
        min(RIVER_RATES, key=lambda rate, data=data, error=error: error(river(data, rate)[1]))
        for data, error in zip(orders, errors, strict=True)
    ]
    best_rate = dict(zip(map(id, orders), rates, strict=True))
    runs = {"River, AdaGrad": lambda data: river(data, best_rate[id(data)])} | OURS
    times = [{name: run(orders[0])[0] for name, run in runs.items()} for _ in range(rounds)]
    print(
        f"River's best step sizes: {rates}\n\n"
        "| | µs a row | Times River's | File order | Sorted by age | Raw columns |\n|---|---|---|---|---|---|"
    )
    found = {}
    for name, run in runs.items():
        seconds, peer = (
            np.min([each[key] for each in times], 0).sum() / rows for key in (name, "River, AdaGrad")
        )
        with warnings.catch_warnings(
            action="ignore", category=cm.BoundWarning
        ):  # AutoSaddle's, on raw columns.
            gaps = [error(run(data)[1]) for data, error in zip(orders, errors, strict=True)]
        print(
            f"| {name} | {1e6 * seconds:.1f} | {seconds / peer:.2f} | {' | '.join(f'{gap:.1e}' for gap in gaps)} |",
            flush=True,
        )
        found[name] = 1e6 * seconds, gaps[0]
    return found


def growth(rows: int) -> None:
    """Rows are drawn from Adult with replacement. Each time is over the last half of the rows so far."""
    a, b, _ = adult(32_561, by_age=False)
    w, generator = torch.zeros(a.shape[1], requires_grad=True), torch.Generator().manual_seed(0)
    optimizer = cm.AutoSaddle([w], partial(loss, w), budget=30, seed=0)
    for end in (rows // 20, rows // 10, rows // 2, rows):
        drawn = torch.randint(len(a), (end - optimizer.samples,), generator=generator)
        batch, start = (a[drawn], b[drawn]), time.process_time()
        optimizer.stream(batch, predict=lambda batch: (batch[0] @ w).sigmoid())
        if end in (rows // 10, rows):
            print(f"up to {end:,} rows: {1e6 * (time.process_time() - start) / len(drawn):.1f} µs a row")


def live_estimators(rows: int, rounds: int) -> None:
    """Each row is an array of its own, which is predicted and then learned. The first only begins the model."""
    data = adult(rows, by_age=False)
    X = data[0][:, :-1].double().numpy()
    y, group = (field.long().numpy() for field in data[1:])
    options = {"random_state": 0}

    def live(model, predict: str, first: dict, **columns: np.ndarray) -> np.ndarray:
        calls = [
            {"X": X[k : k + 1], "y": y[k : k + 1]} | {name: x[k : k + 1] for name, x in columns.items()}
            for k in range(rows)
        ]
        times = [time.process_time()]
        model.partial_fit(**calls[0], **first)
        for start in range(0, rows, STRETCH):
            for call in calls[max(start, 1) : start + STRETCH]:
                getattr(model, predict)(call["X"])
                model.partial_fit(**call)
            times.append(time.process_time())
        return np.diff(times)

    classes = {"classes": [0, 1]}
    runs = {
        "River": lambda: river(data, 0.1)[0],
        "ContinualClassifier": lambda: live(ContinualClassifier(**options), "predict_proba", classes),
        "ContinualRegressor": lambda: live(ContinualRegressor(**options), "predict", {}),
        "ContinualClassifier with fairness": lambda: live(
            ContinualClassifier(fairness="demographic_parity", **options),
            "predict_proba",
            classes,
            sensitive_features=group,
        ),
    }
    with warnings.catch_warnings(action="ignore"):  # The first few rows cannot meet a bound.
        times = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    best = {name: np.min([each[name] for each in times], 0).sum() / rows for name in runs}
    for name, seconds in best.items():
        print(f"live, {name}: {1e6 * seconds:.1f} µs a row, {seconds / best['River']:.1f} times River's")


def grid_search(rows: int) -> None:
    """Each of its fits builds an optimizer."""
    a, b, _ = (field.numpy() for field in adult(rows, by_age=False))
    search = GridSearchCV(
        ContinualClassifier(random_state=0), {"penalty": [1e-4, 1e-3, 1e-2]}, cv=3, refit=False
    )
    for _ in range(2):  # The first may compile.
        start = time.process_time()
        search.fit(a, b)
    print(f"a fit in a grid search on {rows:,} rows: {(time.process_time() - start) / 9:.2f} s")


def plot(found: dict[str, tuple[float, float]], file: str) -> None:
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    axis = figure.subplots()
    lines = {
        "River, AdaGrad": "River",
        "AutoSaddle.stream": "stream, budget",
        "AutoSaddle, observe and step": "observe",
        "ContinualNewton.stream": "Newton, stream",
        "ContinualNewton, observe and step": "Newton, observe",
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
    figure.legend(frameon=False, loc="outside right center", fontsize=9)
    figure.savefig(file, dpi=90)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--plot", metavar="FILE")
    given = options.parse_args()
    torch.set_num_threads(1)
    found = table(*((240, 1) if given.tiny else (16_000, 5)))
    growth(2000 if given.tiny else 1_000_000)
    live_estimators(*((240, 1) if given.tiny else (16_000, 3)))
    grid_search(240 if given.tiny else 1000)
    if given.plot:
        plot(found, given.plot)


if __name__ == "__main__":
    main()
