"""ALSVRE and the wireless problem."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.shared_hessian import IS_X, LR, ROWS, START, Game, operator, project, solve
from torch_cminimax.problems import Wireless


def by_hand(z, u, rows, outer_steps, beta=0.7, momentum=1 / 3):
    """With p = 1, LSVRE is the extragradient method."""
    for _ in range(outer_steps):

        def h(point, u=u):
            return operator(point, rows) + beta * IS_X * (point - u)

        before = z
        for _ in range(2):
            z = project(z - LR * h(project(z - LR * h(z))))
        z = project(z - LR * h(z))
        u = z + momentum * (z - before)
    return z, u


def test_momentum_lasts_through_stages_until_new_rows_come():
    game = Game()
    optimizer = cm.ALSVRE(
        game.groups(), game.loss, outer_steps=2, inner_steps=2, beta=0.7, q=0.25, p=1.0, engine="eager"
    )
    solve(optimizer, ROWS[:4], stages=2)
    z, _ = by_hand(START, START, ROWS[:4], outer_steps=4)
    assert_close(game.point(), z)
    assert optimizer.ifo == 4 * (2 * (4 + 2) + 4)

    solve(optimizer, ROWS[4:], stages=1)
    assert_close(game.point(), by_hand(z, z, ROWS, outer_steps=2)[0])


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


def test_from_theory_wants_the_harder_player_to_minimize():
    game = Game()
    with pytest.raises(ValueError, match="swap the players"):
        cm.ALSVRE.from_theory(game.groups(), game.loss, mu_x=2, mu_y=1, L=10, rows=100)


def test_it_is_far_ahead_of_lsvre_on_an_unbalanced_game():
    curvatures = torch.tensor([1.0, 1e-5], dtype=torch.float64)
    rows = ROWS[:4, :2] * curvatures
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
