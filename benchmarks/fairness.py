"""ContinualClassifier on a stream against Fairlearn and logistic regression on all rows at once.

The part "table" has six cases at a bound of 0.01, "bounds" has accuracy against the gap for several bounds, and
"course" follows one run from its first rows to its last.

All models get the same features, without the protected column. Fairlearn's model is a random mixture, and is
measured by its expectation. Times are processor seconds: a peer's fit on all rows, and our mean stage
in the second half.
"""

import time
from functools import cache
from pathlib import Path

import numpy as np
from fairlearn.reductions import DemographicParity, EqualizedOdds, ExponentiatedGradient
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.estimators import ContinualClassifier

PARITY, ODDS = "demographic_parity", "equalized_odds"
CASES = [
    ("adult", "sex", PARITY),
    ("adult", "sex", ODDS),
    ("adult", "race", PARITY),
    ("law-school", "race", PARITY),
    ("law-school", "race", ODDS),
    ("bank", "marital", PARITY),
]
PLOTTED, BOUNDS = [CASES[0], CASES[4]], (0.01, 0.03, 0.06, 0.12)
LOGISTIC = LogisticRegression(max_iter=1000)
ROWS_BETWEEN_CHECKS = 100
LARGE_GROUP = 200

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


@cache
def split(data: str, protected: str) -> tuple[Rows, Rows]:
    """Adult has its own test file. The others are shuffled and split 70/30."""
    table = read(data)
    encoding = Encoding.fit(table, task="classification", protected=protected)

    def arrays(name: str) -> Rows:
        rows = encoding.encode(read(name))
        return rows.features.double().numpy(), rows.target.numpy(), rows.group.numpy()

    if data == "adult":
        return arrays(data), arrays("adult.test")
    whole = arrays(data)
    parts = np.split(np.random.default_rng(0).permutation(len(whole[1])), [int(0.7 * len(whole[1]))])
    return tuple(tuple(field[part] for field in whole) for part in parts)


def gap(chosen: np.ndarray, y: np.ndarray, group: np.ndarray, criterion: str) -> float:
    cells = [y >= 0] if criterion == PARITY else [y == 0, y == 1]
    return max(
        np.ptp([chosen[among & (group == g)].mean() for g in np.unique(group[among])]) for among in cells
    )


def measures(case: tuple[str, str, str], chance, score) -> dict[str, float]:
    """``chance`` gives each row's chance of a positive decision."""
    (seen, *labels), (X, y, group) = split(*case[:2])
    chosen = chance(X)
    right = np.where(y == 1, chosen, 1 - chosen)
    return {
        "accuracy": right.mean(),
        "balanced accuracy": (right[y == 0].mean() + right[y == 1].mean()) / 2,
        "AUC": roc_auc_score(y, score(X)),
        "gap, rows seen": gap(chance(seen), *labels, case[2]),
        "gap, test": gap(chosen, y, group, case[2]),
    }


def unbounded(case: tuple[str, str, str], learner=LOGISTIC) -> dict[str, float]:
    (X, y, _), start = split(*case[:2])[0], time.process_time()
    model = clone(learner).fit(X, y)
    seconds = time.process_time() - start
    found = measures(case, model.predict, lambda X: model.predict_proba(X)[:, 1])
    return found | {"seconds an update": seconds}


def fairlearn(case: tuple[str, str, str], bound: float = 0.01, learner=LOGISTIC) -> dict[str, float]:
    (X, y, group), start = split(*case[:2])[0], time.process_time()
    constraint = (DemographicParity if case[2] == PARITY else EqualizedOdds)(difference_bound=bound)
    model = ExponentiatedGradient(clone(learner), constraint).fit(X, y, sensitive_features=group)
    seconds = time.process_time() - start
    parts = [(weight, model.predictors_[k]) for k, weight in model.weights_.items() if weight]

    def chance(X: np.ndarray) -> np.ndarray:
        return sum(weight * part.predict(X) for weight, part in parts)

    def score(X: np.ndarray) -> np.ndarray:
        """Fairlearn offers no scores. This ranks better than its chances do."""
        return sum(weight * part.predict_proba(X)[:, -1] for weight, part in parts)

    return measures(case, chance, score) | {"seconds an update": seconds}


def continual(
    case: tuple[str, str, str], bound: float = 0.01, rows: int = 100, seed: int = 0
) -> dict[str, float]:
    X, y, group = split(*case[:2])[0]
    model = ContinualClassifier(fairness=case[2], bound=bound, samples_per_stage=rows, random_state=seed)
    gaps, seconds, size = [], [], max(rows, ROWS_BETWEEN_CHECKS // rows * rows)
    for stop in range(size, len(y) + size, size):
        new, start = slice(stop - size, stop), time.process_time()
        model.partial_fit(X[new], y[new], classes=[0, 1], sensitive_features=group[new])
        seconds.append((time.process_time() - start) * rows / size)
        is_large = np.bincount(group[:stop]) >= LARGE_GROUP
        if is_large.sum() > 1 or stop >= len(y):
            seen = np.flatnonzero(is_large[group[:stop]] | (is_large.sum() < 2))
            gaps.append(gap(model.predict(X[seen]), y[seen], group[seen], case[2]))
    return measures(case, model.predict, model.decision_function) | {
        "seconds an update": np.mean(seconds[len(seconds) // 2 :]),
        "on the way: median gap": np.median(gaps),
        "95th percentile": np.quantile(gaps, 0.95),
        "largest": max(gaps),
    }


def table(cases: list[tuple[str, str, str]], rows: int, seed: int) -> None:
    peers = {"logistic": unbounded, "Fairlearn": fairlearn} if (rows, seed) == (100, 0) else {}
    for case in cases:
        for name, method in (
            peers | {"continual": lambda case: continual(case, rows=rows, seed=seed)}
        ).items():
            print(
                *case, f"{name}:", *(f"{key} {value:.4g};" for key, value in method(case).items()), flush=True
            )


def plot(file: Path | None, bounds: tuple[float, ...]) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axis, case in zip(figure.subplots(1, len(PLOTTED)), PLOTTED, strict=True):
        lines = {
            "ContinualClassifier, on a stream": [continual(case, bound) for bound in bounds],
            "Fairlearn, on all rows": [fairlearn(case, bound) for bound in bounds],
            "Logistic regression": [unbounded(case)],
        }
        for name, points in lines.items():
            x, y = ([point[key] for point in points] for key in ("gap, rows seen", "accuracy"))
            axis.plot(x, y, "o-", label=name)
            print(*case, name, np.round(x, 4), np.round(y, 4), flush=True)
        axis.set(
            title=", ".join(case).replace("_", " "), xlabel="Gap on the rows seen", ylabel="Test accuracy"
        )
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if file:
        figure.savefig(file, dpi=90)


def course(file: Path | None, checks: int) -> None:
    """The first case as its rows arrive, beside logistic regression that is fitted again on all rows seen."""
    (X, y, group), (X_test, y_test, _) = split(*CASES[0][:2])
    ours, stops = (
        ContinualClassifier(fairness=PARITY, bound=0.01, random_state=0),
        range(100, len(y) + 100, 100),
    )
    lines = {
        "scikit-learn's logistic regression, refitted": [],
        "ContinualClassifier(bound=0.01), updated": [],
    }
    for stop in stops:
        new = slice(stop - 100, stop)
        ours.partial_fit(X[new], y[new], sensitive_features=group[new])
        if stop == stops[-1] or stop in stops[:: max(1, len(stops) // checks)]:
            refitted = clone(LOGISTIC).fit(X[:stop], y[:stop])
            for points, model in zip(lines.values(), (refitted, ours), strict=True):
                seen = gap(model.predict(X[:stop]), y[:stop], group[:stop], PARITY)
                points.append((min(stop, len(y)), 100 * seen, 100 * model.score(X_test, y_test)))
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (name, points), color in zip(lines.items(), ("C7", "C0"), strict=True):
        rows, gaps, accuracies = np.array(points).T
        left.plot(rows, gaps, label=name, color=color)
        right.plot(rows, accuracies, color=color)
        print(f"{name}: at the end a gap of {gaps[-1]:.2f} points, and {accuracies[-1]:.2f}% right")
    left.axhline(1, linestyle=":", color="black", linewidth=1, label="the bound")
    right.axhline(100 * max(y_test.mean(), 1 - y_test.mean()), linestyle="--", color="C3", label="always no")
    left.set(
        title="Gap between men and women in the rate of yes", xlabel="Rows seen", ylabel="Percentage points"
    )
    right.set(title="Accuracy on new people", xlabel="Rows seen", ylabel="Percent")
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    if file:
        figure.savefig(file, dpi=90)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("part", nargs="?", choices=["table", "bounds", "course"], help="by default, all")
    options.add_argument("--rows", type=int, default=100, help="rows a stage; the peers run with 100 only")
    options.add_argument("--seed", type=int, default=0, help="of our model; the peers run with 0 only")
    options.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="by number, from 0")
    options.add_argument("--plot", type=Path)
    given = options.parse_args()
    if given.plot and given.part not in ("bounds", "course"):
        options.error("--plot needs the part bounds or course")
    if given.part in ("table", None):
        table([CASES[k] for k in ([0] if given.tiny else given.cases)], given.rows, given.seed)
    if given.part in ("bounds", None):
        plot(given.plot, BOUNDS[-1:] if given.tiny else BOUNDS)
    if given.part in ("course", None):
        course(given.plot, checks=100)


if __name__ == "__main__":
    main()
