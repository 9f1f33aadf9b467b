"""A later file is compared with what the run has seen, and is learned whatever comes of that."""

import shutil

import numpy as np
import pandas as pd
import pytest

from tests.cli.helpers import summary
from torch_cminimax.cli import _report, main

pytestmark = pytest.mark.usefixtures("no_plot")


def table(rows, seed):
    generator = np.random.default_rng(seed)
    income = generator.normal(50, 10, rows)
    return pd.DataFrame(
        {
            "day": 10 * bool(seed) + np.arange(rows) // 100,
            "age": generator.integers(18, 70, rows),
            "city": generator.choice(["Oslo", "Rome", "Bern"], rows),
            "income": income.round(2),
            "sex": generator.choice(["F", "M"], rows),
            "approved": np.where(income + generator.normal(0, 5, rows) > 40, "yes", "no"),
        }
    )


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surprises")
    table(1000, seed=0).to_csv(folder / "first.csv", index=False)
    flags = "--problem classification --samples-per-stage 200 --engine eager"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_report, "plot_progress", lambda *_: None)
        assert main(["fit", str(folder / "first.csv"), *flags.split(), "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.fixture
def said(saved, cminimax):
    def said(rows):
        shutil.copytree(saved, "run")
        rows.to_csv("later.csv", index=False)
        err = cminimax("fit", "later.csv", "--resume", "run").err
        assert summary("run")["samples"] == 1000 + len(rows)
        return err

    return said


@pytest.mark.parametrize("rows", [1, 20, 200, 1000])
def test_an_ordinary_file_is_quiet(said, rows):
    assert "warning" not in said(table(rows, seed=rows))


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        ({"approved": lambda x: x.approved.map({"yes": "no", "no": "yes"})}, "log loss on them"),
        ({"approved": lambda x: x.approved.to_numpy()[::-1]}, "A constant prediction does better"),
        ({"age": lambda x: x.age + 15}, "'age' has a mean of"),
        ({"age": None}, "'age' is missing in 100% of them, against 0%"),
        ({"age": 44}, "'age' is 44 in 100%"),
        ({"city": "Rome"}, "'city' is 'Rome' in 100%"),
        ({"city": None}, "'city' is missing in 100%"),
    ],
)
def test_a_fault_is_named(said, change, finding):
    err = said(table(200, seed=1).assign(**change))
    assert finding in err
    assert "cminimax rollback run" in err


def test_the_groups_of_a_fair_model_are_compared_too(cminimax):
    table(100, seed=0).to_csv("first.csv", index=False)
    table(50, seed=1).assign(sex="F").to_csv("later.csv", index=False)
    flags = "--problem classification --protected sex --fairness demographic_parity --samples-per-stage 50"
    cminimax("fit", "first.csv", *flags.split(), "--engine", "eager", "--out", "run")
    assert "'sex' is 'F' in 100%" in cminimax("fit", "later.csv", "--resume", "run").err


@pytest.mark.parametrize(
    ("flags", "loss"),
    [("--problem regression --target income", "squared error"), ("--problem auc", "error rate")],
)
def test_other_tasks_have_their_own_loss(cminimax, flags, loss):
    table(400, seed=0).to_csv("first.csv", index=False)
    later = table(100, seed=1)
    later.assign(income=100 - later.income).to_csv("later.csv", index=False)
    quick = "--samples-per-stage 200 --optimizer newton --engine eager"
    cminimax("fit", "first.csv", *flags.split(), *quick.split(), "--out", "run")
    assert f"{loss} on them" in cminimax("fit", "later.csv", "--resume", "run").err
