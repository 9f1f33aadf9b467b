"""model="trees" on a stream against LightGBM on all rows at once, alone and under Fairlearn's reduction.

The part "tables" has no bound, and also shows the linear model and the network. The part "fair" has Adult by sex.
Our models get 100 rows a call, untuned. LightGBM has its defaults, and the same features. Times are processor
seconds: a peer's fit on all rows, and the mean of all our calls, with the growths and any compiling.
"""

import time
from pathlib import Path

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score, root_mean_squared_error

from benchmarks import fairness
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

TABLES = [
    *(("classification", data, None) for data in ("adult", "bank", "law-school", "phishing", "splice")),
    ("classification", "sklearn-digits", None),
    ("regression", "adult", "hours-per-week"),
    ("regression", "bank", "age"),
    ("regression", "law-school", "lsat"),
]
CASES = fairness.CASES[:2]
BOUNDS = 0.01, 0.03, 0.06, 0.12
ROWS = 100


def streamed(model, X: np.ndarray, y: np.ndarray, **columns: np.ndarray) -> float:
    """The mean time of a call."""
    starts = range(0, len(y), ROWS)
    began = time.process_time()
    for start in starts:
        new = slice(start, start + ROWS)
        model.partial_fit(X[new], y[new], **{name: column[new] for name, column in columns.items()})
    return (time.process_time() - began) / len(starts)


def quality(model, X: np.ndarray, y: np.ndarray) -> str:
    if not hasattr(model, "predict_proba"):
        return f"RMSE {root_mean_squared_error(y, model.predict(X)):.4f}"
    chances = model.predict_proba(X)
    auc = roc_auc_score(y, chances[:, 1] if chances.shape[1] == 2 else chances, multi_class="ovr")
    return f"accuracy {np.mean(model.predict(X) == y):.4f}, AUC {auc:.4f}"


def compare(task: str, data: str, target: str | None) -> None:
    """Adult has its own test file. The others are shuffled and split 70/30."""
    table = read(data)
    encoding = Encoding.fit(table, task=task, target=target, sparse=False)
    parts = [encoding.encode(own) for own in ([table, read("adult.test")] if data == "adult" else [table])]
    X = np.concatenate([rows.features.double().numpy() for rows in parts])
    y = np.concatenate([rows.target.numpy() for rows in parts])
    order = np.arange(len(y)) if data == "adult" else np.random.default_rng(0).permutation(len(y))
    seen, test = np.split(order, [len(parts[0]) if data == "adult" else int(0.7 * len(y))])
    if task == "regression":
        y = encoding.decode(y)
    peer, ours = (
        (LGBMRegressor, ContinualRegressor) if task == "regression" else (LGBMClassifier, ContinualClassifier)
    )
    print(data, target or "", f"({len(seen):,} rows)")
    began = time.process_time()
    model = peer(verbose=-1, n_jobs=1).fit(X[seen], y[seen])
    seconds = time.process_time() - began
    print(f"  LightGBM: {quality(model, X[test], y[test])}, {seconds:.3f} s a fit", flush=True)
    for name in ("trees", "network", "linear"):
        model = ours(model=name, random_state=0)
        seconds = streamed(model, X[seen], y[seen])
        print(f"  {name}: {quality(model, X[test], y[test])}, {seconds:.3f} s a call", flush=True)


def fair_trees(case: tuple[str, str, str], bound: float) -> dict[str, float]:
    X, y, group = fairness.split(*case[:2])[0]
    model = ContinualClassifier(model="trees", fairness=case[2], bound=bound, random_state=0)
    seconds = streamed(model, X, y, sensitive_features=group)
    return fairness.measures(case, model.predict, model.decision_function) | {"seconds an update": seconds}


def plot(file: Path | None, bounds: tuple[float, ...]) -> None:
    """Fairlearn bounds each group's distance from the overall rate, so it also gets a tighter bound."""
    peer = LGBMClassifier(verbose=-1, n_jobs=1)
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axis, case in zip(figure.subplots(1, len(CASES)), CASES, strict=True):
        lines = {
            'model="trees", on a stream': [fair_trees(case, bound) for bound in bounds],
            "Fairlearn over LightGBM, on all rows": [
                fairness.fairlearn(case, bound, peer) for bound in (bounds[0] / 2, *bounds)
            ],
            "LightGBM": [fairness.unbounded(case, peer)],
        }
        for name, points in lines.items():
            axis.plot(
                *([point[key] for point in points] for key in ("gap, rows seen", "accuracy")),
                "o-",
                label=name,
            )
            for point in points:
                print(*case, f"{name}:", *(f"{key} {value:.4g};" for key, value in point.items()), flush=True)
        axis.set(
            title=", ".join(case).replace("_", " "), xlabel="Gap on the rows seen", ylabel="Test accuracy"
        )
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    if file:
        figure.savefig(file, dpi=90)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("part", nargs="?", choices=["tables", "fair"], help="by default, both")
    options.add_argument("--plot", type=Path, help="of the part fair")
    given = options.parse_args()
    if given.part != "fair":
        for table in TABLES[:1] if given.tiny else TABLES:
            compare(*table)
    if given.part != "tables":
        plot(given.plot, BOUNDS[-1:] if given.tiny else BOUNDS)


if __name__ == "__main__":
    main()
