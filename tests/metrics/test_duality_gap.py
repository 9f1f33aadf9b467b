"""``duality_gap`` against closed forms and SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torch_cminimax as cm
from tests.games.known_constants import QuadraticGame, operator, rows
from torch_cminimax.problems import RobustRegression


def watching(groups, loss, data):
    optimizer = cm.SGDA(groups, loss, engine="eager")
    optimizer.observe(data)
    return optimizer


def regression(dtype):
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(40, 4, generator=generator) * torch.tensor([0.3, 1, 3, 6])
    problem = RobustRegression(4, lam=0.1, weight_radius=0.5)
    problem.weight.detach().fill_(0.2)
    problem.noise.detach().fill_(-0.03)
    return problem.to(dtype), (a.to(dtype), a[:, 0].sign().to(dtype))


def test_a_bilinear_game_on_l1_balls_is_exact():
    payoffs = torch.randn(6, 3, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = torch.tensor([0.5, -1.0, 0.1], dtype=torch.float64, requires_grad=True)
    y = torch.tensor([0.0, 1.0, -1.5, 0.2], dtype=torch.float64, requires_grad=True)
    groups = [
        {"params": [x], "constraint": cm.L1Ball(2.0)},
        {"params": [y], "constraint": cm.L1Ball(3.0), "maximize": True},
    ]
    optimizer = watching(groups, lambda matrices: (matrices @ y @ x).mean(), payoffs)
    exact = 3 * (x @ payoffs.mean(0)).abs().max() + 2 * (payoffs.mean(0) @ y).abs().max()
    assert cm.duality_gap(optimizer) == pytest.approx(exact.item(), rel=1e-12)
    assert optimizer.ifo == 0


@pytest.mark.parametrize(("radius", "mu"), [(5.0, None), (None, 1.0), (None, 0.01)])
def test_a_quadratic_game_is_bounded_tightly(radius, mu):
    game, data = QuadraticGame(radius, start=0.4), rows(9)
    before = game.point()
    exact = operator(before, data).square().sum().item() / 2
    assert (
        exact * (1 - 1e-12)
        <= cm.duality_gap(watching(game.groups(), game.loss, data), mu=mu)
        <= exact * 1.001
    )
    assert torch.equal(game.point(), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_robust_regression_against_scipy(dtype):
    problem, data = regression(dtype)
    a, b = (field.double().numpy() for field in data)
    x, y = np.full(4, 0.2), np.full(4, -0.03)

    def loss(x, y):
        return 0.5 * np.mean(((a + y) @ x - b) ** 2) + 0.1 * x @ x - 2 * y @ y

    def least(cost, radius):
        ball = {"type": "ineq", "fun": lambda v: radius**2 - v @ v}
        return minimize(cost, np.zeros(4), constraints=ball, tol=1e-12).fun

    exact = -least(lambda y: -loss(x, y), 0.1) - least(lambda x: loss(x, y), 0.5)
    gap = cm.duality_gap(watching(problem.param_groups(), problem.loss, data))
    assert exact * (1 - 1e-6) <= gap <= exact * 1.002


def test_too_few_passes_give_a_bound_and_a_warning():
    problem, data = regression(torch.float64)
    optimizer = watching(problem.param_groups(), problem.loss, data)
    with pytest.warns(RuntimeWarning, match="Raise passes"):
        loose = cm.duality_gap(optimizer, passes=2)
    assert loose > cm.duality_gap(optimizer)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_is_near_zero_at_the_saddle_point(dtype):
    problem, data = regression(dtype)
    optimizer = cm.ExtraGradient(
        problem.param_groups(), problem.loss, lr=0.015, inner_steps=600, engine="eager"
    )
    optimizer.observe(data)
    optimizer.step()
    assert 0 <= cm.duality_gap(optimizer) < 1e-4


def test_an_unbounded_set_needs_mu():
    game = QuadraticGame()
    with pytest.raises(ValueError, match="pass mu="):
        cm.duality_gap(watching(game.groups(), game.loss, rows(3)))


def test_a_loss_that_shows_itself_not_convex_is_refused():
    game = QuadraticGame(radius=1.0, start=0.3)
    with pytest.raises(ValueError, match="not convex for the min player"):
        cm.duality_gap(watching(game.groups(), lambda batch: -game.loss(batch), rows(3)))
