"""Groups keep their identity from call to call, and a bound that is missed is never missed in silence."""

import numpy as np
import pandas as pd
import pytest

from tests.estimators.helpers import gap, numbers
from torch_cminimax import BoundWarning, losses
from torch_cminimax._learner.groups import SensitiveGroups
from torch_cminimax.estimators import ContinualClassifier

X, _, LABEL, GROUP = numbers(3200)
TWO = pd.DataFrame({"sex": ["f", "m", "f", "m"], "area": ["north", "north", "south", "south"]})
pytestmark = pytest.mark.xdist_group("estimators")


def after(*calls):
    model = ContinualClassifier(fairness="demographic_parity", bound=1.0, budget=10, random_state=0)
    for groups in calls:
        model.partial_fit(X[:4], [0, 1, 0, 1], sensitive_features=groups)
    return model


@pytest.mark.parametrize(
    ("first", "later", "groups"),
    [
        ([1, 0, 1, 0], np.array(["0", "1", "1", "0"]), [1, 0]),
        ([1, 0, 1, 0], pd.Series([1.0, None, 0.0, np.nan]), [1, 0]),
        ([True, False, True, True], [0, 1, 1, 0], [True, False]),
        (["F", "M", None, "NA"], pd.array([" f", "m", pd.NA, ""], dtype="string"), ["F", "M", "NA"]),
        (TWO, TWO[["area", "sex"]].rename(columns=str.title), list(TWO.itertuples(index=False, name=None))),
        (TWO, TWO.to_numpy(), list(TWO.itertuples(index=False, name=None))),
        ([("f", np.nan), ("m", 1)] * 2, {"sex": ["f", None] * 2, "age": [None, 1] * 2}, [("m", 1)]),
    ],
)
def test_other_spellings_and_orders_are_the_same_groups_and_missing_values_are_none(first, later, groups):
    assert after(first, later).groups_ == groups


@pytest.mark.parametrize(
    ("later", "message"),
    [(TWO.to_numpy()[:, ::-1], "same order"), (TWO["sex"], "had 2 before"), (TWO.add_suffix("2"), "'sex2'")],
)
def test_other_columns_are_refused(later, message):
    with pytest.raises(ValueError, match=message):
        after(TWO, later)


@pytest.mark.parametrize("budget", [None, 200])
def test_rows_of_unknown_group_are_learned_from_and_bind_nothing(budget):
    is_unknown = np.arange(3200) % 2 * X[:, 0] > 0.5  # As a group, they would have a rate of their own.
    groups = np.where(is_unknown, None, GROUP)
    features = np.c_[X, is_unknown]
    model = ContinualClassifier(fairness="demographic_parity", budget=budget, random_state=0)
    model.partial_fit(features[:1], [1], classes=[0, 1], sensitive_features=[None])
    model.partial_fit(features, LABEL | is_unknown, sensitive_features=groups)
    model.partial_fit(features[is_unknown][:1], [1], sensitive_features=[pd.NA])
    decisions = model.predict(features)
    assert sorted(model.groups_) == [0, 1]
    assert model.optimizer_.samples == 3202
    assert decisions[is_unknown].mean() > 0.95
    assert gap(decisions[~is_unknown], GROUP[~is_unknown]) <= 0.015


def test_no_group_at_all_is_pointed_out():
    with pytest.warns(UserWarning, match="missing in every row"):
        assert after([None, np.nan, pd.NA, " "], TWO["sex"]).groups_ == ["f", "m"]


@pytest.mark.parametrize(("pickled", "number"), [(["f", None, "m"], 1), (["f", "x", "m"], -1)])
def test_an_old_pickle_keeps_its_group_of_missing_values(pickled, number):
    groups = SensitiveGroups.of_values(pickled)
    assert groups.extended(["m", np.nan, ""], np.ones(3, dtype=bool))[1].tolist() == [2, number, number]
    assert groups.extended([None], np.ones(1, dtype=bool))[1].tolist() == [number]


def test_groups_that_may_all_be_respelt_are_named():
    with pytest.warns(UserWarning, match="'female', 'male', and none of the earlier 'f', 'm'"):
        after(TWO["sex"], ["female", "male"] * 2)


@pytest.mark.parametrize("window", [None, 1600])
def test_a_stream_sorted_by_group_keeps_its_bound_or_warns(window, recwarn):
    noisy = X[:, 0] + np.random.default_rng(1).normal(size=3200)
    order = np.argsort(noisy)
    group = np.arange(3200) // 400
    model = ContinualClassifier(fairness="demographic_parity", window=window, random_state=0)
    for stop in range(400, 3201, 400):
        recwarn.clear()
        model.partial_fit(
            X[order[stop - 400 : stop]],
            LABEL[order[stop - 400 : stop]],
            sensitive_features=group[stop - 400 : stop],
        )
        held = slice(max(stop - (window or stop), 0), stop)
        is_missed = gap(model.predict(X[order[held]]), group[held]) > 0.01 + 2 / 400 + 1e-9
        assert any("apart on the rows held" in str(each.message) for each in recwarn) == is_missed


def test_a_bound_that_one_stage_misses_is_met_by_more():
    model = ContinualClassifier(fairness="demographic_parity", budget=10, random_state=0)
    model.set_params(bound=1.0).partial_fit(X[:-10], LABEL[:-10], sensitive_features=GROUP[:-10])
    assert gap(model.predict(X), GROUP) > 0.2
    model.set_params(bound=0.01).partial_fit(X[-10:], LABEL[-10:], sensitive_features=GROUP[-10:])
    assert gap(model.predict(X), GROUP) <= 0.015


def test_a_few_heavy_rows_are_checked_at_once(recwarn):
    model = ContinualClassifier(fairness="demographic_parity", bound=0.02, random_state=0)
    model.partial_fit(X[:2000], LABEL[:2000], sensitive_features=GROUP[:2000])
    heavy = np.outer([3, -3], [0, 1, 0, 0, -1])
    model.partial_fit(heavy, [1, 0], sample_weight=300, sensitive_features=[0, 1])
    decisions = model.predict(np.vstack([X[:2000], heavy]))
    found = gap(decisions, np.r_[GROUP[:2000], 0, 1], np.r_[np.ones(2000), 300, 300])
    assert (found > 0.025) == any(each.category is BoundWarning for each in recwarn)


@pytest.mark.parametrize(("pos_label", "answer"), [(1, "no"), (0, "yes")])
def test_one_answer_for_everyone_is_no_way_to_be_fair(pos_label, answer):
    rare = np.random.default_rng(2).random(3200) < 0.05 + 0.2 * GROUP
    model = ContinualClassifier(fairness="equalized_odds", pos_label=pos_label, random_state=0)
    with pytest.warns(BoundWarning, match=f"saying {answer} to everyone"):
        model.fit(X[:, 1:], rare.astype(int), sensitive_features=GROUP)


def test_equal_opportunity_is_for_the_positive_class():
    y = np.where(LABEL, "bad", "good")
    model = ContinualClassifier(fairness="equal_opportunity", pos_label="bad", random_state=0)
    decisions = model.fit(X, y, sensitive_features=GROUP).predict(X) == "bad"
    assert gap(decisions[y == "bad"], GROUP[y == "bad"]) < 0.015
    rate = losses.report(model.optimizer_)[f"fairness/true_positive_rate_{model.groups_.index(1)}"]
    assert rate == pytest.approx(decisions[(y == "bad") & (GROUP == 1)].mean())
    assert model.classes_.tolist() == ["bad", "good"]
    assert np.array_equal(model.predict_proba(X)[:, 0] > 0.5, decisions)
    assert model.score(X, y) > 0.65
    with pytest.raises(ValueError, match="pos_label='worse' must be one of two classes"):
        model.set_params(pos_label="worse").fit(X, y, sensitive_features=GROUP)
