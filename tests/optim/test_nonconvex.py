"""PVRSGDA, VRAGDA and robust logistic regression."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.shared_hessian import IS_X, LR, ROWS, START, Game, operator, project, solve
from torch_cminimax.problems import RobustLogistic


def smoothed_steps(z, center, rows, steps, r=1.5, rho=0.3):
    for _ in range(steps):
        z = project(z - LR * (operator(z, rows) + r * IS_X * (z - center)))
        center = center + rho * (z - center)
    return z, center


def pvrsgda(game, **options):
    return cm.PVRSGDA(game.groups(), game.loss, smoothing=1.5, rho=0.3, seed=0, engine="eager", **options)


@pytest.mark.parametrize("p", [1e-9, 0.4, 1.0])
def test_pvrsgda_takes_smoothed_steps_along_a_stream(p):
    game, z, center = Game(), START, START
    optimizer = pvrsgda(game, p=p, inner_steps=3)
    for seen in (2, 4, 6):
        solve(optimizer, ROWS[seen - 2 : seen], stages=1)
        z, center = smoothed_steps(z, center, ROWS[:seen], 3)
        assert_close(game.point(), z)


def test_pvrsgda_reads_all_rows_in_a_share_p_of_its_steps_however_short_the_stages():
    optimizer = solve(pvrsgda(Game(), p=0.3, inner_steps=2), ROWS, stages=250)
    assert abs(optimizer.refreshes - 150) < 3 * math.sqrt(500 * 0.3 * 0.7)
    assert optimizer.ifo == len(ROWS) * optimizer.refreshes + 2 * (500 - optimizer.refreshes)


def test_pvrsgda_goes_on_from_parameters_changed_from_outside():
    game = Game()
    optimizer = solve(pvrsgda(game, p=1e-9, inner_steps=3), ROWS, stages=1)
    z, center = smoothed_steps(START, START, ROWS, 3)
    game.x.detach().zero_()
    moved = game.point()
    optimizer.step()
    assert_close(game.point(), smoothed_steps(moved, center + moved - z, ROWS, 3)[0])


def test_pvrsgda_from_theory_has_the_propositions_bounds():
    game = Game()
    groups = [{"params": [game.x]}, {"params": [game.y], "maximize": True}]
    optimizer = cm.PVRSGDA.from_theory(groups, game.loss, L=2, p=0.5, engine="eager")
    assert solve(optimizer, ROWS, stages=1).step_sizes == pytest.approx([1 / 3257, 1 / 438])
    assert (optimizer.smoothing, optimizer.rho) == pytest.approx((4, 1 / 390))


def test_vragda_moves_the_players_in_turn():
    game, z = Game(), START
    optimizer = cm.VRAGDA(game.groups(), game.loss, outer_steps=2, inner_steps=3, engine="eager")
    solve(optimizer, ROWS, stages=1)
    for _ in range(6):
        z = project(z - LR * IS_X * operator(z))
        z = project(z - LR * (1 - IS_X) * operator(z))
    assert_close(game.point(), z)
    assert optimizer.ifo == 2 * (len(ROWS) + 3 * 4)


@pytest.mark.parametrize(
    ("method", "options"),
    [(cm.PVRSGDA, {"inner_steps": 300, "p": 0.05, "smoothing": 1.0}), (cm.VRAGDA, {"inner_steps": 30})],
)
def test_robust_logistic_regression_reaches_scipys_least_worst_case(method, options):
    a = np.array([[1.0, 0.2], [0.3, 1.0], [-1.0, -1.5], [-2.0, 0.1], [1.5, 1.0]])
    b = np.array([1.0, 1.0, -1.0, -1.0, 1.0])
    lam, alpha = 2.0, 0.05

    def losses(x):
        return np.log1p(np.exp(-b * (a @ x))) + lam * np.sum(alpha * x**2 / (1 + alpha * x**2))

    # The least bound t on every row's loss.
    bounded = {"type": "ineq", "fun": lambda v: v[2] - losses(v[:2])}
    *x, least = minimize(lambda v: v[2], [0, 0, 1], constraints=bounded, tol=1e-12).x

    problem = RobustLogistic(2, rows=5, lam=lam, alpha=alpha).double()
    rows = torch.tensor(a), torch.tensor(b), torch.arange(5)
    solve(method(problem.param_groups(), problem.loss, lr=0.02, seed=0, **options), rows, stages=10)
    assert problem.weight.tolist() == pytest.approx(x, abs=1e-3)
    assert problem.measures(problem(rows[0]), rows[1])["worst_case_loss"].item() == pytest.approx(
        least, abs=1e-4
    )
