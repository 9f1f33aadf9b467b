"""Rows with ids are replaced and forgotten, and the model is then that of a fresh fit."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from tests.estimators.helpers import gap, numbers
from torch_cminimax._errors import BoundWarning
from torch_cminimax._learner.learner import Learner
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

X, AMOUNT, LABEL, GROUP = numbers(600)
IDS = np.arange(600)
NAMES = np.array([f"person-{number}." for number in IDS])


@pytest.fixture
def model():
    return ContinualClassifier(random_state=0).fit(X, LABEL, ids=IDS)


def counts(model):
    return {kind: rows for kind, rows in model.row_counts_.items() if rows}


def assert_like_fresh(model, X_left, y_left):
    fresh = type(model)(random_state=1).fit(X_left, y_left)
    method = "predict_proba" if isinstance(model, ContinualClassifier) else "predict"
    np.testing.assert_allclose(getattr(model, method)(X), getattr(fresh, method)(X), atol=1e-3)
    assert model.optimizer_.held == len(y_left)


@pytest.mark.parametrize("budget", [None, 300])
@pytest.mark.parametrize(("kind", "y"), [(ContinualClassifier, LABEL), (ContinualRegressor, AMOUNT)])
def test_corrections_and_deletions_end_at_a_fresh_fit(kind, y, budget):
    wrong = np.where(IDS < 20, 1 - y if kind is ContinualClassifier else 30, y)
    model = kind(budget=budget, random_state=0).fit(X[:590], wrong[:590], ids=IDS[:590])
    model.partial_fit(X, y, ids=IDS)
    assert counts(model) == {"new": 10, "replaced": 20, "unchanged": 570}
    assert_like_fresh(model, X, y)
    assert_like_fresh(model.forget(IDS[:50]), X[50:], y[50:])


def test_every_row_may_be_replaced_at_once(model):
    assert_like_fresh(model.partial_fit(X, 1 - LABEL, ids=IDS), X, 1 - LABEL)


def test_spellings_of_an_id_and_of_a_row(model):
    stage = model.optimizer_.stage
    model.partial_fit(scipy.sparse.csr_array(X[7:10]), LABEL[7:10] * 1.0, ids=[7.0, "8", np.float32(9)])
    assert (counts(model), model.optimizer_.stage) == ({"unchanged": 3}, stage)
    assert counts(model.partial_fit(X[:3], LABEL[:3], ids=["007", (7, "a"), frozenset([7])])) == {"new": 3}


def test_missing_labels_repeats_and_weights_of_zero(model):
    with pytest.warns(UserWarning, match="last row of each id"):
        model.partial_fit(
            X[[1, 0, 2, 3, 4]], [1, LABEL[0], None, np.nan, 0], None, [1, 1, 1, 1, 0], ids=[0, 0, 2, 900, 599]
        )
    assert counts(model) == {"unchanged": 1, "removed": 1, "unlabelled": 2, "repeated": 1}
    assert_like_fresh(model, X[:599], LABEL[:599])
    assert counts(model.partial_fit(X[:1], [None], ids=[901])) == {"unlabelled": 1}
    assert counts(model.partial_fit(X[599:], LABEL[599:], ids=[599])) == {"new": 1}


def test_a_frames_rows_are_known_whatever_their_dtypes():
    frame = pd.DataFrame({"size": (10 * X[:, 0]).astype(int), "kind": np.where(GROUP, "a", "b")})
    model = ContinualClassifier().fit(frame, LABEL, ids=pd.Series(NAMES))
    later = frame.astype({"size": float})[["kind", "size"]]
    later.loc[0, "kind"] = "c"
    assert counts(model.partial_fit(later, LABEL, ids=NAMES)) == {"replaced": 1, "unchanged": 599}


def test_refusals_and_failures_change_nothing(model, monkeypatch):
    before = model.predict_proba(X)
    for ids, words in [
        (None, "need ids="),
        ([1, None], "position 1 is missing"),
        ([1], "each of the 2 rows"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.partial_fit(X[:2], LABEL[:2], ids=ids)
    with pytest.raises(ValueError, match="all 600 rows"):
        model.forget(IDS)
    with monkeypatch.context() as patch:
        patch.setattr(Learner, "meet_bound", lambda *_: ["missed"])
        with pytest.raises(BoundWarning):
            model.partial_fit(X[:9], 1 - LABEL[:9], ids=IDS[:9])
        with pytest.raises(BoundWarning):
            model.forget(IDS[:9])
    assert counts(model.partial_fit(X, LABEL, ids=IDS)) == {"unchanged": 600}
    assert np.array_equal(model.predict_proba(X), before)
    assert_like_fresh(model.forget(0), X[1:], LABEL[1:])
    with pytest.raises(ValueError, match="have no ids"):
        model.fit(X, LABEL).forget([1])
    with pytest.raises(ValueError, match="have no ids"):
        model.partial_fit(X, LABEL, ids=IDS)


@pytest.mark.parametrize("limit", ["window", "memory"])
def test_ids_leave_with_their_rows(limit):
    model = ContinualClassifier(random_state=0, **{limit: 100})
    for rows in np.split(IDS, 12):
        model.partial_fit(X[rows], LABEL[rows], ids=NAMES[rows])
    saved = pickle.dumps(model)
    held = np.array([row for row in IDS if NAMES[row].encode() in saved])
    assert len(held) == 100
    label = np.where(np.isin(IDS, held[-10:]), 1 - LABEL, LABEL)
    assert counts(model.partial_fit(X[held], label[held], ids=NAMES[held])) == {
        "replaced": 10,
        "unchanged": 90,
    }
    with pytest.warns(UserWarning, match="500 ids"):
        model.forget(np.setdiff1d(NAMES, NAMES[held[5:]]))
    assert_like_fresh(model, X[held[5:]], label[held[5:]])


def test_forgetting_keeps_the_bound_and_leaves_no_row_in_a_pickle():
    model = ContinualClassifier(fairness="demographic_parity", bound=0.02, random_state=0)
    model.fit(X, LABEL, sensitive_features=GROUP, ids=NAMES)
    gone = (GROUP == 1) & (X[:, 1] > 0.5)
    with pytest.warns(UserWarning, match="1 id: 'nobody'"):
        saved = pickle.dumps(model.forget([*NAMES[gone], "nobody"]))
    assert gap(model.predict(X[~gone]), GROUP[~gone]) <= 0.02
    assert [name.encode() in saved for name in NAMES] == list(~gone)
    assert [row[0].tobytes() in saved for row in X] == list(~gone)
    assert pickle.loads(saved).forget(NAMES[~gone][0]).optimizer_.held == (~gone).sum() - 1


def test_trees_are_grown_anew_without_the_rows_that_left():
    pytest.importorskip("lightgbm")
    marked = np.column_stack([X, IDS < 60])
    model = ContinualClassifier(model="trees", random_state=0).fit(marked, LABEL | (IDS < 60), ids=IDS)

    def splits_on_mark(model):
        state = model._model.learner.problem.state_dict()
        return bool(((state["_grown.column"] == 5) & state["_grown.limit"].isfinite()).any())

    assert splits_on_mark(model)
    assert not splits_on_mark(deepcopy(model).forget(IDS[:60]))
    assert not splits_on_mark(model.partial_fit(marked[:60] * (np.arange(6) < 5), LABEL[:60], ids=IDS[:60]))
