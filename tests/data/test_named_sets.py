import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_diabetes, load_svmlight_file

from torch_cminimax.data import DATASETS, DEFAULT_DATASET, Encoding, read


def encoded(source, task="binary", **choices):
    table = read(source)
    return Encoding.fit(table, task=task, **choices).encode(table)


def test_the_default_set_serves_regression_and_fairness():
    features, target = load_diabetes(return_X_y=True)
    rows = encoded(DEFAULT_DATASET, "regression")
    np.testing.assert_allclose(rows.features, features / features.std(0), atol=1e-4)
    np.testing.assert_allclose(rows.target, (target - target.mean()) / target.std(), atol=1e-6)

    rows = encoded(DEFAULT_DATASET, fairness=True)
    assert rows.features.shape == (442, 9)
    np.testing.assert_array_equal(rows.target > 0, target > np.median(target))
    np.testing.assert_array_equal(rows.protected, np.sign(features[:, 1]))


@pytest.mark.parametrize(
    ("name", "shape", "classes"),
    [
        ("sklearn-breast-cancer", (569, 30), 2),
        ("sklearn-wine", (178, 13), 3),
        ("sklearn-digits", (1797, 64), 10),
        ("w8a", (49_749, 300), 2),
        ("phishing", (11_055, 68), 2),
        ("german.numer", (1000, 24), 2),
        ("german.numer_scale", (1000, 24), 2),
        ("diabetes", (768, 8), 2),
        ("diabetes_scale", (768, 8), 2),
        ("splice", (1000, 60), 2),
        ("splice.t", (2175, 60), 2),
        ("breast-cancer", (683, 9), 2),
        ("dna", (2000, 180), 3),
        ("dna.t", (1186, 180), 3),
        ("news20", (15_935, 62_061), 20),
        ("sector", (6412, 55_197), 105),
        ("mnist", (10_000, 784), 10),
    ],
)
def test_a_named_set_has_its_published_size(real_data, name, shape, classes):
    if DATASETS[name].file:
        real_data(DATASETS[name].file)
    rows = encoded(name, DATASETS[name].task)
    assert (rows.features.shape, len(rows.target.unique())) == (shape, classes)
    assert rows.features.layout == (torch.sparse_csr if name in ("news20", "sector") else torch.strided)


@pytest.mark.parametrize(("channels", "loudest"), [(500, 10), (1000, 50)])
def test_wireless_channels_stay_unscaled(channels, loudest):
    rows = encoded(f"wireless-{channels}", "regression")
    assert rows.features.shape == (channels, 1)
    assert 0 < rows.features.min() < 0.01 * loudest < 0.99 * loudest < rows.features.max() < loudest
    assert rows.target.eq(1).all()


def test_matrix_games_scatter_around_one_matrix():
    payoffs = encoded("matrix-games", "regression").features
    assert payoffs.shape == (2000, 20)
    np.testing.assert_allclose(payoffs.std(0), 1, atol=0.1)
    assert payoffs.mean(0).std() > 0.5


def test_a9a_matches_scikit_learn_and_sets_the_width_of_its_test_file(real_data):
    features, target = load_svmlight_file(real_data("libsvm/a9a.t"), n_features=123)
    features = features.toarray()
    real_data("libsvm/a9a")
    train, test = read("a9a"), read("a9a.t")
    rows = Encoding.fit(train, task="regression").encode(test)
    np.testing.assert_array_equal(rows.features, features)
    np.testing.assert_array_equal(rows.target, target)

    rows = Encoding.fit(train, task="binary", fairness=True).encode(test)
    np.testing.assert_array_equal(rows.features, np.delete(features, [71, 72], axis=1))
    np.testing.assert_array_equal(rows.protected, 2 * features[:, 71] - 1)


@pytest.mark.parametrize(
    ("name", "file", "options", "target", "group"),
    [
        ("adult", "adult.data", {"header": None, "skipinitialspace": True}, (14, ">50K"), (9, "Female")),
        ("bank", "bank-full.csv", {"sep": ";"}, ("y", "yes"), ("marital", "married")),
        ("law-school", "law_school_clean.csv", {}, ("pass_bar", 1), ("male", 1)),
    ],
)
def test_a_raw_table_matches_pandas_by_name_and_by_path(real_data, name, file, options, target, group):
    frame = pd.read_csv(real_data(f"tables/{file}"), **options)
    rest = frame.drop(columns=[target[0], group[0]])
    for source in (name, real_data(f"tables/{file}")):
        rows = encoded(source, fairness=True)
        np.testing.assert_array_equal(rows.target > 0, frame[target[0]] == target[1])
        np.testing.assert_array_equal(rows.protected > 0, frame[group[0]] == group[1])
        assert rows.features.shape == pd.get_dummies(rest).shape
        first = rest.iloc[:, 0]
        np.testing.assert_allclose(rows.features[:, 0], (first - first.mean()) / first.std(ddof=0), atol=1e-6)


def test_the_bank_download_is_read_out_of_its_nested_archives(real_data):
    table = read(real_data("tables/bank+marketing.zip"))
    expected = read(real_data("tables/bank-full.csv"))
    assert [*map(table.cells, table.columns)] == [*map(expected.cells, expected.columns)]


@pytest.mark.parametrize(("target", "protected"), [("income", "sex"), (15, 10)])
def test_adult_cut_in_two_goes_on_and_predicts_its_test_file(real_data, write, target, protected):
    lines = real_data("tables/adult.data").read_text().splitlines(keepends=True)
    first, second = write("".join(lines[:16_000]), "first"), write("".join(lines[16_000:]), "second")
    encoding = Encoding.fit(read(first), task="binary", target=target, protected=protected)
    rows = encoding.encode(read(second))
    assert rows.missing_rows == sum("?" in line for line in lines[16_000:])
    assert rows.unseen_rows == 1  # The one person from the Netherlands.

    test = read(real_data("tables/adult.test"))
    labels = encoding.decode(encoding.encode(test).target)
    assert [f"{label}." for label in labels] == test.cells("income")
