"""The theorems' settings, and their guarantees on a game with known constants."""

import math
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.known_constants import SIZE, QuadraticGame, operator, rows, saddle_point, select

# On unit balls ‖z‖ ≤ √2, and a row's operator is at most L‖z‖ + 1 long.
CONSTANTS = {"mu": 1.0, "L": math.sqrt(2), "G": 3.0}


def drifting(count):
    """Rows whose shifts change sign halfway, so that the saddle point has to travel."""
    c, shift = rows(count)
    return c, shift.abs() * torch.where(torch.arange(count) < count // 2, 1.0, -1.0)[:, None]


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5])
@pytest.mark.parametrize("method", [cm.CSVRG, cm.CSVRE])
def test_the_guarantee_holds_at_every_stage(method, epsilon):
    game, data = QuadraticGame(radius=1.0, start=-1.0), drifting(60)
    optimizer = method.from_theory(game.groups(), game.loss, **CONSTANTS, epsilon=epsilon, seed=0)
    for seen in range(1, 61):
        optimizer.observe(select(data, slice(seen - 1, seen)))
        optimizer.step()
        assert (game.point() - saddle_point(select(data, slice(seen)))).square().sum() <= epsilon


@pytest.mark.parametrize(
    ("method", "beta", "first_steps", "late_steps"),
    [
        (cm.CSVRG, 6 * 16, 24 * 64 * 27 / (2**2.5 * 1e-3), 512 * 36 / (2 * 1e-2)),
        (cm.CSVRE, 8 * 4, 68 * 8 * 27 / (2**1.5 * 1e-3), 576 * 36 / (2 * 1e-2)),
    ],
)
def test_the_settings_are_the_theorems(method, beta, first_steps, late_steps):
    game = QuadraticGame(radius=1.0)
    optimizer = method.from_theory(game.groups(), game.loss, mu=2, L=8, G=27, epsilon=1e-6)
    t = torch.arange(5, dtype=torch.float64)
    rates = optimizer.param_groups[0]["lr"] * optimizer.lr_schedule(t, 7)
    assert_close(rates, 2 / (2 * (t + beta)))
    assert optimizer.alpha == pytest.approx(2 * 1e-2 / 36)
    assert optimizer.inner_steps(1) == pytest.approx(first_steps, abs=1.01)
    assert optimizer.inner_steps(10**6) == pytest.approx(late_steps, abs=1.01)
    if method is cm.CSVRE:
        assert_close(optimizer.eta(t, 7), 1 - 2 * rates**2 * 8**2)


@pytest.mark.parametrize("method", [cm.CSVRG, cm.CSVRE])
def test_a_pickled_optimizer_goes_on_exactly(method):
    game, data = QuadraticGame(radius=1.0), rows(4)
    optimizer = method.from_theory(game.groups(), game.loss, **CONSTANTS, epsilon=0.1)
    for row in range(3):
        optimizer.observe(select(data, slice(row, row + 1)))
        optimizer.step()
    twin_game, twin = pickle.loads(pickle.dumps((game, optimizer)))
    for each in (optimizer, twin):
        each.observe(select(data, slice(3, 4)))
        each.step()
    assert torch.equal(game.point(), twin_game.point())


def test_the_averaged_output_by_hand():
    game, data = QuadraticGame(), rows(2)
    optimizer = cm.CSVRG(game.groups(), game.loss, lr=0.2, inner_steps=4, averaging=2.5, engine="eager")
    optimizer.observe(select(data, slice(1)))
    optimizer.step()
    z, total = game.point(), 0
    for t in range(4):  # With one old row, the estimate is the exact operator.
        z = z - 0.2 * operator(z, data)
        total = total + (t + 2.5) * z
    optimizer.observe(select(data, slice(1, 2)))
    optimizer.step()
    assert_close(game.point(), total / (2.5 + 3.5 + 4.5 + 5.5))


def test_the_minimization_guarantee_holds_at_every_stage():
    game, data, epsilon = QuadraticGame(radius=1.0, start=-1.0), drifting(30), 1e-4
    game.y.detach().zero_()
    game.y.requires_grad_(False)
    optimizer = cm.CSVRG.from_minimization_theory(
        game.groups()[:1], game.loss, mu=1, L=1, G=2, epsilon=epsilon, seed=0
    )
    assert (optimizer.averaging, optimizer.param_groups[0]["lr"]) == pytest.approx((71, 4 / 72))
    for seen in range(1, 31):
        optimizer.observe(select(data, slice(seen - 1, seen)))
        optimizer.step()
        assert (game.x - data[1][:seen, :SIZE].mean(0)).square().sum() / 2 <= epsilon


@pytest.mark.parametrize(
    ("build", "changes", "message"),
    [
        (cm.CSVRG.from_theory, {"mu": 0}, "mu must be"),
        (cm.CSVRE.from_theory, {"mu": 2}, "mu cannot be above L"),
        (cm.CSVRG.from_minimization_theory, {}, "Use from_theory"),
    ],
)
def test_impossible_constants_are_refused(build, changes, message):
    game = QuadraticGame(radius=1.0)
    with pytest.raises(ValueError, match=message):
        build(game.groups(), game.loss, **CONSTANTS | changes, epsilon=0.1)
