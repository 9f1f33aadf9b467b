"""The model that the command leaves keeps to its bound on the rows held."""

import numpy as np
import pandas as pd
import pytest

from tests.cli.helpers import summary
from tests.estimators.helpers import gap
from torch_cminimax import load_run

pytestmark = pytest.mark.usefixtures("no_plot")

FAIR = "--problem", "classification", "--protected", "group", "--fairness", "demographic_parity"


@pytest.mark.parametrize("flags", [("--window", 1800, "--history", "disk"), ("--hidden", 8)])
def test_eight_groups_keep_the_bound(cminimax, flags):
    random = np.random.default_rng(0)
    group = random.integers(8, size=2400)
    features = random.normal(size=(2400, 15)) + 0.3 * random.normal(size=(8, 15))[group]
    label = np.where(0.5 * features.sum(1) + random.logistic(size=2400) > 0, "yes", "no")
    rows = pd.DataFrame(features).add_prefix("x").assign(group=np.array([*"abcdefgh"])[group], label=label)
    rows[:2000].to_csv("first.csv", index=False)
    rows[2000:].to_csv("later.csv", index=False)
    first = "first.csv", *FAIR, *flags, "--samples-per-stage", 200, "--out", "run"
    for stop, command in ((2000, first), (2400, ("later.csv", "--resume", "run"))):
        assert "apart" not in cminimax("fit", *command).err
        held = slice(stop - 1800 if "--window" in flags else 0, stop)
        decisions = load_run("run").predict(rows[held])
        assert gap(decisions == "yes", group[held]) <= 0.015
        assert summary("run")["fairness/gap"] == pytest.approx(gap(decisions == "yes", group[held]))
        assert np.mean(decisions == label[held]) > 0.6
