"""PVRSGDA, VRAGDA and robust logistic regression."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.boxed_quadratic import IS_X, LR, ROWS, START, Draws, Game, decay, operator, project, solve
from torch_cminimax.problems import RobustLogistic


def smoothed_step(z, center, v, t=0, r=1.5, rho=0.3):
    """Lines 5 to 7 of Algorithm 1."""
    z = project(z - LR * decay(t) * (v + r * IS_X * (z - center)))
    return z, center + rho * (z - center)


def pvrsgda(game, **options):
    return cm.PVRSGDA(game.groups(), game.loss, smoothing=1.5, rho=0.3, seed=0, engine="eager", **options)


@pytest.mark.parametrize("p", [1e-9, 0.4, 1.0])
def test_pvrsgda_follows_algorithm_1_along_a_stream(p):
    game, draws, z, center, before, v = Game(), Draws(), START, START, None, None
    optimizer = pvrsgda(game, p=p, inner_steps=5, batch_size=2, lr_schedule=decay)
    for seen in (2, 4, 6):
        solve(optimizer, ROWS[seen - 2 : seen], stages=1)
        drawn = []
        if v is not None:
            v = ((seen - 2) * v + 2 * operator(before, ROWS[seen - 2 : seen])) / seen
            drawn = list(draws.rows(ROWS[:seen], min(draws.tosses(p) - 1, 5), 2))
        for t in range(5):
            if drawn:
                u = drawn.pop(0)
                v = v + operator(z, u) - operator(before, u)
            else:
                v = operator(z, ROWS[:seen])
                drawn = list(draws.rows(ROWS[:seen], min(draws.tosses(p) - 1, 4 - t), 2))
            before, (z, center) = z, smoothed_step(z, center, v, t)
        assert_close(game.point(), z)


def test_pvrsgda_reads_all_rows_in_a_share_p_of_its_steps_however_short_the_stages():
    optimizer = solve(pvrsgda(Game(), p=0.3, inner_steps=2), ROWS, stages=250)
    assert abs(optimizer.refreshes - 150) < 3 * math.sqrt(500 * 0.3 * 0.7)
    assert optimizer.ifo == len(ROWS) * optimizer.refreshes + 2 * (500 - optimizer.refreshes)


def test_pvrsgda_goes_on_from_parameters_changed_from_outside():
    game = Game()
    optimizer = solve(pvrsgda(game, p=1.0, inner_steps=1), ROWS, stages=1)
    z, center = smoothed_step(START, START, operator(START))
    game.x.detach().zero_()
    moved = game.point()
    optimizer.step()
    assert_close(game.point(), smoothed_step(moved, center + moved - z, operator(moved))[0])


def test_pvrsgda_from_theory_has_the_propositions_bounds():
    game = Game()
    groups = [{"params": [game.x]}, {"params": [game.y], "maximize": True}]
    optimizer = cm.PVRSGDA.from_theory(groups, game.loss, L=2, p=0.5, engine="eager")
    assert solve(optimizer, ROWS, stages=1).step_sizes == pytest.approx([1 / 3257, 1 / 438])
    assert (optimizer.smoothing, optimizer.rho) == pytest.approx((4, 1 / 390))


def test_vragda_moves_the_players_in_turn():
    game, draws, z = Game(), Draws(), START
    optimizer = cm.VRAGDA(game.groups(), game.loss, outer_steps=2, inner_steps=3, engine="eager", seed=0)
    solve(optimizer, ROWS, stages=1)
    for _ in range(2):
        w = z
        for for_x, for_y in zip(draws.rows(ROWS, 3), draws.rows(ROWS, 3), strict=True):
            z = project(z - LR * IS_X * (operator(z, for_x) - operator(w, for_x) + operator(w)))
            z = project(z - LR * (1 - IS_X) * (operator(z, for_y) - operator(w, for_y) + operator(w)))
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
