"""``Fairness`` bounds the decisions at the user's cut-off."""

from itertools import islice

import numpy as np
import pytest
import torch
from scipy.special import expit

import torch_cminimax as cm
from tests.losses.streams import Model, batches, feed, table
from torch_cminimax import losses
from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax._learner.measures import on_held_out_rows
from torch_cminimax.problems import Classification

DATA = table(8000, shares=(0.6, 0.4), seed=1)
RULES = [{"threshold": 0.2}, {"threshold": 0.8}, {"positive_rate": 0.3}, {"ratio_bound": 0.8}]


@pytest.mark.parametrize(
    ("method", "rule"),
    [
        *((cm.AutoSaddle, rule) for rule in RULES),
        (cm.ContinualNewton, RULES[0]),
        (cm.ContinualNewton, RULES[2]),
    ],
)
def test_a_rule_that_is_set_midway_holds_at_the_end(method, rule):
    model = Model(fair := losses.Fairness("demographic_parity"))
    stream = batches(DATA, 100)
    optimizer = feed(model.optimizer(method), stream[:30])
    setattr(fair, *next(iter(rule.items())))
    feed(optimizer, stream[30:])
    chosen = expit(DATA[0] @ model.w) > rule.get("threshold", fair.threshold)
    lower, higher = sorted(chosen[DATA[3] == group].mean() for group in (0, 1))
    assert 0.78 < lower / higher < 0.85 if "ratio_bound" in rule else higher - lower < 0.015
    assert chosen.mean() == pytest.approx(rule.get("positive_rate", chosen.mean()), abs=0.01)
    found = losses.report(optimizer)
    assert found["fairness/ratio"] == pytest.approx(lower / higher)
    assert found["fairness/positive_rate"] == pytest.approx(chosen.mean())


def test_a_new_rule_needs_no_new_trace(monkeypatch):
    model = Model(fair := losses.Fairness("demographic_parity", positive_rate=0.5))
    stream = iter(batches(DATA, 100))
    optimizer = feed(model.quick_optimizer(engine="native"), islice(stream, 10))
    monkeypatch.setattr(NativeEngine, "_make", None)
    for rule in [*RULES, {"bound": 0.02}, {"threshold": 0.5}]:
        setattr(fair, *next(iter(rule.items())))
        feed(optimizer, islice(stream, 5))
    assert optimizer.engine == "native"


def test_rows_of_unknown_group_count_in_all_but_the_groups_measures():
    problem = Classification(1, fairness="demographic_parity", ratio_bound=0.8, threshold=0.7)
    problem.fairness.allows_unknown = True
    torch.nn.init.ones_(problem.weight)
    rows = {
        "features": torch.tensor([[2.0], [2.0], [2.0], [0.5], [-1.0], [-1.0]]),
        "target": torch.ones(6).long(),
        "group": torch.tensor([0, 0, 1, 1, -1, -1]),
    }
    found = on_held_out_rows(problem, [rows])
    names = "accuracy", "worst_group_accuracy", "demographic_parity_difference", "demographic_parity_ratio"
    assert np.allclose([found[f"held_out_{name}"] for name in names], 0.5)
    found = on_held_out_rows(problem, [rows | {"group": torch.full((6,), -1)}])
    assert [name for name in names if f"held_out_{name}" in found] == ["accuracy"]
