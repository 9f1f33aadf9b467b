import numpy as np


def streamed(model, X, y, size=100, classes=None, **columns):
    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        given = {name: column[rows] for name, column in columns.items()}
        model.partial_fit(X[rows], y[rows], **given, **({} if classes is None else {"classes": classes}))
    return model


def numbers(rows, seed=0):
    """Five columns, a number that they explain, a label, and a group that goes with the first column."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 5))
    score = X @ np.linspace(1, -1, 5)
    label = (score + random.logistic(size=rows) > 0).astype(int)
    return (
        X,
        score + 0.3 * random.normal(size=rows),
        label,
        (X[:, 0] + random.normal(size=rows) > 0).astype(int),
    )


def gap(decisions, group, weight=None):
    weight = np.ones(len(group)) if weight is None else weight
    return np.ptp([np.average(decisions[group == k], weights=weight[group == k]) for k in np.unique(group)])
