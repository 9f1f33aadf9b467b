"""A weight of k is k copies of the row, and 0 is no row."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.utils.class_weight import compute_sample_weight

from tests.estimators.helpers import gap, numbers, streamed
from torch_cminimax import losses
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

X, TARGET, LABEL, GROUP = numbers(3000)
pytestmark = pytest.mark.xdist_group("estimators")


@pytest.mark.parametrize("as_frame", [False, True])
def test_junk_of_weight_zero_changes_nothing(as_frame):
    junk = X[:60].copy()
    weight = np.ones(60)
    junk[::10] = -9999
    weight[::10] = 0
    if as_frame:
        junk = pd.DataFrame(junk).add_prefix("x").assign(kind=np.where(weight, "real", "junk"))
    weighted = ContinualRegressor(random_state=0).fit(junk, TARGET[:60], sample_weight=weight)
    without = ContinualRegressor(random_state=0).fit(junk[weight > 0], TARGET[:60][weight > 0])
    assert np.array_equal(weighted.coef_, without.coef_)


def test_a_stream_may_begin_with_rows_of_weight_zero():
    model = ContinualClassifier(random_state=0).partial_fit(X[:1], LABEL[:1], [0, 1], sample_weight=0)
    assert model.predict_proba(X[:1]).tolist() == [[0.5, 0.5]]
    model.partial_fit(X[:1], LABEL[:1])
    assert model.optimizer_.samples == 1


def test_a_frames_scales_and_the_penalty_count_copies():
    frame = pd.DataFrame({"size": 50 + 10 * X[:40, 0], "kind": np.where(GROUP[:40], "a", "b")})
    weight = np.where(X[:40, 0] > 0, 7, 1)
    copies = np.arange(40).repeat(weight)
    weighted = ContinualClassifier(random_state=0).fit(frame, LABEL[:40], sample_weight=weight)
    repeated = ContinualClassifier(random_state=0).fit(frame.iloc[copies], LABEL[copies])
    assert weighted.coef_ == pytest.approx(repeated.coef_, abs=1e-4)


def test_class_balance_counts_copies():
    weight = np.where(LABEL[:600], 5, 1) + np.arange(600) % 3
    ours = ContinualClassifier(class_weight="balanced", random_state=0).fit(X[:600], LABEL[:600], weight)
    theirs = LogisticRegression(class_weight="balanced", tol=1e-8)
    theirs.fit(X[:600].repeat(weight, 0), LABEL[:600].repeat(weight))
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_the_bound_is_on_the_weighted_rates_whatever_the_classes_weigh(unit):
    weight = unit * np.where((GROUP == 1) & (X[:, 4] > 0), 6.0, 1.0)
    model = ContinualClassifier(fairness="demographic_parity", class_weight={1: 2.0}, random_state=0)
    decisions = model.fit(X, LABEL, sample_weight=weight, sensitive_features=GROUP).predict(X)
    assert gap(decisions, GROUP, weight) < 0.015 < 0.05 < gap(decisions, GROUP)
    assert losses.report(model.optimizer_)["fairness/gap"] == pytest.approx(gap(decisions, GROUP, weight))


@pytest.mark.parametrize(("class_weight", "size"), [("balanced", 1), ({0: 1, 1: 1, 2: 500}, 50)])
def test_a_rare_class_that_comes_late_is_learned_in_its_stage(class_weight, size):
    y = LABEL.copy()
    y[[2510, 2530, 2590]] = 2
    model = ContinualClassifier(class_weight=class_weight, random_state=0).partial_fit(X[:2500], y[:2500])
    for start, stop in ((2500, 2550), (2550, 2600)):
        streamed(model, X[start:stop], y[start:stop], size)
        best = LogisticRegression(class_weight=class_weight, max_iter=1000).fit(X[:stop], y[:stop])
        weight = compute_sample_weight(class_weight, y[:stop])
        ours, theirs = (
            log_loss(y[:stop], m.predict_proba(X[:stop]), sample_weight=weight) for m in (model, best)
        )
        assert ours < theirs + 0.05


def test_rows_that_weigh_far_more_than_all_before():
    weight = np.where(np.arange(400) < 300, 1e-6, 1.0)
    model = streamed(ContinualRegressor(random_state=0), X[:300], TARGET[:300], sample_weight=weight[:300])
    for start in range(300, 400, 20):
        model.partial_fit(X[start : start + 20], TARGET[start : start + 20] + 50)
        assert model.score(X, TARGET + 50) > 0.8
