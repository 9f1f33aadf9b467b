import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from tests.estimators.helpers import streamed
from tests.losses.streams import table
from torch_cminimax import losses
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor
from torch_cminimax.optim._base import history_of

FEATURES, TARGET, LABEL, GROUP = table(2000)
X, Y, WEIGHT = FEATURES[:, :5], np.where(LABEL > 0, "yes", "no"), np.arange(2000) % 4
pytestmark = pytest.mark.xdist_group("estimators")


@pytest.mark.parametrize("class_weight", [None, {"yes": 3.0}])
def test_the_classifier_follows_logistic_regression_on_all_rows(class_weight):
    ours = streamed(
        ContinualClassifier(class_weight=class_weight, random_state=0), X, Y, sample_weight=WEIGHT
    )
    theirs = LogisticRegression(class_weight=class_weight, tol=1e-8).fit(X, Y, sample_weight=WEIGHT)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=2e-3)


def test_a_window_fits_the_latest_rows_a_stage_at_a_time():
    flipped = np.where(np.arange(2000) < 1200, Y[::-1], Y)
    ours = ContinualClassifier(window=500, samples_per_stage=2, random_state=0).partial_fit(X, flipped)
    theirs = LogisticRegression(tol=1e-8).fit(X[-500:], Y[-500:])
    assert (ours.optimizer_.stage, ours.optimizer_.held) == (1000, 500)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=0.02)


@pytest.mark.parametrize("call", ["fit", "partial_fit"])
def test_with_a_memory_the_model_is_the_optimum_of_the_rows_held(call):
    ours = ContinualClassifier(memory=300, random_state=0)
    ours.fit(X, Y) if call == "fit" else streamed(ours, X, Y)
    weight = history_of(ours.optimizer_).take(torch.arange(300))[0]
    held = torch.cdist(weight[:, : X.shape[1]], torch.tensor(X)).argmin(1).numpy()
    assert ours.optimizer_.held == 300
    assert held.min() < 100 < 1900 < held.max()
    theirs = LogisticRegression(tol=1e-8).fit(X[held], Y[held])
    assert ours.predict_proba(X) == pytest.approx(
        theirs.predict_proba(X), abs=1e-3 if call == "fit" else 0.01
    )


def test_balanced_class_weights():
    rare = TARGET > 2
    ours = streamed(ContinualClassifier(class_weight="balanced", random_state=0), X, rare)
    theirs = LogisticRegression(class_weight="balanced", tol=1e-8).fit(X, rare)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=0.01)


def test_a_class_that_comes_late_joins_in_its_sorted_place():
    wines, kinds = load_wine(return_X_y=True)
    order = np.r_[np.random.default_rng(0).permutation(np.flatnonzero(kinds > 0)), np.flatnonzero(kinds == 0)]
    wines, kinds = scale(wines)[order], kinds[order]
    ours, theirs = streamed(ContinualClassifier(random_state=0), wines, kinds, 20), LogisticRegression()
    assert ours.classes_.tolist() == [0, 1, 2]
    assert ours.predict_proba(wines) == pytest.approx(theirs.fit(wines, kinds).predict_proba(wines), abs=0.05)


def test_the_intercept_is_not_penalized_and_wide_sparse_rows_serve():
    wide = scipy.sparse.hstack([X, scipy.sparse.random(2000, 300, 0.02, random_state=0)]).tocsr()
    ours = streamed(ContinualRegressor(penalty=0.1, random_state=0), wide, TARGET + 50, 500)
    theirs = Ridge(alpha=0.1 * 2000).fit(wide.toarray(), TARGET + 50)
    assert ours.predict(wide) == pytest.approx(theirs.predict(wide), abs=1e-3)


@pytest.mark.parametrize("noise", [0.01, 1.0, 6.0])
def test_the_default_penalty_follows_the_noise(noise):
    random = np.random.default_rng(0)
    features = random.normal(size=(3000, 16))
    target = features @ random.normal(size=16) / 2 + noise * random.normal(size=3000)
    ours, theirs = (
        root_mean_squared_error(target[100:], model.fit(features[:100], target[:100]).predict(features[100:]))
        for model in (ContinualRegressor(random_state=0), RidgeCV())
    )
    assert ours < 1.03 * theirs


def test_groups_are_any_values_and_may_come_late_and_after_pickling():
    order = np.argsort(
        (GROUP == 2) * (np.arange(2000) < 1000) * 0.5 + (np.arange(2000) >= 1000), kind="stable"
    )
    x, y, group = X[order], Y[order], GROUP[order]
    names = [[("a", 1), "b", 7][k] for k in group]
    model = ContinualClassifier(fairness="demographic_parity", bound=0.05, random_state=0)
    streamed(model, x[:800], y[:800], sensitive_features=names[:800])
    assert set(model.groups_) == {("a", 1), "b"}
    model = streamed(pickle.loads(pickle.dumps(model)), x[800:], y[800:], sensitive_features=names[800:])
    rates = pd.Series(model.predict(x) == "yes").groupby(group).mean()
    assert np.ptp(rates) < 0.065
    assert losses.report(model.optimizer_)[f"fairness/rate_{model.groups_.index(7)}"] == pytest.approx(
        rates[2]
    )


def test_a_search_over_a_pipeline_finds_that_fairness_costs_accuracy():
    frame = pd.DataFrame(100 * X, columns=list("abcde"))
    pipeline = make_pipeline(
        StandardScaler(), ContinualClassifier(fairness="demographic_parity", random_state=0)
    )
    search = GridSearchCV(pipeline, {"continualclassifier__bound": [0.01, 1.0]}, cv=2, refit=False)
    search.fit(frame, Y, continualclassifier__sensitive_features=pd.DataFrame({"g": GROUP}))
    assert search.best_params_ == {"continualclassifier__bound": 1.0}


def test_refused_rows_change_nothing():
    model = ContinualClassifier(fairness="demographic_parity", random_state=0)
    with pytest.raises(ValueError, match="classes="):
        model.partial_fit(X[:1], Y[:1], sensitive_features=[0])
    model.partial_fit(X[:1], Y[:1], classes=["no", "yes"], sensitive_features=[0])
    for message, y, options in [
        ("needs each row's group", Y, {}),
        ("each of the 2000 rows", Y, {"sensitive_features": GROUP[1:]}),
        ("at most 100 groups", Y, {"sensitive_features": np.arange(2000)}),
        ("needs two classes, not 3", np.where(GROUP, Y, "maybe"), {"sensitive_features": GROUP}),
        ("none can be negative", Y, {"sensitive_features": GROUP, "sample_weight": -WEIGHT}),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(X, y, **options)
    with pytest.raises(ValueError, match="fairness has changed"):
        model.set_params(fairness=None).partial_fit(X, Y)
    assert (model.optimizer_.samples, model.groups_) == (1, [0])
    with pytest.warns(UserWarning, match="no effect without a criterion"):
        ContinualClassifier().partial_fit(X[:9], Y[:9], sensitive_features=GROUP[:9])


def test_a_bound_that_is_changed_holds_from_the_next_call():
    model, gaps = ContinualClassifier(fairness="demographic_parity", bound=0.5, random_state=0), []
    for rows, bound in ((slice(1000), 0.5), (slice(1000, 2000), 0.02)):
        streamed(model.set_params(bound=bound), X[rows], Y[rows], sensitive_features=GROUP[rows])
        rates = pd.Series(model.predict(X[: rows.stop]) == "yes").groupby(GROUP[: rows.stop]).mean()
        gaps.append(rates.max() - rates.min())
    assert gaps[0] > 0.1
    assert gaps[1] < 0.04


def test_the_larger_budget_of_fit_ends_with_it():
    model = ContinualRegressor(budget=30, random_state=0).fit(X[:100], TARGET[:100])
    assert model.optimizer_.budget == 30
    calls = model.optimizer_.ifo
    model.partial_fit(X[100:200], TARGET[100:200])
    assert model.optimizer_.ifo - calls < 2 * 30 * 100
