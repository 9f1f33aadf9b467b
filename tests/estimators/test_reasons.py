"""Each column's part in a row's score."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from tests.estimators.test_trees import LABEL, NEW_X, NUMBER, X
from torch_cminimax._learner.growth.trees import forest_of
from torch_cminimax._learner.reasons import column_parts
from torch_cminimax._learner.sizes import build_problem
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor
from torch_cminimax.problems import Classification
from torch_cminimax.problems._grown import grown_part

pytestmark = pytest.mark.xdist_group("trees")


def test_a_linear_part_is_the_weight_times_the_distance_from_the_mean():
    model = ContinualClassifier().fit(X, LABEL)
    for given in (NEW_X[:50], scipy.sparse.csr_array(NEW_X[:50])):
        parts = model.explain(given)
        assert list(parts) == ["x0", "x1", "x2", "x3", "x4", "base"]
        np.testing.assert_allclose(parts.iloc[:, :5], model.coef_ * (NEW_X[:50] - X.mean(0)))
        np.testing.assert_allclose(parts.base, model.decision_function(X).mean())


@pytest.mark.parametrize("model", ["linear", "trees", "network"])
@pytest.mark.parametrize("task", ["first is positive", "regression"])
def test_the_parts_add_up_from_one_base(model, task):
    rows = np.vstack([NEW_X[:200], [0, 0, 0, 1e4, 0]])
    if task == "regression":
        fitted = ContinualRegressor(model=model, random_state=0).partial_fit(X, NUMBER)
        scores = fitted.predict(rows)
    else:
        fitted = ContinualClassifier(model=model, pos_label=0, random_state=0).partial_fit(X, LABEL)
        scores = fitted.decision_function(rows)
    parts = fitted.explain(rows)
    np.testing.assert_allclose(parts.sum(axis=1), scores, atol=1e-9)
    assert np.ptp(parts.base) < 1e-8
    assert parts.x4[:200].abs().mean() < parts.x3[:200].abs().mean() / 2  # The target ignores x4.
    assert np.corrcoef(parts.x3[:200], rows[:200, 3])[0, 1] > 0.6


def test_stumps_have_the_parts_that_lightgbm_gives_them():
    """With one split in a tree, the change along a path is the Shapley value."""
    target = LABEL + (X[:, 4] > 1)
    booster = lightgbm.LGBMClassifier(num_leaves=2, n_jobs=1, verbose=-1).fit(X, target).booster_
    problem = build_problem(Classification, {"features": 5, "classes": 3}, {"model": "trees"}).double()
    grown_part(problem).load_state_dict(forest_of(booster.model_to_string(), 5, 3).state_dict())
    _, parts = column_parts(problem, torch.from_numpy(NEW_X), torch.zeros(5), range(5))
    expected = booster.predict(NEW_X, pred_contrib=True).reshape(-1, 3, 6)
    np.testing.assert_allclose(parts, expected[range(len(NEW_X)), expected.sum(2).argmax(1)], atol=1e-9)


def test_a_frame_s_columns_keep_their_names_and_their_order():
    town = np.where(X[:, 3] > 0, "north", "south")
    frame = pd.DataFrame(
        {"town": town, "empty": np.nan, 7: X[:, 2], "base": X[:, 4]}, index=np.arange(len(X)) * 2
    )
    frame.columns = frame.columns.astype(str)
    with pytest.warns(UserWarning, match="empty"):
        model = ContinualClassifier().fit(frame, LABEL)
    parts = model.explain(frame)
    assert list(parts) == ["town", "empty", "7", "base (column)", "base"]
    assert parts.index.equals(frame.index)
    assert not parts["empty"].any()
    assert ((parts.town > 0) == (town == "north")).all()
    np.testing.assert_allclose(parts.sum(axis=1), model.decision_function(frame))
