import bz2
import codecs
import gzip
import json
import lzma

import numpy as np
import pytest
import torch

from torch_cminimax.data import DataError, Encoding, read

CLEAN = "+1 1:0.5 3:2\n-1\n-1 2:0.25 4:-1\n"
FEATURES = [[0.5, 0, 2, 0], [0, 0, 0, 0], [0, 0.25, 0, -1]]
SPELLINGS = {
    "clean": CLEAN,
    "comments": "# by hand, today\n+1 1:0.5 3:2 # first\n\n-1 # bare\n-1 2:0.25 4:-1",
    "qid": "+1 qid:1 1:0.5 3:2\n-1 qid:1\n-1 qid:2 2:0.25 4:-1\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "zero-based": "+1 0:0.5 2:2\n-1\n-1 1:0.25 3:-1\n",
    "unsorted": "+1 3:2 1:0.5\n-1\n-1 4:-1 2:0.25\n",
    "space after colon": "+1 1: .5 3:2\n-1\n-1 2: .25 4:-1\n",
    "words as labels": CLEAN.replace("+1", "yes").replace("\n-1", "\nno"),
    "gz": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_rows(write, spelling):
    table = read(write(SPELLINGS[spelling]))
    rows = Encoding.fit(table, task="binary").encode(table)
    assert rows.features.tolist() == FEATURES
    assert rows.target.tolist() == [1, -1, -1]


def test_a_narrower_file_keeps_the_training_width_and_base(write):
    encoding = Encoding.fit(read(write("1 0:1 3:4\n0 1:2\n")), task="binary")
    assert encoding.encode(read(write("1 1:7\n"))).features.tolist() == [[0, 7, 0, 0]]


def test_features_past_the_training_width_are_counted(write):
    encoding = Encoding.fit(read(write(CLEAN)), task="binary")
    rows = encoding.encode(read(write("1 1:7 9:1\n1 2:1\n")))
    assert rows.features.tolist() == [[7, 0, 0, 0], [0, 1, 0, 0]]
    assert rows.unseen_rows == 1


def test_index_zero_after_one_based_training_is_refused(write):
    encoding = Encoding.fit(read(write(CLEAN)), task="binary")
    with pytest.raises(DataError, match=r"line 2, feature 0: the training file counts features from 1"):
        encoding.encode(read(write("1 1:1\n1 0:1\n")))


def test_rows_without_labels_can_be_predicted(write):
    encoding = Encoding.fit(read(write(CLEAN)), task="binary")
    rows = encoding.encode(read(write("1:3 2:1\n4:5\n")), targets=False)
    assert rows.features.tolist() == [[3, 1, 0, 0], [0, 0, 0, 5]]


def test_protected_and_dropped_features_leave_the_matrix(write):
    table = read(write("1 1:5 2:1 4:6\n0 1:7 3:1 4:8\n"))
    encoding = Encoding.fit(table, task="binary", protected=2, drop=3)
    rows = encoding.encode(table)
    assert rows.features.tolist() == [[5, 6], [7, 8]]
    assert rows.protected.tolist() == [1, -1]
    assert encoding.feature_names == ["1", "4"]
    with pytest.raises(DataError, match=r"'9' for --protected\. Its features are numbered 1 to 4"):
        Encoding.fit(table, task="binary", protected=9)


@pytest.mark.parametrize("sparse", [False, True])
def test_scaling_on_request_centers_only_dense_features(write, sparse):
    table = read(write(CLEAN))
    features = Encoding.fit(table, task="binary", scale=True, sparse=sparse).encode(table).features
    raw = np.array(FEATURES)
    expected = (raw if sparse else raw - raw.mean(0)) / raw.std(0)
    np.testing.assert_allclose(features.to_dense(), expected, rtol=1e-6)


def test_wide_rows_stay_sparse(write):
    table = read(write("1 5:2 30000000:3\n0 7:1\n"))
    features = Encoding.fit(table, task="binary").encode(table).features
    assert (features.layout, features.shape) == (torch.sparse_csr, (2, 30_000_000))
    assert features.col_indices().tolist() == [4, 29_999_999, 6]
    assert features.values().tolist() == [2, 3, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:abc", "line 3, feature 2: 'abc' is not a number"),
        ("1 2:1 junk", "line 3: 'junk' is not index:value"),
        ("1 2:", "line 3: '2:' is not index:value"),
        ("1 -2:1", "line 3: '-2:1' is not index:value"),
        ("1 2:1 2:3", "line 3, feature 2: given twice"),
        ("1 2:nan", "line 3, feature 2: the value is NaN"),
        ("1 2:inf", "line 3, feature 2: the value is NaN, infinite"),
        ("1 2:1e39", "line 3, feature 2: .* too large for float32"),
        ("1 1000000000:1", "line 3, feature 1000000000: past the limit"),
        ("1 99999999999999999999:1", "line 3, feature 9+: past the limit"),
        ("1,2 2:1", "line 3, .* multi-label"),
        ("nan 2:1", "line 3: the label is NaN"),
        ("oops 2:1", "line 3, column 'label': 'oops' is not a number"),
    ],
)
def test_a_bad_line_is_named(write, line, message):
    with pytest.raises(DataError, match=f"rows.txt, {message}"):
        read(write(f"# comment\n1 1:1\n{line}\n-1 1:2\n"))


@pytest.mark.parametrize(
    "name", ["svmlight_classification.txt", "xgboost_machine.txt.test", "space_after_colon.txt"]
)
def test_public_cases_match_their_recorded_readings(real_data, name):
    expected = json.loads(real_data("svmlight-cases/expected.json").read_text())[name]
    table = read(real_data(f"svmlight-cases/{name}"))
    features = Encoding.fit(table, task="regression").encode(table, dtype=torch.float64).features
    assert list(features.shape) == expected["shape"]
    assert features.sum() == pytest.approx(expected.get("sum_X", 3.5))
    for row, column, value in expected.get("entries", []):
        assert features[row, column] == value
