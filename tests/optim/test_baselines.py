"""SGDA, ExtraGradient, SVRG and LSVRE, against steps written out by hand and a closed form."""

import pytest
import torch
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.known_constants import SIZE, QuadraticGame, operator, rows, saddle_point, select

ROWS, SEED, LR = 7, 3, 0.3
DATA = rows(ROWS)


def decay(t, stage):
    return 1 / (t + 1)


def one_stage(method, **options):
    """The game after a stage in which the balls bind, the start, and a twin of the optimizer's generator."""
    game = QuadraticGame(radius=0.05, start=1.0)
    start = game.project(game.point())
    optimizer = method(game.groups(), game.loss, lr=LR, seed=SEED, engine="eager", **options)
    optimizer.observe(DATA)
    optimizer.step()
    return game, optimizer, start, torch.Generator().manual_seed(SEED)


def draw(generator, steps, batch_size=1):
    return [select(DATA, u) for u in torch.randint(ROWS, (steps, batch_size), generator=generator)]


def test_sgda_by_hand():
    game, optimizer, z, generator = one_stage(cm.SGDA, inner_steps=5, batch_size=2)
    for drawn in draw(generator, 5, 2):
        z = game.project(z - LR * operator(z, drawn))
    assert_close(game.point(), z)
    assert optimizer.ifo == 5 * 2


def test_sgda_with_two_timescales():
    game = QuadraticGame()
    slow, fast = game.groups()
    optimizer = cm.SGDA([slow | {"lr": 0.01}, fast], game.loss, lr=0.5, inner_steps=1, engine="eager")
    optimizer.observe(select(DATA, slice(1)))
    optimizer.step()
    assert_close(game.point(), DATA[1][0] * torch.tensor([0.01] * SIZE + [0.5] * SIZE, dtype=torch.float64))


def test_full_extragradient_by_hand():
    game, optimizer, z, _ = one_stage(cm.ExtraGradient, inner_steps=3, lr_schedule=decay)
    for t in range(3):
        halfway = game.project(z - LR / (t + 1) * operator(z, DATA))
        z = game.project(z - LR / (t + 1) * operator(halfway, DATA))
    assert_close(game.point(), z)
    assert optimizer.ifo == 3 * 2 * ROWS


def test_stochastic_extragradient_by_hand():
    game, optimizer, z, generator = one_stage(cm.ExtraGradient, inner_steps=4, batch_size=2)
    for drawn in draw(generator, 4, 2):
        halfway = game.project(z - LR * operator(z, drawn))
        z = game.project(z - LR * operator(halfway, drawn))
    assert_close(game.point(), z)
    assert optimizer.ifo == 4 * 2 * 2


def test_svrg_by_hand():
    game, optimizer, z, generator = one_stage(cm.SVRG, outer_steps=2, inner_steps=3, lr_schedule=decay)
    for outer in range(2):
        w = z
        for t, drawn in enumerate(draw(generator, 3), start=3 * outer):
            z = game.project(z - LR / (t + 1) * (operator(z, drawn) - operator(w, drawn) + operator(w, DATA)))
    assert_close(game.point(), z)
    assert (optimizer.ifo, optimizer.refreshes) == (2 * (ROWS + 3 * 2), 2)


@pytest.mark.parametrize("p", [0.3, 1.0])
def test_lsvre_by_hand(p):
    game, optimizer, z, generator = one_stage(cm.LSVRE, p=p, inner_steps=12, lr_schedule=decay)
    t = snapshots = 0
    while t < 12:
        w, g, snapshots = z, operator(z, DATA), snapshots + 1
        wait = 1 if p == 1 else int(torch.empty((), dtype=z.dtype).geometric_(p, generator=generator))
        for drawn in draw(generator, min(wait, 12 - t)):
            t += 1
            anchor = (1 - p) * z + p * w
            halfway = game.project(anchor - LR / t * g)
            z = game.project(anchor - LR / t * (g + operator(halfway, drawn) - operator(w, drawn)))
    assert snapshots > 1
    assert_close(game.point(), z)
    assert optimizer.ifo == snapshots * ROWS + 12 * 2


def test_lsvre_refreshes_once_in_2n_steps_by_default():
    game = QuadraticGame()
    optimizer = cm.LSVRE(game.groups(), game.loss, lr=0.1, inner_steps=2 * ROWS * 400, seed=0)
    optimizer.observe(DATA)
    optimizer.step()
    assert optimizer.refreshes == pytest.approx(400, abs=4 * 20)  # Four standard deviations.


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        (cm.SGDA, {"lr": 1.0, "lr_schedule": decay, "inner_steps": 100_000}, 5e-3),
        (cm.ExtraGradient, {"lr": 1.0, "lr_schedule": decay, "inner_steps": 100_000, "batch_size": 1}, 5e-3),
        (cm.ExtraGradient, {"lr": 0.4, "inner_steps": 80}, 1e-9),
        (cm.SVRG, {"lr": 0.1}, 1e-9),
        (cm.LSVRE, {"lr": 0.1, "inner_steps": 2000}, 1e-9),
    ],
)
def test_every_stage_ends_at_the_saddle_point_of_all_rows(method, options, tolerance):
    game, data = QuadraticGame(), rows(24)
    optimizer = method(game.groups(), game.loss, seed=0, engine="native", **options)
    for seen in (8, 16, 24):
        optimizer.observe(select(data, slice(seen - 8, seen)))
        optimizer.step()
        assert torch.dist(game.point(), saddle_point(select(data, slice(seen)))) < tolerance


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [(cm.SVRG, "outer_steps", 0), (cm.LSVRE, "p", 1.5), (cm.ExtraGradient, "batch_size", 0)],
)
def test_bad_settings_are_named(method, name, value):
    game = QuadraticGame()
    with pytest.raises(ValueError, match=f"^{name} must be"):
        method(game.groups(), game.loss, **{name: value})
