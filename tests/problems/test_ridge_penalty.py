"""The automatic penalty of a regression, against scikit-learn's RidgeCV and Ridge."""

import copy
import pickle

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge, RidgeCV

import torch_cminimax as cm
from tests.processes import on_two_ranks, shares_the_server
from torch_cminimax.estimators import ContinualRegressor
from torch_cminimax.problems import Regression
from torch_cminimax.problems._penalty import RidgePenalty

pytestmark = pytest.mark.filterwarnings("ignore:Some columns are far from unit size")

CASES = {
    "columns that move together": lambda X, y, noise: (X[:, :1] + 0.03 * X, y + noise),
    "columns that are nearly one": lambda X, y, noise: (X[:, :1] + 0.001 * X, y + noise),
    "tiny units": lambda X, y, noise: (1e-6 * X, y + noise),
    "huge units": lambda X, y, noise: (1e6 * X, y + noise),
    "unlike units": lambda X, y, noise: (np.logspace(-4, 4, X.shape[1]) * X, y + noise),
    "large means": lambda X, y, noise: (X + 1e5, y + noise + 1e6),
    "a repeated and a constant column": lambda X, y, noise: (np.c_[X, X[:, 0], 0 * y + 7], y + noise),
    "noise": lambda X, y, noise: (X, noise),
    "no noise": lambda X, y, noise: (X, y),
}


def table(case, rows=1300, features=8):
    random = np.random.default_rng(0)
    X = random.normal(size=(rows, features))
    y = X @ random.normal(size=features) / features**0.5
    return CASES[case](X, y, 0.3 * random.normal(size=rows))


def peer():
    return RidgeCV(np.logspace(-11, 15, 53), gcv_mode="svd")


def learner(method=cm.ContinualNewton, features=8, weighted=False, **options):
    problem = Regression(features, weighted=weighted).double()
    return problem, method(problem.param_groups(), problem.loss, seed=0, **options)


def tensors(rows):
    return tuple(map(torch.tensor, table("columns that move together", rows)))


@pytest.mark.parametrize("stage", [None, 1, 100])
@pytest.mark.parametrize("case", CASES)
def test_it_predicts_as_well_as_ridge_cv(case, stage):
    X, y = table(case)
    model = ContinualRegressor(samples_per_stage=stage)
    ours = (model.partial_fit if stage else model.fit)(X[:300], y[:300])
    assert ours.score(X[300:], y[300:]) > peer().fit(X[:300], y[:300]).score(X[300:], y[300:]) - 0.01


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("case", ["noise", "columns that move together"])
def test_fewer_rows_than_features_with_fractional_weights(case, unit):
    X, y = table(case, features=100)
    weight = np.random.default_rng(1).uniform(0.5, 2, 60)
    ours = ContinualRegressor().fit(X[:60], y[:60], unit * weight)
    assert ours.score(X[60:], y[60:]) > peer().fit(X[:60], y[:60], weight).score(X[60:], y[60:]) - 0.03


def test_a_huge_cell_leaves_the_other_columns_alone():
    X, y = table("columns that move together")
    without = peer().fit(X[:300, :-1], y[:300]).score(X[300:, :-1], y[300:])
    X[20, -1] = 999999
    ours = ContinualRegressor(samples_per_stage=10).partial_fit(X[:300], y[:300])
    assert ours.score(X[300:], y[300:]) > without - 0.01


def test_three_points_on_a_line_and_rows_that_tell_nothing():
    assert ContinualRegressor().fit([[1], [2], [3]], [2, 4, 6]).coef_ == pytest.approx([2])
    for X, y in ([[1]], [5]), ([[1], [1]], [4, 6]), ([[1], [2]], [5, 5]), ([[0], [0]], [4, 6]):
        assert ContinualRegressor().fit(X, y).predict([[3]]) == pytest.approx([5])


def test_a_window_follows_a_change_from_noise_to_signal():
    X, y = table("columns that move together", 2000)
    y[:600] = np.random.default_rng(1).normal(size=600)
    ours = ContinualRegressor(window=200, samples_per_stage=1).partial_fit(X[:1000], y[:1000])
    theirs = peer().fit(X[800:1000], y[800:1000])
    assert ours.score(X[1000:], y[1000:]) > theirs.score(X[1000:], y[1000:]) - 0.01


@pytest.mark.parametrize("window", [None, 100])
def test_fit_gives_the_optimum_for_a_strength_of_the_weighted_rows_alone(window):
    X, y = table("columns that move together", 330)
    weight = 1 + np.arange(330) % 3
    held = slice(-(window or 330), None)
    ours = ContinualRegressor(window=window).fit(X, y, weight)
    copies = ContinualRegressor().fit(*(x[held].repeat(weight[held], axis=0)[::-1] for x in (X, y)))
    strength = float(copies._model.learner.problem.penalty.strength)
    assert ours.coef_ == pytest.approx(Ridge(strength).fit(X[held], y[held], weight[held]).coef_, rel=1e-7)


def test_stages_without_rows_do_not_read_all_rows_again():
    X, y = tensors(310)
    problem, optimizer = learner()
    for rows in slice(300), slice(300, None):
        optimizer.observe((X[rows], y[rows]))
        optimizer.step()
        optimizer.step()
    assert problem.penalty.audited_at == 300


@pytest.mark.parametrize("retention", [{}, {"window": 90}, {"memory": cm.Reservoir(90)}])
def test_a_stream_equals_single_steps_with_a_pickle_between(retention):
    X, y = tensors(700)
    streamed, optimizer = learner(**retention)
    optimizer.stream((X, y))
    stepped, optimizer = learner(**retention)
    for row in range(700):
        if row == 333:
            stepped, optimizer = pickle.loads(pickle.dumps((stepped, optimizer)))
        optimizer.observe((X[row : row + 1], y[row : row + 1]))
        optimizer.step()
    torch.testing.assert_close(streamed.state_dict(), stepped.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("window", [None, 10, 500])
def test_all_rows_are_read_seldom(monkeypatch, window):
    held = []
    study = RidgePenalty.study
    monkeypatch.setattr(
        RidgePenalty, "study", lambda *given: held.append(int(given[0].rows)) or study(*given)
    )
    learner(cm.AutoSaddle, window=window, budget=30)[1].stream(tensors(3000))
    assert 0 < len(held) < 70
    assert sum(held) < 11 * 3000


def test_a_wide_or_hidden_model_follows_its_own_residuals():
    grown = Regression(520)
    narrow = copy.deepcopy(grown)
    grown.grow(features=521)
    problems = narrow, grown, Regression(521), Regression(3, hidden=2)
    assert [problem.penalty.is_audited for problem in problems] == [False, True, True, True]


def strengths():
    problem, optimizer = learner(engine="eager")
    X, y = tensors(100)
    found = []
    for rows in torch.arange(100).tensor_split([1, 2, 20, 50]):  # At first, a rank has no row.
        optimizer.observe((X[rows], y[rows]))
        optimizer.step()
        found.append(float(problem.penalty.strength))
    return found


@shares_the_server
def test_two_ranks_agree_with_one_process(tmp_path):
    first, second = on_two_ranks(strengths, tmp_path)
    assert first == second == pytest.approx(strengths())
