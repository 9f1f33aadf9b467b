"""The command grows trees as the rows come, and a resumed run is the unbroken one."""

import sys

import numpy as np
import pandas as pd
import pytest

from tests.cli.helpers import assert_same_run, summary
from tests.estimators.test_trees import LABEL, NEW_LABEL, NEW_X, X
from torch_cminimax import load_run

pytestmark = [pytest.mark.usefixtures("no_plot"), pytest.mark.xdist_group("trees")]

TREES = "--problem", "classification", "--model", "trees", "--scale", "false"


def write(name, cells, label):
    pd.DataFrame(cells).add_prefix("x").assign(label=label).to_csv(name, index=False)
    return name


@pytest.mark.parametrize("history", ["memory", "disk"])
def test_a_resumed_run_is_the_unbroken_one(cminimax, folder, history):
    flags = *TREES, "--samples-per-stage", 40, "--history", history
    cminimax("fit", write("all.csv", X[:500], LABEL[:500]), *flags, "--out", "whole")
    # The first file ends in a short stage that grows trees, which the second takes back.
    cminimax("fit", write("first.csv", X[:270], LABEL[:270]), *flags, "--out", "parts")
    cminimax("fit", "all.csv", "--resume", "parts", "--model", "trees")
    assert_same_run("whole", "parts")
    later = write("later.csv", NEW_X, NEW_LABEL)
    assert np.mean(load_run("parts").predict(later).astype(int) == NEW_LABEL) > 0.72


def test_rows_are_predicted_before_trees_have_seen_them(cminimax, folder):
    coins = np.random.default_rng(0).integers(2, size=900)
    data = write("noise.csv", X[:900], coins)
    cminimax("fit", data, *TREES, "--samples-per-stage", 300, "--predictions", "live.csv", "--out", "run")
    assert np.mean(load_run("run").predict(data).astype(int) == coins) > 0.9
    assert summary("run")["progressive_accuracy"] < 0.56
    assert len(pd.read_csv("live.csv")) == 900


def test_hidden_is_a_network_s_width(cminimax, folder):
    flags = "--problem", "classification", "--model", "network", "--hidden", 12, "--samples-per-stage", 1200
    later = write("later.csv", NEW_X, NEW_LABEL)
    cminimax("fit", write("all.csv", X, LABEL), *flags, "--held-out", later, "--out", "run")
    assert summary("run")["held_out_accuracy"] > 0.77
    assert sum(param.numel() for param in load_run("run").parameters()) == 5 + 1 + 12


def test_a_missing_lightgbm_is_an_error_that_names_the_remedy(refused, folder, monkeypatch):
    data = write("rows.csv", X[:50], LABEL[:50])
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    assert "pip install lightgbm" in refused("fit", data, *TREES, "--out", "run")
