"""SparseSGDA, Katyusha and ridge regression."""

import copy
import math

import pytest
import torch
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.boxed_quadratic import BOUND, LR, ROWS, START, Draws, Game, operator, project, solve
from torch_cminimax.problems import Ridge

FEATURES, TARGET = (torch.tensor(field) for field in load_diabetes(return_X_y=True))
TARGET = (TARGET - TARGET.mean()) / TARGET.std()


def ridge_error(problem, rows):
    """The distance to scikit-learn's solution for the first ``rows`` rows, as a share of its length."""
    solver = linear_model.Ridge(alpha=problem.lam * rows, fit_intercept=False)
    exact = torch.tensor(solver.fit(FEATURES[:rows], TARGET[:rows]).coef_)
    return torch.dist(problem.weight, exact) / exact.norm()


@pytest.mark.parametrize("averaging", [None, "uniform", 2.0])
def test_sparse_sgda_follows_algorithms_3_and_4(averaging):
    game, draws, z, rows = Game(), Draws(), START, ROWS.repeat(2, 1)
    options = {"inner_steps": 3, "lr_schedule": lambda t, _: 1 / (t + 1), "engine": "eager", "seed": 0}
    optimizer = cm.SparseSGDA(game.groups(), game.loss, alpha=0.5, averaging=averaging, **options)
    weights = z.new_tensor({None: [0, 0, 1], "uniform": [1, 1, 1], 2.0: [2, 3, 4]}[averaging])
    for seen in range(1, 13):
        solve(optimizer, rows[seen - 1 : seen], stages=1)
        if seen in (1, 2, 4, 7, 11):
            iterates = [z]
            for t, u in enumerate(draws.rows(rows[:seen], 3), 1):
                iterates.append(project(iterates[-1] - LR / t * operator(iterates[-1], u)))
            z = weights @ torch.stack(iterates[1:]) / weights.sum()
        assert_close(game.point(), z)
    assert optimizer.ifo == 5 * 3
    optimizer.step()  # With no new rows, it runs.
    assert optimizer.ifo == 6 * 3


def test_sparse_sgda_from_theory_stays_within_epsilon():
    """On the loss ½‖x − a‖², the excess over the least loss is half the squared distance to the mean row."""
    rows = torch.rand(200, 2, generator=torch.Generator().manual_seed(0)).sort(0).values
    x, root = torch.nn.Parameter(torch.ones(2)), math.sqrt(2)
    optimizer = cm.SparseSGDA.from_theory(
        [{"params": [x], "constraint": cm.Box(0, 1)}],
        lambda batch: 0.5 * (x - batch).square().sum(1).mean(),
        mu=1,
        G=root,
        diameter=root,
        epsilon=0.04,
        seed=0,
    )
    for seen in range(1, 201):
        solve(optimizer, rows[seen - 1 : seen], stages=1)
        assert 0.5 * (x - rows[:seen].mean(0)).square().sum() < 0.04
    assert optimizer.ifo < 200 * optimizer.inner_steps


@pytest.mark.parametrize("mu", [0.0, 0.2, 1.0])
def test_katyusha_takes_allen_zhus_steps(mu):
    game, draws, smoothness, m = Game(), Draws(), 2.5, 3
    game.y.requires_grad_(False)

    def gradient(x, rows=ROWS):
        return operator(torch.cat([x, START[2:]]), rows)[:2]

    optimizer = cm.Katyusha(
        [{"params": [game.x], "constraint": cm.Box(-BOUND, BOUND)}],
        game.loss,
        seed=0,
        lr=1 / (3 * smoothness),
        mu=mu,
        outer_steps=2,
        inner_steps=m,
        engine="eager",
    )
    solve(optimizer, ROWS, stages=1)

    snapshot = y = z = START[:2]
    for s in range(2):
        tau = min(math.sqrt(m * mu / (3 * smoothness)), 0.5) if mu else 2 / (s + 4)
        alpha, ys = 1 / (3 * tau * smoothness), []
        for u in draws.rows(ROWS, m):
            point = tau * z + snapshot / 2 + (0.5 - tau) * y
            v = gradient(point, u) - gradient(snapshot, u) + gradient(snapshot) - mu * point
            z = project((z / alpha - v) / (1 / alpha + mu))
            y = project((3 * smoothness * point - v) / (3 * smoothness + mu))
            ys.append(y)
        weights = (1 + alpha * mu) ** torch.arange(m, dtype=torch.float64)
        snapshot = weights @ torch.stack(ys) / weights.sum()
    assert_close(game.x.detach(), snapshot)
    assert optimizer.ifo == 2 * (len(ROWS) + 2 * m)


def test_katyusha_refuses_a_max_player_also_later():
    game = Game()
    with pytest.raises(ValueError, match="only minimizes"):
        cm.Katyusha(game.groups(), game.loss)
    optimizer = cm.Katyusha([game.x], game.loss)
    with pytest.raises(ValueError, match="only minimizes"):
        optimizer.add_param_group({"params": [game.y], "maximize": True})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        (cm.Katyusha, {}, 1e-2),
        (cm.Katyusha, {"mu": 2e-3}, 1e-3),
        (cm.SparseSGDA, {"lr": 0.05, "inner_steps": 100_000}, 0.1),
    ],
)
def test_ridge_follows_scikit_learn_along_a_stream(method, options, tolerance):
    problem = Ridge(10).double()
    optimizer = method(problem.param_groups(), problem.loss, seed=0, **options)
    for start in range(0, 400, 100):
        stale = copy.deepcopy(problem)
        solve(optimizer, (FEATURES[start : start + 100], TARGET[start : start + 100]), stages=1)
        assert ridge_error(problem, start + 100) < min(tolerance, ridge_error(stale, start + 100))
