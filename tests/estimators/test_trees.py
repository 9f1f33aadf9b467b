"""Trees and hidden units that are grown anew along a stream."""

import pickle
import sys

import lightgbm
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.metrics import root_mean_squared_error

from tests.estimators.helpers import gap, streamed
from torch_cminimax._learner import learner
from torch_cminimax._learner.growth.trees import forest_of
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

pytestmark = pytest.mark.xdist_group("trees")  # They share their kernels.


def bent(rows, seed=0):
    """Five columns, a number that no line explains, its label, and a group that goes with the label."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(rows, 5))
    score = 3 * X[:, 0] * X[:, 1] + 2 * (X[:, 2] > 0.5) + X[:, 3]
    label = (score + random.logistic(size=rows) > 1).astype(int)
    group = (X[:, 3] + random.normal(size=rows) > 0).astype(int)
    return X, score + random.normal(size=rows), label, group


X, NUMBER, LABEL, GROUP = bent(2400)
NEW_X, NEW_NUMBER, NEW_LABEL, _ = bent(8000, seed=1)


def trees(**options):
    return ContinualClassifier(model="trees", random_state=0, **options)


@pytest.fixture
def growths(monkeypatch):
    """The number of rows held at each."""
    rows = []
    regrow = learner.regrow

    def noting(problem, history, seed):
        rows.append(len(history))
        regrow(problem, history, seed)

    monkeypatch.setattr(learner, "regrow", noting)
    return rows


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("rows", [30, 150, 2400])  # No split, few splits, and full trees.
def test_a_forest_scores_as_lightgbm_does(classes, rows):
    cells = X * (abs(X) > 0.4)
    target = LABEL + (classes - 2) * (X[:, 4] > 1)
    booster = (
        lightgbm.LGBMClassifier(num_leaves=32, n_jobs=1, verbose=-1).fit(cells[:rows], target[:rows]).booster_
    )
    expected = booster.predict(cells, raw_score=True).reshape(len(X), -1)
    forest = forest_of(booster.model_to_string(), 5, expected.shape[1])
    for features in (torch.from_numpy(cells), torch.from_numpy(cells).to_sparse_csr()):
        np.testing.assert_allclose(forest.scores(forest.describe(features)).detach(), expected, atol=1e-10)


def test_a_stream_is_as_accurate_as_lightgbm_on_all_rows(growths):
    peer = lightgbm.LGBMClassifier(n_jobs=1, verbose=-1).fit(X, LABEL).booster_
    model = streamed(trees(), X, np.array(["yes", "no"])[1 - LABEL])
    accuracy = model.score(NEW_X, np.array(["yes", "no"])[1 - NEW_LABEL])
    assert accuracy > np.mean((peer.predict(NEW_X) > 0.5) == NEW_LABEL) - 0.005
    assert growths == [*range(200, 1300, 100), *range(1300, 2400, 200)]
    assert not hasattr(model, "coef_")


def test_regression_is_as_accurate_as_lightgbm_far_from_zero():
    peer = lightgbm.LGBMRegressor(n_jobs=1, verbose=-1).fit(X, NUMBER).booster_
    model = streamed(ContinualRegressor(model="trees", random_state=0), X, 1e9 + NUMBER)
    error = root_mean_squared_error(NEW_NUMBER, model.predict(NEW_X) - 1e9)
    assert error < 1.03 * root_mean_squared_error(NEW_NUMBER, peer.predict(NEW_X))
    assert abs(model.predict(np.array([[0.0, 0, 0, 1e6, 0]]))[0] - 1e9) < 20


def test_a_far_row_does_not_upset_a_target_in_large_units():
    cells = X.copy()
    cells[2050, 4] = 80
    model = ContinualRegressor(model="trees", random_state=0).partial_fit(cells[:2000], 4000 * NUMBER[:2000])
    for stop in range(2100, 2401, 100):
        model.partial_fit(cells[stop - 100 : stop], 4000 * NUMBER[stop - 100 : stop])
        assert model.score(NEW_X, 4000 * NEW_NUMBER) > 0.75


def test_the_first_rows_get_the_linear_model(growths):
    expected = ContinualClassifier().fit(X[:150], LABEL[:150]).predict_proba(NEW_X)
    model = streamed(trees(), X[:150], LABEL[:150], size=50)
    np.testing.assert_allclose(model.predict_proba(NEW_X), expected, atol=2e-3)
    assert not growths


def test_rows_between_growths_are_learned(growths):
    model = trees().fit(X, LABEL)
    odd = X[X[:, 4] > 1.3][:150]
    before = model.predict_proba(odd)[:, 1].mean()
    streamed(model, odd, np.ones(len(odd), int), size=10)
    assert growths == [2400]
    assert model.predict_proba(odd)[:, 1].mean() > before + 0.1


def test_the_bound_holds_after_every_call():
    model = trees(fairness="demographic_parity", threshold=0.3)
    for stop in range(600, 2401, 200):
        new = slice(0 if stop == 600 else stop - 200, stop)
        model.partial_fit(X[new], LABEL[new], sensitive_features=GROUP[new])
        assert gap(model.predict(X[:stop]), GROUP[:stop]) <= 0.015
    assert gap(LABEL, GROUP) > 0.1
    linear = ContinualClassifier(fairness="demographic_parity", threshold=0.3)
    linear.fit(X, LABEL, sensitive_features=GROUP)
    assert model.score(NEW_X, NEW_LABEL) > linear.score(NEW_X, NEW_LABEL) + 0.1


def test_stages_in_one_call_are_those_of_many_and_survive_a_pickle(growths):
    whole = trees(samples_per_stage=30).partial_fit(X[:450], LABEL[:450])
    assert growths == [210, 270, 330, 390, 450]
    first = streamed(trees(), X[:240], LABEL[:240], size=30)
    resumed = streamed(pickle.loads(pickle.dumps(first)), X[240:450], LABEL[240:450], size=30)
    np.testing.assert_array_equal(resumed.predict_proba(NEW_X), whole.predict_proba(NEW_X))


@pytest.mark.parametrize("failing", ["regrow", "start_afresh"])
def test_a_growth_that_is_interrupted_changes_nothing(monkeypatch, failing):
    model, unbroken = (streamed(trees(), X[:300], LABEL[:300]) for _ in range(2))
    function = getattr(learner, failing)

    def interrupted(*arguments):
        function(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(learner, failing, interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.partial_fit(X[300:400], LABEL[300:400])
    np.testing.assert_array_equal(model.predict_proba(NEW_X), unbroken.predict_proba(NEW_X))
    for each in (model, unbroken):
        streamed(each, X[300:420], LABEL[300:420], size=20)
    np.testing.assert_array_equal(model.predict_proba(NEW_X), unbroken.predict_proba(NEW_X))


def test_trees_follow_a_window(growths):
    flipped = np.concatenate([LABEL[:1200], 1 - LABEL[1200:]])
    model = streamed(trees(window=1000), X, flipped, size=200)
    assert model.score(NEW_X, 1 - NEW_LABEL) > 0.76
    assert growths[-7:] == [1000] * 7


def test_a_late_class_and_late_categories_join():
    frame = pd.DataFrame(X[:900]).add_prefix("x").assign(town=[f"t{k % 2}" for k in range(900)])
    frame.loc[600:, "town"] = [f"t{k % 14}" for k in range(300)]
    label = np.where(frame.town == "t5", "late", np.array(["b", "z"])[LABEL[:900]])
    model = streamed(trees(), frame, label, size=300)
    assert list(model.classes_) == ["b", "late", "z"]
    assert model.score(frame, label) > 0.95
    assert (model.predict(frame[label == "late"]) == "late").all()


def test_rows_of_one_class_come_first():
    order = np.argsort(LABEL[:1000])
    model = streamed(trees(), X[order], LABEL[order], classes=[0, 1])
    assert model.score(NEW_X, NEW_LABEL) > 0.75


def test_weights_of_rows_and_of_classes_shape_the_trees():
    peer = lightgbm.LGBMClassifier(n_jobs=1, verbose=-1).fit(X, LABEL, sample_weight=1 + 8 * LABEL).booster_
    model = trees(class_weight={1: 3}).fit(X, LABEL, sample_weight=1 + 2 * LABEL)
    assert model.predict(NEW_X).mean() == pytest.approx((peer.predict(NEW_X) > 0.5).mean(), abs=0.03)
    assert model.predict(NEW_X).mean() > NEW_LABEL.mean() + 0.08


def test_wide_sparse_rows_get_trees():
    def wide(cells):
        return scipy.sparse.hstack([scipy.sparse.csr_array((len(cells), 900)), cells], format="csr")

    assert trees().partial_fit(wide(X), LABEL).score(wide(NEW_X), NEW_LABEL) > 0.77


@pytest.mark.parametrize(("target", "gain"), [("bent", 0.1), ("noise", -0.01)])
def test_a_network_gains_where_it_can_and_loses_nothing(target, gain):
    coins = np.random.default_rng(0).integers(2, size=len(X) + len(NEW_X))
    y, new_y = (LABEL, NEW_LABEL) if target == "bent" else np.split(coins, [len(X)])
    linear, network = (
        streamed(ContinualClassifier(model=model, random_state=0), X, y, size=800).score(NEW_X, new_y)
        for model in ("linear", "network")
    )
    assert network > linear + gain


def test_a_network_s_regression_is_not_thrown_by_an_outlier():
    model = streamed(ContinualRegressor(model="network", random_state=0), X, NUMBER, size=1200)
    assert model.score(NEW_X, NEW_NUMBER) > 0.75
    assert abs(model.predict(np.array([[0.0, 0, 0, 0, 300]]))[0]) < 60


def test_the_first_call_says_that_lightgbm_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match="pip install lightgbm"):
        trees().partial_fit(X[:10], LABEL[:10])


def test_an_unknown_model_is_refused():
    with pytest.raises(ValueError, match="model must be one of 'linear', 'trees', 'network'"):
        ContinualClassifier(model="forest").fit(X, LABEL)
