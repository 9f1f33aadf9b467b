"""The command decides at the user's threshold, and reports on those very decisions."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.cli.helpers import assert_same_run, summary
from tests.losses.streams import table
from torch_cminimax import load_run
from torch_cminimax.cli import _train

pytestmark = pytest.mark.usefixtures("no_plot")

PLAIN = "--problem", "classification", "--protected", "group", "--samples-per-stage", 100
FAIR = *PLAIN, "--fairness", "demographic_parity"


@pytest.fixture
def rows(folder):
    features, _, label, group = table(shares=(0.6, 0.4))
    rows = pd.DataFrame(features[:, :5]).add_prefix("x").assign(group=np.array(["a", "b"])[group])
    rows["label"] = np.where(label, "yes", "no")
    rows[:2000].to_csv("first.csv", index=False)
    rows[2000:].to_csv("later.csv", index=False)
    return rows


def rates(run, rows):
    """Of all rows, and of the lower and the higher group."""
    chosen = pd.Series(load_run(run).predict(rows) == "yes", rows.index)
    return chosen.mean(), *sorted(chosen.groupby(rows.group).mean())


def test_predictions_and_measures_are_at_the_threshold(cminimax, rows):
    flags = "--threshold", 0.8, "--held-out", "later.csv", "--predictions", "live.csv", "--out", "run"
    said = cminimax("fit", "first.csv", *FAIR, *flags).out
    found = summary("run")
    later = pd.read_csv(io.StringIO(cminimax("predict", "run", "later.csv").out))
    live = pd.read_csv("live.csv")
    for lines in (later, live):
        assert ((lines.prediction == "yes") == (lines.probability_yes > 0.8)).all()
    assert (load_run("run").predict("later.csv") == later.prediction).all()
    assert found["progressive_accuracy"] == pytest.approx((live.prediction == rows.label[:2000]).mean())
    assert found["held_out_accuracy"] == pytest.approx((later.prediction == rows.label[2000:].values).mean())
    rate, lower, higher = rates("run", rows[2000:])
    assert found["held_out_positive_rate"] == pytest.approx(rate)
    assert found["held_out_demographic_parity_difference"] == pytest.approx(higher - lower)
    assert sorted(own["held_out_rate"] for own in found["groups"].values()) == pytest.approx([lower, higher])
    rate, lower, higher = rates("run", rows[:2000])
    assert (found["threshold"], found["positive_rate"]) == pytest.approx((0.8, rate))
    assert found["fairness/gap"] == pytest.approx(higher - lower)
    assert higher - lower < 0.015
    assert ("threshold" in said, "positive rate" in said, "ratio" in said) == (True, True, False)


def test_each_row_meets_the_threshold_of_its_own_stage(cminimax, rows, monkeypatch):
    flags = "--positive-rate", 0.2, "--problem", "classification", "--samples-per-stage", 20
    for name in ("together", "singly"):
        cminimax("fit", "later.csv", *flags, "--predictions", f"{name}.csv", "--out", name)
        monkeypatch.setattr(_train, "_ROWS_PER_STEP", 1)
    assert pd.read_csv("together.csv").prediction.equals(pd.read_csv("singly.csv").prediction)
    assert rates("together", rows[2000:])[0] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("method", ["newton", "auto"])
def test_the_rule_changes_with_no_new_rows_and_is_kept(cminimax, rows, method):
    cminimax("fit", "first.csv", *FAIR, "--optimizer", method, "--threshold", 0.7, "--out", "run")
    shutil.copytree("run", "at-once")
    change = "--positive-rate", 0.3, "--ratio-bound", 0.8
    assert "where the bound is 0.8" in cminimax("fit", "--resume", "run", *change).out
    rate, lower, higher = rates("run", rows[:2000])
    assert rate == pytest.approx(0.3, abs=0.01)
    assert 0.78 < lower / higher < 0.87
    assert summary("run")["training_demographic_parity_ratio"] == pytest.approx(lower / higher)
    assert summary("run")["engine"] == summary("at-once")["engine"]
    assert "up to date" in cminimax("fit", "--resume", "run", *change).err

    cminimax("fit", "later.csv", "--resume", "run")
    cminimax("fit", "later.csv", "--resume", "at-once", *change)
    assert_same_run("run", "at-once")

    cminimax("fit", "--resume", "run", "--bound", 0.03, "--threshold", 0.5)
    _, lower, higher = rates("run", rows)
    assert 0.015 < higher - lower < 0.035
    assert "threshold" not in summary("run")


def test_rules_that_cannot_work_are_refused(cminimax, refused, rows):
    cminimax("fit", "first.csv", *PLAIN, "--threshold", 0.3, "--out", "run")
    for start in (("first.csv", *PLAIN), ("--resume", "run")):
        assert "--ratio-bound needs --fairness" in refused("fit", *start, "--ratio-bound", 0.8)
        assert "Give one of them" in refused("fit", *start, "--threshold", 0.5, "--positive-rate", 0.1)
        assert "above 0 and below 1" in refused("fit", *start, "--positive-rate", 10)
    rows.loc[::3, "label"] = "perhaps"
    rows[2000:].to_csv("three.csv", index=False)
    assert "two classes, not 3" in refused("fit", "three.csv", *PLAIN, "--threshold", 0.3)
    assert "two classes, not 3" in refused("fit", "three.csv", "--resume", "run")
    assert "Give --problem classification." in refused("fit", "first.csv", "--threshold", 0.3)
    cminimax("fit", "three.csv", "--resume", "run", "--threshold", 0.5)
