"""ALSVRE and the wireless problem."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.boxed_quadratic import (
    BOUND,
    IS_X,
    LR,
    ROWS,
    SLOPES,
    START,
    Draws,
    Game,
    decay,
    operator,
    project,
    solve,
)
from torch_cminimax.problems import MatrixGame, Wireless


def algorithm_2(z, u, rows, draws, outer_steps, epsilon, beta=0.7, momentum=1 / 3, p=0.4, steps=4):
    """With Algorithm 1 inside, on equation 9's function. A box has the diameter 2·BOUND·√size."""
    regularization = epsilon / (4 * (2 * BOUND) ** 2 * (1 + IS_X))
    for outer in range(outer_steps):

        def h(point, batch=rows, u=u):
            return operator(point, batch) + beta * IS_X * (point - u) + regularization * (point - START)

        before, left = z, steps
        while left:
            w = z
            for i in draws.rows(rows, min(left, draws.tosses(p))):
                lr = LR * decay(outer % 2 * steps + steps - left)  # A stage has two outer steps.
                anchor = (1 - p) * z + p * w
                halfway = project(anchor - lr * h(w))
                z, left = project(anchor - lr * (h(w) + h(halfway, i) - h(w, i))), left - 1
        z = project(z - lr * h(z))
        u = z + momentum * (z - before)
    return z


@pytest.mark.parametrize("epsilon", [None, 0.5])
def test_it_follows_algorithm_2_with_momentum_that_lasts_until_new_rows_come(epsilon):
    game, draws = Game(), Draws()
    options = {"outer_steps": 2, "inner_steps": 4, "beta": 0.7, "q": 0.25, "p": 0.4, "gap_epsilon": epsilon}
    optimizer = cm.ALSVRE(game.groups(), game.loss, lr_schedule=decay, engine="eager", seed=0, **options)
    solve(optimizer, ROWS[:4], stages=2)
    z = algorithm_2(START, START, ROWS[:4], draws, 4, epsilon or 0)
    assert_close(game.point(), z)
    assert optimizer.ifo == 4 * optimizer.refreshes + 4 * (4 * 2 + 4)

    solve(optimizer, ROWS[4:], stages=1)
    assert_close(game.point(), algorithm_2(z, z, ROWS, draws, 2, epsilon or 0))


def test_gap_epsilon_solves_a_matrix_game():
    payoffs = torch.tensor([[3.0, -1, -1, 0], [1, -1, -1, 2]], dtype=torch.float64)
    game = MatrixGame(4).double()
    options = {"lr": 0.1, "p": 0.2, "inner_steps": 20, "beta": 0.5, "q": 0.1, "engine": "eager", "seed": 0}
    solve(cm.ALSVRE(game.param_groups(), game.loss, gap_epsilon=0.01, **options), (payoffs,), stages=2)
    mean = payoffs.mean(0).view(2, 2)
    assert (game.strategy @ mean).max() - (mean @ game.adversary).min() <= 0.01


@pytest.mark.parametrize(
    ("mu_x", "mu_y", "beta"),
    [(0.01, 0.5, 0.5 - 0.01), (0.01, 5.0, 10 / 10 - 0.01), (2.0, 5.0, 0.0)],
    ids=["both ill conditioned", "only x", "neither"],
)
def test_from_theory_follows_equation_7(mu_x, mu_y, beta):
    game = Game()
    optimizer = cm.ALSVRE.from_theory([game.x], game.loss, mu_x=mu_x, mu_y=mu_y, L=10, rows=100)
    assert (optimizer.beta, optimizer.q) == pytest.approx((beta, mu_x / (mu_x + beta)))
    assert optimizer.param_groups[0]["lr"] == pytest.approx(1 / (40 * (10 + beta)))


def test_from_theory_takes_the_counts_of_corollary_1():
    game, constants = Game(), {"mu_x": 0.02, "mu_y": 0.5, "L": 10, "rows": 100}
    optimizer = cm.ALSVRE.from_theory([game.x], game.loss, **constants, epsilon=1e-3, first_gap=2)
    # κₓ = 500, κᵧ = 20, β = 0.48 and q = 0.04.
    assert optimizer.outer_steps == math.ceil(2 / 0.2 * math.log(10992 * 10 * 2 * 20 * 500**3 / 1e-3))
    assert optimizer.inner_steps == math.ceil(4 * (100 + 20 * 10.48 / 0.5) * math.log(10616880 * 10 * 500**3))
    assert cm.ALSVRE.from_theory([game.x], game.loss, **constants, outer_steps=3).outer_steps == 3


def test_from_theory_regularizes_a_game_that_is_not_strongly_convex():
    game, ball = Game(), cm.L2Ball
    groups = [
        group | {"constraint": ball(radius)} for group, radius in zip(game.groups(), (1.0, 0.5), strict=True)
    ]
    merely = cm.ALSVRE.from_theory(
        iter(groups), game.loss, mu_x=0, mu_y=0, L=10, rows=100, epsilon=0.16, first_gap=2
    )
    # Equation 9 adds ε/4D² to each player's convexity, and at most ε/4 to the gap.
    strongly = cm.ALSVRE.from_theory(
        groups, game.loss, mu_x=0.01, mu_y=0.04, L=10.04, rows=100, epsilon=0.08, first_gap=2.04
    )
    assert (merely.gap_epsilon, strongly.gap_epsilon) == (0.16, None)
    for name in ("beta", "q", "inner_steps", "outer_steps"):
        assert getattr(merely, name) == pytest.approx(getattr(strongly, name))


@pytest.mark.parametrize("given", [{"mu_x": 0}, {"mu_x": 1, "epsilon": 0.1}, {"mu_x": 1, "first_gap": 1}])
def test_from_theory_says_what_is_missing(given):
    game = Game()
    with pytest.raises(ValueError, match="epsilon and first_gap"):
        cm.ALSVRE.from_theory(game.groups(), game.loss, mu_y=1, L=10, rows=100, **given)


def test_from_theory_wants_the_harder_player_to_minimize():
    game = Game()
    with pytest.raises(ValueError, match="swap the players"):
        cm.ALSVRE.from_theory(game.groups(), game.loss, mu_x=2, mu_y=1, L=10, rows=100)


def test_it_is_far_ahead_of_lsvre_on_an_unbalanced_game():
    curvatures = torch.tensor([1.0, 1e-5], dtype=torch.float64)
    rows = 4 * SLOPES[:4, :2] * curvatures
    saddle_x = -rows.mean(0) / (curvatures + torch.tensor([0.25, 0.0]))

    def distance(method, **options):
        x, y = (torch.nn.Parameter(torch.zeros(size, dtype=torch.float64)) for size in (2, ()))

        def loss(batch):
            return 0.5 * (curvatures * x.square()).sum() + (batch @ x).mean() + 0.5 * x[0] * y - 0.5 * y**2

        groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        # A small p, as the pull toward the snapshot keeps LSVRE from solving F, which costs momentum.
        optimizer = method(groups, loss, lr=0.1, p=1e-9, seed=0, **options)
        optimizer.observe(rows)
        while optimizer.ifo < 1_000_000:
            optimizer.step()
        return torch.dist(x, saddle_x) / saddle_x.norm()

    assert distance(cm.ALSVRE, inner_steps=600, beta=0.1, q=1e-5 / 0.1) < 0.1
    assert (
        distance(cm.LSVRE, inner_steps=10_000) > 0.4
    )  # Its 500,000 steps take the slow part only to e^(-1/2).


@pytest.mark.parametrize("options", [{}, {"beta": 0.05}], ids=["automatic beta", "given"])
def test_the_wireless_saddle_point_is_each_players_best_answer(options):
    noise, gain = np.array([0.5, 1.0, 1.5, 2.5, 9.0]), np.array([1.0, 2.0, 1.0, 0.5, 1.0])
    problem = Wireless(1, rows=5).double()
    rows = torch.tensor(noise)[:, None], torch.tensor(gain), torch.arange(5)
    solve(cm.ALSVRE(problem.param_groups(), problem.loss, lr=0.5, seed=0, **options), rows, stages=6)
    x, y = problem.power.detach().numpy(), problem.jamming.detach().numpy()

    def capacity(power, jamming):
        return np.log(1 + gain * power / (noise + jamming)).mean()

    def best(loss, **constraint):
        return minimize(loss, np.full(5, 0.4), bounds=[(0, None)] * 5, constraints=constraint, tol=1e-14).x

    assert x == pytest.approx(best(lambda v: -capacity(v, y), type="ineq", fun=lambda v: 1 - v @ v), abs=1e-3)
    assert y == pytest.approx(best(lambda v: capacity(x, v), type="eq", fun=lambda v: v.sum() - 5), abs=1e-3)
    assert problem.loss(rows).item() == pytest.approx(-capacity(x, y))


def test_wireless_refuses_other_data():
    with pytest.raises(ValueError, match="one feature"):
        Wireless(123, rows=10)
