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


@pytest.mark.parametrize(("method", "factor", "share"), [(cm.CSVRG, 64, 1 / 2), (cm.CSVRE, 72, 1 / 3)])
def test_the_steps_fall_with_the_stage_to_a_floor_that_the_condition_sets(method, factor, share):
    game = QuadraticGame(radius=1.0)
    steps = method.from_theory(game.groups(), game.loss, mu=2, L=8, G=27, epsilon=1e-12).inner_steps
    assert steps(2) == pytest.approx(share * steps(1), abs=1.01)
    optimizer = method.from_theory(game.groups(), game.loss, mu=2, L=8, G=1e-3, epsilon=1)
    assert (optimizer.inner_steps(1), optimizer.alpha) == (factor * 16, 1)


def test_the_minimization_settings_are_theorem_4s():
    game, t = QuadraticGame(radius=1.0), torch.arange(5, dtype=torch.float64)
    optimizer = cm.CSVRG.from_minimization_theory([game.x], game.loss, mu=2, L=8, G=27, epsilon=1e-6)
    steps = 720 * 27 * 64 / (2**2.5 * 7 * 1e-3) + 9 * 36 / (1e-2 * 2) + 864 * 16
    assert optimizer.inner_steps(7) == pytest.approx(steps, abs=1.01)
    assert (optimizer.alpha, optimizer.averaging) == pytest.approx((2 * 1e-2 / (20 * 36), 72 * 16 - 1))
    assert_close(optimizer.param_groups[0]["lr"] * optimizer.lr_schedule(t, 7), 4 / (2 * (t + 72 * 16)))


def test_sparse_sgdas_settings_are_theorem_7s():
    game, t = QuadraticGame(radius=1.0), torch.arange(5, dtype=torch.float64)
    optimizer = cm.SparseSGDA.from_theory([game.x], game.loss, mu=4, G=3, diameter=5, epsilon=0.125)
    assert (optimizer.inner_steps, optimizer.alpha, optimizer.averaging) == (36, 0.125 / 30, "uniform")
    assert_close(optimizer.param_groups[0]["lr"] * optimizer.lr_schedule(t, 7), 1 / (4 * (t + 1)))


@pytest.mark.parametrize("schedule", [None, lambda t, _: 1 + 0 * t])
def test_csvres_automatic_eta_is_the_papers_and_warns_below_zero(schedule):
    def end(**options):
        x = torch.nn.Parameter(torch.ones(1, dtype=torch.float64))
        shared = {"inner_steps": 3, "lr_schedule": schedule, "engine": "eager", "seed": 0}
        optimizer = cm.CSVRE([x], lambda a: (x - a).square().mean(), **shared, **options)  # L = 2.
        optimizer.observe(torch.zeros(20, dtype=torch.float64))
        optimizer.step()
        return x.item()

    assert end(lr=0.2) == pytest.approx(end(lr=0.2, eta=1 - 2 * 0.4**2))
    with pytest.warns(UserWarning, match="below 0.*Lower lr"):
        assert end(lr=0.4) == pytest.approx(end(lr=0.4, eta=1e-12))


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
