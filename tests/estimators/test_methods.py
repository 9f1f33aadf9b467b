"""Which method the estimators take, and what curvature gives them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.estimators.helpers import numbers, streamed
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

X, TARGET, LABEL, GROUP = numbers(1500)
RAW = X * [1e-2, 1, 40, 1e4, 3] + [0, 2020, 0, 3e4, 0]
pytestmark = pytest.mark.xdist_group("estimators")


def exact(X, y):
    """Centred, or scikit-learn finds its Hessian singular."""
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    return make_pipeline(StandardScaler(with_std=False), peer).fit(X, y)


@pytest.mark.parametrize(
    ("options", "width", "method"),
    [
        ({}, 5, "ContinualNewton"),
        ({"budget": 300}, 5, "AutoSaddle"),
        ({}, 600, "AutoSaddle"),
        ({"window": 50}, 100, "AutoSaddle"),
    ],
)
def test_it_says_which_method_it_took(options, width, method):
    model = ContinualRegressor(**options).partial_fit(np.resize(X, (20, width)), TARGET[:20])
    assert model.method_ == type(model.optimizer_).__name__ == method


def test_fit_is_exact_on_raw_columns():
    ours = ContinualClassifier().fit(RAW, LABEL)
    np.testing.assert_allclose(ours.predict_proba(RAW), exact(RAW, LABEL).predict_proba(RAW), atol=1e-8)
    ours = ContinualRegressor(penalty=0.01).fit(RAW, TARGET)
    np.testing.assert_allclose(
        ours.coef_, Ridge(0.01 * len(RAW), solver="svd").fit(RAW, TARGET).coef_, rtol=1e-7
    )


@pytest.mark.parametrize("seconds", [1, 1e9])
def test_a_timestamp_is_a_column_like_any_other(seconds):
    stamped = np.column_stack([seconds * (1.7e9 + 20 * X[:, 0]), X[:, 1:]])
    best = Ridge(1e-6).fit(X, TARGET).score(X, TARGET)
    assert streamed(ContinualRegressor(), stamped, TARGET).score(stamped, TARGET) > best - 1e-3


@pytest.mark.parametrize("label", [0, 1])
def test_the_call_that_brings_a_huge_cell_ends_at_the_optimum(label):
    given, y = X[:1001].copy(), LABEL[:1001].copy()
    given[-1, 0], y[-1] = 999999, label
    ours = ContinualClassifier().partial_fit(given[:-1], y[:-1]).partial_fit(given[-1:], y[-1:])
    others = X[:1000] * [label, 1, 1, 1, 1]  # On the wrong side, the row takes that column's weight to zero.
    least = log_loss(y[:-1], exact(others, y[:-1]).predict_proba(others))
    assert log_loss(y, ours.predict_proba(given)) == pytest.approx(least * 1000 / 1001, abs=1e-4)


def test_a_first_order_run_that_has_not_converged_says_so_once():
    together = np.column_stack([X[:, 0], X[:, 0] + 0.003 * X[:, 1]])
    model = ContinualRegressor(budget=30, penalty=0.0, random_state=0)
    with pytest.warns(ConvergenceWarning, match=r"not converged.*budget=None") as caught:
        streamed(model, np.tile(together, (2, 1)), np.tile(X[:, 1], 2))
    assert len(caught) == 1
    with pytest.warns(ConvergenceWarning, match="over 1%"):
        model.fit(together, X[:, 1] + 0.3 * X[:, 2])


def test_a_budget_that_is_set_later_hands_the_rows_to_auto_saddle():
    ours = streamed(ContinualClassifier(random_state=0, window=1200), RAW[:1000], LABEL[:1000])
    ours = pickle.loads(pickle.dumps(streamed(ours.set_params(budget=500), RAW[1000:1200], LABEL[1000:1200])))
    streamed(ours, RAW[1200:], LABEL[1200:])
    assert (ours.method_, ours.optimizer_.samples, ours.optimizer_.held) == ("AutoSaddle", 1500, 1200)
    expected = exact(RAW[300:], LABEL[300:]).predict_proba(RAW)
    np.testing.assert_allclose(ours.predict_proba(RAW), expected, atol=0.02)


def test_a_model_that_outgrows_curvature_goes_on_and_a_failed_call_takes_that_back():
    frame = pd.DataFrame({"size": X[:, 0], "shop": [f"shop {k % 3}" for k in range(len(X))]})
    later = frame[300:].assign(shop=[f"shop {k % 300}" for k in range(1200)])
    label = np.r_[LABEL[:300], LABEL[300:] + 2 * (np.arange(1200) % 50 == 0)]
    ours = ContinualClassifier(random_state=0).partial_fit(frame[:300], label[:300])
    before = ours.predict_proba(frame)
    with pytest.raises(ValueError, match="samples_per_stage"):
        ours.set_params(samples_per_stage=0).partial_fit(later, label[300:])
    assert ours.method_ == "ContinualNewton"
    np.testing.assert_array_equal(ours.predict_proba(frame), before)
    ours.set_params(samples_per_stage=None).partial_fit(later, label[300:])
    assert (ours.method_, ours.optimizer_.held) == ("AutoSaddle", 1500)
    assert ours.score(frame[:300], label[:300]) > 0.6
