"""Wide tables in raw units end at the optimum that scikit-learn's exact solvers find."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss

from tests.estimators.helpers import gap, streamed
from torch_cminimax._learner import learner
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

pytestmark = pytest.mark.xdist_group("estimators")

ROWS = 2000
WIDTH = 520


def table(kind, width=WIDTH):
    """The features and a score that they explain. Column 2 matters most."""
    random = np.random.default_rng(0)
    X = random.normal(size=(ROWS, width))
    if kind == "sparse":
        X[:, 5:] = random.random((ROWS, width - 5)) < 0.02
    weight = random.normal(size=width) / np.sqrt(width)
    weight[:3] = 0.7, -0.7, 1.0
    score = X @ weight + random.logistic(size=ROWS)
    if kind == "units":
        X *= 10 ** random.uniform(-3, 5, width)
    if kind in ("means", "sparse"):
        X[:, 0] = 2010 + 8 * X[:, 0]
        X[:, 1] = np.exp(10 + X[:, 1] / 2)
    if kind in ("fitting cell", "contrary cell"):
        X[20 + np.argmax((score[20:] > 0) == (kind == "fitting cell")), 2] = 999999
    return X, score


def excess(model, X, y, weight=None):
    def objective(fitted):
        total = log_loss(y, fitted.predict_proba(X), sample_weight=weight, normalize=False)
        return (total + np.square(fitted.coef_).sum() / 2) / len(y)

    best = LogisticRegression(solver="newton-cholesky", tol=1e-8).fit(X, y, sample_weight=weight)
    return objective(model) - objective(best)


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("kind", ["units", "means", "sparse", "fitting cell", "contrary cell"])
def test_the_classifier_reaches_the_optimum_in_the_given_units(kind):
    X, score = table(kind)
    given = scipy.sparse.csr_array(X) if kind == "sparse" else X
    assert excess(ContinualClassifier(random_state=0).fit(given, score > 0), X, score > 0) < 1e-5
    assert excess(streamed(ContinualClassifier(random_state=0), given, score > 0), X, score > 0) < 5e-3


@pytest.mark.parametrize(("kind", "penalty"), [("units", 1e-4), ("means", 1.0), ("contrary cell", 1e-4)])
def test_the_regressor_is_ridge_in_the_given_units(kind, penalty):
    X, y = table(kind)
    ours = ContinualRegressor(penalty=penalty, random_state=0).fit(X, y)
    assert ours.predict(X) == pytest.approx(
        Ridge(penalty * ROWS, solver="svd").fit(X, y).predict(X), abs=1e-3
    )


def test_a_late_class_weights_and_a_window():
    X, score = table("means", width=60)
    y = np.digitize(score, [0, 2])
    y[:300] = y[:300].clip(max=1)
    weight = 1.0 + np.arange(ROWS) % 3
    model = streamed(ContinualClassifier(window=1000, random_state=0), X, y, sample_weight=weight)
    assert excess(model, X[-1000:], y[-1000:], weight[-1000:]) < 5e-3


def test_a_bound_is_met_as_accurately_as_on_standardized_columns():
    X, score = table("means")
    y = score > 0
    group = X[:, 2] + np.random.default_rng(1).normal(size=ROWS) > 0
    standardized = (X - X.mean(0)) / X.std(0)
    model = ContinualClassifier(fairness="demographic_parity", bound=0.05, random_state=0)
    expected = model.fit(standardized, y, sensitive_features=group).score(standardized, y)
    model.fit(X, y, sensitive_features=group)
    assert gap(model.predict(X), group) < 0.06
    assert model.score(X, y) > expected - 0.02


@pytest.mark.parametrize("options", [{}, {"memory": 300}])
def test_a_pickle_goes_on_bit_for_bit(options):
    X, score = table("contrary cell")
    model = ContinualClassifier(samples_per_stage=5, random_state=0, **options)
    model.partial_fit(X[:500], score[:500] > 0)
    twin = pickle.loads(pickle.dumps(model))
    for each in model, twin:
        each.partial_fit(X[500:900], score[500:900] > 0)
    assert np.array_equal(model.coef_, twin.coef_)


def test_like_columns_take_the_plain_steps(monkeypatch):
    X, score = table("plain")
    usual = streamed(ContinualClassifier(random_state=0), X, score > 0)
    monkeypatch.setattr(learner, "LINEAR", "unread")
    assert np.array_equal(usual.coef_, streamed(ContinualClassifier(random_state=0), X, score > 0).coef_)


@pytest.mark.parametrize("penalty", ["auto", 0.0])
def test_constant_and_empty_columns_from_the_first_row(penalty):
    X, y = table("means", width=60)
    X[:, 3:6] = 2020.1, 0.0, 1e-9
    model = ContinualRegressor(penalty=penalty, samples_per_stage=1, random_state=0).partial_fit(X, y)
    assert model.score(X, y) > Ridge(solver="svd").fit(X, y).score(X, y) - 0.005
