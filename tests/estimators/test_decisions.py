"""The classifier decides at the user's threshold, and its bound is on those decisions."""

import pickle

import numpy as np
import pytest

from tests.losses.streams import table
from torch_cminimax.estimators import ContinualClassifier

X, _, Y, GROUP = table(shares=(0.6, 0.4))
X = X[:, :5]


def rates(model):
    """Of all rows, and of the lower and the higher group."""
    chosen = model.predict(X)
    return chosen.mean(), *sorted(chosen[group == GROUP].mean() for group in (0, 1))


@pytest.mark.parametrize("positive", [0, 1])
@pytest.mark.parametrize("rule", [{"threshold": 0.8}, {"positive_rate": 0.2}])
def test_a_yes_is_the_positive_class_above_the_threshold(positive, rule):
    model = pickle.loads(pickle.dumps(ContinualClassifier(pos_label=positive, **rule).fit(X, Y)))
    chosen = model.predict(X) == positive
    assert np.array_equal(chosen, model.predict_proba(X)[:, positive] > model.threshold_)
    if "threshold" in rule:
        assert model.threshold_ == 0.8
    else:
        assert chosen.mean() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("budget", [None, 300])
def test_the_rule_changes_with_one_row_or_none(budget):
    model = ContinualClassifier(fairness="demographic_parity", threshold=0.2, budget=budget, random_state=0)
    model.fit(X, Y, sensitive_features=GROUP)
    _, lower, higher = rates(model)
    assert higher - lower < 0.015

    model.set_params(threshold=0.5, positive_rate=0.3, ratio_bound=0.8)
    assert model.threshold_ == 0.2
    model.partial_fit(X[:1], Y[:1], sensitive_features=GROUP[:1])
    rate, lower, higher = rates(model)
    assert rate == pytest.approx(0.3, abs=0.01)
    assert 0.78 < lower / higher < 0.87

    model.set_params(threshold=0.7, positive_rate=None, ratio_bound=None, bound=0.03)
    model.partial_fit(X[:1], Y[:1], sample_weight=0, sensitive_features=GROUP[:1])
    _, lower, higher = rates(model)
    assert 0.015 < higher - lower < 0.035


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"threshold": 1}, "above 0 and below 1"),
        ({"positive_rate": "0.1"}, "above 0 and below 1"),
        ({"threshold": 0.3, "positive_rate": 0.1}, "finds its own threshold"),
        ({"ratio_bound": 0.8}, "needs a criterion"),
    ],
)
def test_a_rule_that_cannot_work_changes_nothing(rule, message):
    model = ContinualClassifier(threshold=0.8).fit(X, Y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**{"threshold": 0.5} | rule).partial_fit(X, Y)
    assert np.array_equal(model.predict(X), before)
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)


def test_a_threshold_needs_two_classes():
    three = Y + (X[:, 0] > 1)
    model = ContinualClassifier(threshold=0.8).fit(X, Y)
    for learn in (model.partial_fit, model.fit):
        with pytest.raises(ValueError, match="two classes, not 3"):
            learn(X, three)
    model.set_params(threshold=0.3)
    with pytest.raises(ValueError, match="two classes, not 3"):
        model.partial_fit(X, three)
    assert model.threshold_ == 0.8
    assert len(model.set_params(threshold=0.5).partial_fit(X, three).classes_) == 3
