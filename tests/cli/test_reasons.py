"""``predict --reasons``, and a run's ``explain``."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.cli.helpers import QUICK, loans, write_loans
from torch_cminimax import load_run

pytestmark = pytest.mark.usefixtures("no_plot")

AT_ONCE = "--samples-per-stage", 300, "--out", "run"


@pytest.mark.parametrize("flags", [(), ("--hidden", 4, "--engine", "eager")])
def test_reasons_are_the_columns_that_lower_the_score_most(cminimax, flags):
    data = write_loans("loans.csv", loans(300))
    cminimax("fit", data, "--problem", "classification", "--protected", "sex", *flags, *AT_ONCE)
    lines = pd.read_csv(io.StringIO(cminimax("predict", "run", data, "--reasons", 4).out))
    parts = load_run("run").explain(data)
    assert list(parts) == ["age", "city", "income", "base"]
    np.testing.assert_allclose(parts.sum(axis=1), lines.score, atol=1e-5)
    assert np.ptp(parts.base) < 1e-4
    income = pd.read_csv(data).income
    assert (lines.reason_1[income < 40] == "income").all()
    assert "income" not in lines[income > 60].filter(like="reason").to_numpy()
    assert (lines.filter(like="reason").notna().sum(axis=1) == (parts.iloc[:, :3] < 0).sum(axis=1)).all()


def test_a_regression_s_parts_are_on_the_target_s_scale(cminimax):
    data = write_loans("loans.csv", loans(300))
    cminimax("fit", data, "--problem", "regression", "--target", "income", *AT_ONCE)
    model = load_run("run")
    parts = model.explain(pd.read_csv(data))
    np.testing.assert_allclose(parts.sum(axis=1), model.predict(data), rtol=1e-6)
    assert parts.base[0] == pytest.approx(pd.read_csv(data).income.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--problem", "classification", "--target", "city"), "more than two classes"),
        ((), "gives no reasons"),
    ],
)
def test_reasons_that_would_mean_nothing_are_refused(cminimax, refused, flags, message):
    data = write_loans("loans.csv", loans(30))
    cminimax("fit", data, *flags, *QUICK, *AT_ONCE)
    assert message in refused("predict", "run", data, "--reasons", 2)
