"""The estimators' defaults on a stream, against LogisticRegression and RidgeCV on the same rows at once.

Each table is shuffled, and 30% of it is held out. The first 100 rows come ten a stage, and the others 100 a stage.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import accuracy_score, root_mean_squared_error

from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

TARGETS = {
    "classification": [
        *((data, None) for data in ("adult", "bank", "law-school")),
        *((data, None) for data in ("sklearn-breast-cancer", "sklearn-wine", "sklearn-digits")),
    ],
    "regression": [
        ("sklearn-diabetes", None),
        ("adult", "hours-per-week"),
        ("bank", "age"),
        ("law-school", "lsat"),
        ("law-school", "zgpa"),
    ],
}


def compare(task: str, data: str, target: str | None) -> None:
    table = read(data)
    rows = Encoding.fit(table, task=task, target=target).encode(table)
    order = np.random.default_rng(0).permutation(len(rows))
    X, y, kept = rows.features.double().numpy()[order], rows.target.numpy()[order], int(0.7 * len(rows))
    if task == "regression":
        ours, peer, measure, options = (
            ContinualRegressor(random_state=0),
            RidgeCV(),
            root_mean_squared_error,
            {},
        )
    else:
        ours, peer = ContinualClassifier(random_state=0), LogisticRegression(max_iter=1000)
        measure, options = accuracy_score, {"classes": np.unique(y)}
    start = 0
    for stop in [*range(10, 100, 10), *range(100, kept, 100), kept]:
        ours.partial_fit(X[start:stop], y[start:stop], **options)
        start = stop
        if stop in (100, kept):
            found = (
                measure(y[kept:], model.predict(X[kept:])) for model in (ours, peer.fit(X[:stop], y[:stop]))
            )
            print(task, data, target or "", stop, "rows: ours {:.4f}, peer {:.4f}".format(*found), flush=True)


def main() -> None:
    tiny = parser(__doc__).parse_args().tiny
    for task, cases in TARGETS.items():
        for case in cases[:1] if tiny else cases:
            compare(task, *case)


if __name__ == "__main__":
    main()
