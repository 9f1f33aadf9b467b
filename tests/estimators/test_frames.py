"""Frames as they come, and calls that fail."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import torch_cminimax as cm
from tests.estimators.helpers import numbers, streamed
from torch_cminimax.cli import main
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

X, TARGET, LABEL, GROUP = numbers(600)
FRAME = pd.DataFrame(
    {
        "income": np.where(np.arange(600) % 9, (5e4 + 1e4 * X[:, 0]).round(), np.nan),
        "city": np.where(X[:, 1] > 0, "Oslo", np.where(X[:, 1] > -1, "Rome", None)),
        "grade": pd.Categorical(np.digitize(X[:, 4], [-1, 0, 1])),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(600), "D"),
    }
)
pytestmark = pytest.mark.xdist_group("estimators")


def test_a_frame_is_encoded_as_by_hand():
    income = FRAME["income"]
    scaled = ((income - income.mean()) / income.std(ddof=0)).fillna(0)
    by_hand = np.column_stack(
        [scaled, pd.get_dummies(FRAME["city"].fillna("?")), pd.get_dummies(FRAME["grade"])]
    )
    ours = ContinualClassifier(random_state=0).fit(FRAME.drop(columns="day"), LABEL)
    theirs = LogisticRegression(tol=1e-10).fit(by_hand, LABEL)
    reordered = FRAME[["grade", "city", "income"]]
    assert ours.predict_proba(reordered) == pytest.approx(theirs.predict_proba(by_hand), abs=1e-3)
    assert ours.coef_names_[:4] == ["income", "city=Oslo", "city=Rome", "city=?"]
    assert ours.coef_.shape == (1, len(ours.coef_names_))


def test_polars_the_command_and_a_saved_run_agree_with_pandas(tmp_path):
    frame = FRAME.astype({"grade": str}).replace(
        {"grade": {"0": "none", "1": "low", "2": "fair", "3": "high"}}
    )
    expected = ContinualClassifier(random_state=0).fit(frame, LABEL).predict_proba(frame)
    polars = pl.from_pandas(frame)
    assert np.array_equal(
        ContinualClassifier(random_state=0).fit(polars, LABEL).predict_proba(polars), expected
    )

    frame.assign(y=np.where(LABEL, "yes", "no")).to_csv(file := tmp_path / "rows.csv", index=False)
    flags = (
        "--problem classification --samples-per-stage 600 --extra-stages 3 --optimizer-options.budget=3000"
    )
    assert main(["fit", str(file), *flags.split(), "--out", str(tmp_path / "run")]) == 0
    model = cm.load_run(tmp_path / "run")
    assert model.predict_proba(polars) == pytest.approx(expected, abs=2e-3)
    assert np.array_equal(model.predict(frame), model.predict(file))
    with pytest.raises(TypeError, match="not list"):
        model.predict([1, 2])


def test_later_categories_are_learned_past_the_padding_and_after_pickling():
    shop = np.minimum(np.arange(600) // 20, np.random.default_rng(0).integers(30, size=600))
    frame = pd.DataFrame({"shop": [f"s{k}" for k in shop], "x": X[:, 0]})
    y = 3.0 * (shop % 2) + X[:, 0]
    model = streamed(ContinualRegressor(penalty=1e-6, budget=3000, random_state=0), frame[:300], y[:300])
    model = streamed(pickle.loads(pickle.dumps(model)), frame[300:], y[300:])
    assert len(model.coef_) == len(set(shop)) + 1 > 16
    assert model.predict(frame) == pytest.approx(y, abs=0.05)


def test_other_units_are_refused_unless_they_are_trusted():
    model = ContinualRegressor(random_state=0).partial_fit(FRAME[:300], TARGET[:300])
    thousands = FRAME[300:].assign(income=lambda frame: frame["income"] / 1000)
    with pytest.raises(ValueError, match=r"'income' is usually about 48.* trust_units=True"):
        model.partial_fit(thousands, TARGET[300:])
    assert model.set_params(trust_units=True).partial_fit(thousands, TARGET[300:]).optimizer_.samples == 600


def test_the_units_of_a_frame_of_numbers_and_of_its_target_count_too():
    frame = pd.DataFrame(X).add_prefix("x")
    model = ContinualRegressor(random_state=0).partial_fit(frame[:200], TARGET[:200])
    streamed(model, frame[200:300], TARGET[200:300], size=4)
    for name, later, target in (("x1", frame.assign(x1=X[:, 1] / 100), TARGET), ("y", frame, 1000 * TARGET)):
        with pytest.raises(ValueError, match=f"'{name}' is usually"):
            model.partial_fit(later[300:], target[300:])


def test_a_frame_of_numbers_stays_as_it_is_and_may_later_lack_some():
    frame = pd.DataFrame(X + 1).add_prefix("x")
    model = ContinualRegressor(random_state=0).fit(frame, TARGET)
    assert model.predict(frame) == pytest.approx((X + 1) @ model.coef_ + model.intercept_)
    assert model.predict(frame[:1] * np.nan) == pytest.approx([TARGET.mean()], abs=1e-6)


def test_a_column_that_is_left_out_is_named():
    with pytest.warns(UserWarning, match="left out as IDs.*'name'"):
        ContinualRegressor().partial_fit(FRAME.assign(name=[f"n{k}" for k in range(600)]), TARGET)


@pytest.mark.filterwarnings("ignore::torch_cminimax.BoundWarning")
@pytest.mark.parametrize(
    ("fairness", "limit"),
    [(None, {}), (None, {"window": 70}), (None, {"memory": 90}), ("demographic_parity", {})],
)
def test_a_call_that_fails_late_leaves_no_trace(fairness, limit):
    """It brings more features, groups or classes, and is interrupted after many stages."""
    options = {"fairness": fairness, "class_weight": {0: 2, 1: 1}, "samples_per_stage": 5} | limit
    groups = {"sensitive_features": GROUP[:100]} if fairness else {}
    model = ContinualClassifier(budget=20, random_state=0, **options).partial_fit(
        FRAME[:100], LABEL[:100], **groups
    )
    untouched = copy.deepcopy(model)

    def interrupt(optimizer, *_):
        if optimizer.stage == 70:
            raise KeyboardInterrupt

    later = FRAME[100:400].assign(city=[f"c{k % 19}" for k in range(300)])
    more = {"sensitive_features": np.arange(300) % 5} if fairness else {}
    with model.optimizer_.register_step_post_hook(interrupt), pytest.raises(KeyboardInterrupt):
        model.partial_fit(later, LABEL[100:400] if fairness else np.arange(300) % 3, **more)
    for each in (model, untouched):
        each.partial_fit(FRAME[400:500], LABEL[400:500], **groups)
    assert np.array_equal(model.predict_proba(FRAME), untouched.predict_proba(FRAME))
    assert (model.groups_, model.coef_names_) == (untouched.groups_, untouched.coef_names_)


def test_a_fit_that_fails_leaves_the_last_one():
    model = ContinualRegressor(random_state=0).fit(X, TARGET)
    before = model.predict(X)
    with pytest.raises(ValueError, match="negative"):
        model.fit(FRAME, TARGET, sample_weight=-np.ones(600))
    assert np.array_equal(model.predict(X), before)
    assert not hasattr(model, "feature_names_in_")


def test_it_predicts_with_what_its_optimizer_holds_and_learns_in_inference_mode():
    with torch.inference_mode():
        model = ContinualRegressor(random_state=0).partial_fit(X, TARGET + 10 * (np.arange(600) < 300))
    model.optimizer_.forget(range(300))
    for _ in range(20):
        model.optimizer_.step()
    assert model.score(X, TARGET) > 0.9
