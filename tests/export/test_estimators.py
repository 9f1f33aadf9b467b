"""An estimator's file gives under onnxruntime what the estimator gives."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import NotFittedError

from tests.estimators.helpers import numbers
from tests.export.helpers import Served, applicants, assert_predicts_as, later_applicants
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

pytestmark = pytest.mark.xdist_group("trees")  # They share those tests' kernels.

FRAME, NUMBER, LABEL = applicants(600)
X, AMOUNT, CLASS, _ = numbers(300)


@pytest.fixture
def served(tmp_path):
    def served(model):
        model.export(tmp_path / "model.onnx")
        return Served(tmp_path / "model.onnx")

    return served


@pytest.mark.parametrize("kind", ["linear", "trees", "network"])
def test_a_frames_encoding_is_in_the_file(served, kind):
    model = ContinualClassifier(model=kind, random_state=0).fit(FRAME, LABEL)
    server = served(model)
    assert [*server.inputs.items()] == [
        (name, "tensor(float)" if name in ("age", "rate") else "tensor(string)") for name in FRAME
    ]
    for rows in (FRAME, FRAME[:1], later_applicants(), later_applicants().astype({"rate": "float32"})):
        assert_predicts_as(server, model, rows)


def test_regression_trees_keep_the_targets_scale_and_their_range(served):
    model = ContinualRegressor(model="trees", random_state=0).fit(FRAME, 1e6 + NUMBER)
    rows = later_applicants()
    rows.loc[:5, "age"] = 10_000
    assert_predicts_as(served(model), model, rows)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_arrays_ties_go_the_way_of_its_own_type(served, dtype):
    tenths = np.round(5 * X) * 2
    model = ContinualClassifier(model="trees", random_state=0).fit((tenths / 10).astype(dtype), CLASS)
    assert_predicts_as(served(model), model, ((tenths + 1) / 10).astype(dtype))


@pytest.mark.parametrize("rule", [{"threshold": 0.8}, {"positive_rate": 0.2}])
def test_the_threshold_in_force_is_the_positive_classes(served, rule):
    model = ContinualClassifier(pos_label="no", **rule).fit(FRAME, LABEL)
    server = served(model)
    assert_predicts_as(server, model, FRAME)
    expected = rule | {"classes": ["no", "yes"], "positive_class": "no", "threshold": model.threshold_}
    assert {name: json.loads(value) for name, value in server.metadata.items()} == expected


def test_later_classes_and_categories_are_in_the_file(served):
    model = ContinualClassifier().partial_fit(FRAME, np.where(LABEL == "yes", 5, 9))
    model.partial_fit(FRAME[:50].assign(city="Oslo"), np.full(50, 1))
    assert_predicts_as(served(model), model, later_applicants())


def test_arrays_may_be_sparse_or_far_from_zero(served):
    sparse = scipy.sparse.csr_array(X * (X > 0))
    model = ContinualClassifier().fit(sparse, CLASS.astype(bool))
    assert_predicts_as(served(model), model, sparse.toarray(), sparse)
    far = np.round(10 * X) + 1e6
    model = ContinualRegressor().fit(far, AMOUNT)
    assert_predicts_as(served(model), model, far)


def test_a_gap_is_the_mean_in_a_frame_of_numbers_and_refused_in_an_array(served):
    frame = pd.DataFrame(X + 3).add_prefix("x")
    model = ContinualClassifier().fit(frame, CLASS)
    assert_predicts_as(served(model), model, frame.mask(frame > 4))
    with pytest.raises(Exception, match="X must be finite"):
        served(model.fit(X, CLASS))(X * np.nan)


def test_very_many_categories_are_matched_in_their_usual_forms(served, monkeypatch):
    monkeypatch.setattr("torch_cminimax._learner.export.categories._MOST_PATTERN_BYTES", 60)
    model = ContinualClassifier().fit(FRAME, LABEL)
    with pytest.warns(UserWarning, match="'city' has so many categories"):
        server = served(model)
    assert_predicts_as(server, model, FRAME.assign(city=np.resize(["new york", "ZÜRICH", "NA", "Oslo"], 600)))


def test_dates_are_read_in_isos_spelling(served):
    random = np.random.default_rng(0)
    hours = pd.Timestamp("2019-01-01") + pd.to_timedelta(random.integers(50_000, size=600), "h")
    label = (hours.hour < 6) ^ (hours.day_of_week == 2) ^ (hours.month > 8)
    model = ContinualClassifier(model="trees", random_state=0).fit(pd.DataFrame({"when": hours}), label)
    server = served(model)
    spellings = [
        "2000-02-29",
        "1900-03-01T23:59",
        "2100-12-31 07:08:09.5-05:00",
        "1969-12-28T10:00:01Z",
        "09:30",
    ]
    assert_predicts_as(server, model, pd.DataFrame({"when": [*map(str, hours), *spellings, "", "never"]}))
    assert server.session.run(None, {"when": np.empty((0, 1), object)})[1].shape == (0, 2)
    with pytest.raises(Exception, match="'when' takes dates as 2024-01-31"):
        server(pd.DataFrame({"when": ["31/01/2024"]}))


@pytest.mark.parametrize("others", [{}, {"city": FRAME.city[:300]}])
def test_a_column_that_float32_cannot_carry_is_named(tmp_path, others):
    frame = pd.DataFrame({"x": X[:, 0], "serial": 5e9 + np.round(1e6 * X[:, 1])} | others)
    with pytest.raises(ValueError, match=r"'serial' .* cannot be exported\. Subtract"):
        ContinualClassifier().fit(frame, CLASS).export(tmp_path / "model.onnx")
    assert not [*tmp_path.iterdir()]
    with pytest.warns(UserWarning, match="'serial' .* may differ"):
        ContinualClassifier().fit(frame.assign(serial=1000 + X[:, 1]), CLASS).export(tmp_path / "model.onnx")


def test_refusals_name_the_remedy(tmp_path, monkeypatch):
    with pytest.raises(NotFittedError):
        ContinualClassifier().export(tmp_path / "model.onnx")
    model = ContinualClassifier().fit(FRAME.rename(columns={"age": "prediction"}), LABEL)
    with pytest.raises(ValueError, match="Rename the column"):
        model.export(tmp_path / "model.onnx")
    for name in [name for name in sys.modules if "_learner.export." in name]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match="pip install onnx"):
        model.export(tmp_path / "model.onnx")
    assert not [*tmp_path.iterdir()]
