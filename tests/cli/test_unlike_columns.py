"""The command on columns that it does not standardize, in its usual float32."""

import numpy as np
import pytest
import torch
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.cli.helpers import assert_same_run
from tests.estimators.test_unlike_columns import table
from torch_cminimax import load_run


@pytest.mark.usefixtures("no_plot")
@pytest.mark.parametrize("kind", ["sparse", "contrary cell"])
def test_a_libsvm_file_in_raw_units_is_learned_and_resumed(cminimax, kind):
    X, score = table(kind)
    y = score > 0
    flags = ("--problem", "classification", "--optimizer", "auto", "--samples-per-stage", 20)
    for name, rows in {"all": slice(None), "first": slice(900), "later": slice(900, None)}.items():
        dump_svmlight_file(X[rows], y[rows], name, zero_based=False)
    cminimax("fit", "all", *flags, "--out", "unbroken")
    cminimax("fit", "first", *flags, "--out", "run")
    cminimax("fit", "later", "--resume", "run")
    assert_same_run("run", "unbroken")

    with torch.no_grad():
        chances = load_run("run")(torch.tensor(X).float()).double().softmax(1).numpy()
    best = LogisticRegression(solver="newton-cholesky").fit(X, y)
    assert log_loss(y, chances) == pytest.approx(log_loss(y, best.predict_proba(X)), abs=5e-3)
    assert np.mean(chances.argmax(1) == best.predict(X)) > 0.98
