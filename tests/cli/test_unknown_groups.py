"""Rows without a protected value are learned from, and bind nothing."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_cminimax as cm
from tests.cli.helpers import QUICK, summary

pytestmark = pytest.mark.usefixtures("no_plot")

CLASSIFY = ("--problem", "classification", "--samples-per-stage", 200)
FAIR = (*CLASSIFY, "--fairness", "demographic_parity", "--bound", 0.02)


def write(name, rows=1000, seed=0):
    """Those of the branch "web" give no sex, and nearly all get a yes."""
    generator = np.random.default_rng(seed)
    is_web = generator.random(rows) < 0.3
    is_male = generator.random(rows) < 0.5
    income = generator.normal(size=rows) + is_male
    frame = pd.DataFrame({"income": income.round(4), "branch": np.where(is_web, "web", "town")})
    frame["sex"] = pd.Series(np.where(is_male, "M", "F")).mask(is_web)
    frame["age"] = pd.Series(generator.choice([30, 50], rows)).mask(generator.random(rows) < 0.1)
    frame["y"] = (income + 5 * is_web + generator.normal(size=rows) > 0.5).astype(int)
    frame.to_csv(name, index=False)
    return frame


@pytest.mark.filterwarnings("ignore:ContinualNewton has not converged")  # The bound is what is judged.
def test_the_bound_is_on_the_known_groups(cminimax):
    frames = [write("first.csv"), write("later.csv", seed=1)]
    cminimax("fit", "first.csv", *FAIR, "--protected", "sex", "--out", "run")
    out, err = cminimax("fit", "later.csv", "--resume", "run")
    frame = pd.concat(frames, ignore_index=True)
    assert f"{frames[1].sex.isna().sum()} rows of unknown group for want of 'sex'" in err
    assert re.search(rf"rows of unknown group +{frame.sex.isna().sum()} ", out)
    assert summary("run")["samples"] == 2000
    assert "rows: 0 new" in cminimax("fit", "first.csv", "--resume", "run").err

    frame.to_csv("all.csv", index=False)
    cminimax("predict", "run", "all.csv", "--out", "predicted.csv")
    decisions = pd.read_csv("predicted.csv").prediction
    rates = decisions.groupby(frame.sex).mean()
    assert abs(rates["M"] - rates["F"]) <= 0.025
    assert decisions[frame.sex.isna()].mean() > 0.95
    assert summary("run")["groups"]["F"]["rate"] == pytest.approx(rates["F"])


@pytest.mark.parametrize(
    ("flags", "columns"),
    [
        (("--protected", "sex"), ["sex"]),
        (("--protected", "sex", "--protected-group", "F"), ["sex"]),
        (("--protected", "age", "--protected-group", ">=40"), ["age"]),
        (("--protected", "sex", "--protected", "age"), ["sex", "age"]),
    ],
)
def test_reported_groups_leave_them_out(cminimax, flags, columns):
    is_unknown = write("rows.csv")[columns].isna().any(axis=1)
    err = cminimax("fit", "rows.csv", *CLASSIFY, *QUICK, *flags, "--held-out", 0.2, "--out", "run").err
    found = summary("run")
    assert (found["samples"], found["unknown_group_samples"]) == (800, is_unknown[:800].sum())
    assert sum(group["held_out_rows"] for group in found["groups"].values()) == (~is_unknown[800:]).sum()
    assert "counts as 'M'" not in err
    encoding = cm.load_run("run").encoding
    assert (encoding.encode(encoding.read("rows.csv")).group == -1).tolist() == is_unknown.tolist()


@pytest.mark.parametrize("flags", [(), ("--protected-group", "F"), ("--protected", "age")])
def test_groups_may_first_come_in_a_later_file(cminimax, flags):
    write("first.csv", 200).assign(sex=None).to_csv("first.csv", index=False)
    write("later.csv", 200, seed=1)
    cminimax("fit", "first.csv", *FAIR, "--protected", "sex", *flags, "--out", "run")
    assert summary("run")["unknown_group_samples"] == 200
    cminimax("fit", "later.csv", "--resume", "run")
    assert len(summary("run")["groups"]) == (4 if "age" in flags else 2)


def test_the_worst_group_and_old_encodings_leave_them_out(cminimax):
    known = write("rows.csv").sex.notna().sum()
    cminimax(
        "fit",
        "rows.csv",
        *CLASSIFY,
        *QUICK,
        "--objective",
        "worst_group",
        "--protected",
        "sex",
        "--out",
        "run",
    )
    assert summary("run")["samples"] == known
    saved = json.loads(Path("run/encoding.json").read_text()) | {"version": 2}
    del saved["unknown_groups"]
    assert len(cm.data.Encoding.from_dict(saved).encode(cm.data.read("rows.csv"))) == known


def test_compare_takes_them(cminimax):
    write("rows.csv", 200)
    methods = ("--methods", "sgda", "--lr", 0.01, "--engine", "eager")
    assert "of unknown group" in cminimax("compare", "rows.csv", *FAIR, "--protected", "sex", *methods).err
