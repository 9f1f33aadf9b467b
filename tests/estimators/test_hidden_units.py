"""The frozen hidden layer, judged by scikit-learn's linear models with and without its units."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge

from torch_cminimax._learner.growth.network import train_units

X = np.random.default_rng(0).normal(size=(3000, 5))
NOISE = np.random.default_rng(1).normal(size=3000)
PRODUCT = X[:, 0] * X[:, 1] + 0.1 * NOISE
ROWS = 1000


def trained(features, y, classes=None, weight=None, seed=0):
    weight = np.ones(ROWS) if weight is None else weight
    return train_units(features, torch.tensor(y[:ROWS]), torch.tensor(weight), classes=classes, seed=seed)


def gain(H, c, features, y, model):
    units = np.maximum(features @ H.numpy().T + c.numpy(), 0)
    plain, widened = (
        model.fit(columns[:ROWS], y[:ROWS]).score(columns[ROWS:], y[ROWS:])
        for columns in (X, np.c_[X, units])
    )
    return widened - plain


@pytest.mark.parametrize(
    ("classes", "y"),
    [(None, 1e4 * PRODUCT), (2, np.digitize(PRODUCT, [0])), (3, np.digitize(PRODUCT, [-0.3, 0.3]))],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_units_gain_on_a_product_of_columns_in_any_units(classes, y, dtype):
    raw = np.c_[X * [1e-3, 1e4, 1, 1, 1] + [0, 1e6, 0, 0, 0], np.full(len(X), 0.1)]
    H, c = trained(torch.tensor(raw[:ROWS], dtype=dtype), y, classes)
    assert (H.shape, H.dtype, c.dtype) == ((32, 6), dtype, dtype)
    assert gain(H, c, raw, y, LogisticRegression(max_iter=1000) if classes else Ridge()) > 0.3


@pytest.mark.parametrize(
    ("classes", "y"),
    [(None, NOISE), (2, np.digitize(NOISE, [0])), (None, X[:, 0] + NOISE), (2, np.zeros(ROWS, dtype=int))],
)
def test_units_are_zeros_where_a_line_does_as_well(classes, y):
    H, c = trained(torch.tensor(X[:ROWS]), y, classes)
    assert not H.any()
    assert not c.any()


def test_rows_count_by_their_weight():
    is_light = np.arange(len(X)) < ROWS / 2
    y = np.where(is_light, -PRODUCT, PRODUCT)
    assert trained(torch.tensor(X[:ROWS]), y, weight=np.where(is_light, 0.01, 1)[:ROWS])[0].any()
    assert not trained(torch.tensor(X[:ROWS]), y)[0].any()


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
def test_the_seed_alone_decides_the_units():
    features = torch.tensor(X[:ROWS])
    state = torch.get_rng_state()
    H, c = trained(features, PRODUCT)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(H, trained(features, PRODUCT, seed=1)[0])
    with torch.inference_mode():
        torch.testing.assert_close(trained(features.to_sparse_csr(), PRODUCT), (H, c), rtol=0, atol=0)
