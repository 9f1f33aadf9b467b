"""``gap_epsilon`` on a stream of matrix games, against linear programming."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

import torch_cminimax as cm
from torch_cminimax.problems import MatrixGame

HEIGHT, WIDTH = 4, 5


def games(count):
    generator = torch.Generator().manual_seed(0)
    noisy = torch.randn(1, HEIGHT * WIDTH, generator=generator)
    return (noisy + 0.5 * torch.randn(count, HEIGHT * WIDTH, generator=generator)).double()


def build(method, **options):
    game = MatrixGame(HEIGHT * WIDTH, actions=HEIGHT).double()
    return game, method(game.param_groups(), game.loss, seed=0, **options)


def point(game):
    return torch.cat([game.strategy, game.adversary]).detach()


def value(payoffs):
    """The least v for which some x in the simplex has Aᵀx ≤ v."""
    return linprog(
        c=[0] * HEIGHT + [1],
        A_ub=np.hstack([payoffs.T, -np.ones((WIDTH, 1))]),
        b_ub=np.zeros(WIDTH),
        A_eq=[[1] * HEIGHT + [0]],
        b_eq=[1],
        bounds=[(0, None)] * HEIGHT + [(None, None)],
    ).fun


@pytest.mark.parametrize(
    ("method", "refreshes", "options"),
    [(cm.CSVRG, 8, {"lr": 5e-4, "inner_steps": 150_000}), (cm.CSVRE, 30, {"lr": 0.02, "inner_steps": 2000})],
)
def test_every_stage_is_within_epsilon_of_the_linear_program(method, refreshes, options):
    """So few rows move the game a long way, so each gets several refreshes: a ``step`` without new rows."""
    epsilon, data = 0.05, games(5)
    game, optimizer = build(method, gap_epsilon=epsilon, **options)
    for seen in range(1, len(data) + 1):
        optimizer.observe((data[seen - 1 : seen],))
        for _ in range(refreshes):
            optimizer.step()
        payoffs = data[:seen].mean(0).view(HEIGHT, WIDTH).numpy()
        conceded = (game.strategy.detach().numpy() @ payoffs).max()
        secured = (payoffs @ game.adversary.detach().numpy()).min()
        assert secured - 1e-7 <= value(payoffs) <= conceded + 1e-7
        assert conceded - secured <= epsilon
        assert cm.duality_gap(optimizer) == pytest.approx(conceded - secured, abs=1e-7)


def test_algorithm_4_by_hand():
    """The payoffs are 2 times orthogonal matrices, so that L can be estimated without error."""
    epsilon, lr = 0.8, 0.1
    first, second = 2 * torch.tensor([[[0.6, 0.8], [0.8, -0.6]], [[0, 1], [1, 0]]], dtype=torch.float64)
    game = MatrixGame(4).double()
    optimizer = cm.CSVRG(
        game.param_groups(), game.loss, lr=lr, inner_steps=2, gap_epsilon=epsilon, engine="eager"
    )
    z = center = point(game)
    strength = epsilon / (4 * 2)  # A simplex has diameter √2.

    def step(z, size, at, payoffs):
        h = torch.cat([payoffs @ at[2:], -payoffs.T @ at[:2]]) + strength * (at - center)
        return torch.cat([cm.Simplex().project(part) for part in (z - size * h).split(2)])

    optimizer.observe((first.view(1, 4),))
    optimizer.step()
    for _ in range(2):
        z = step(z, lr, step(z, lr, z, first), first)
    tau = 1 / np.hypot(2, strength)
    assert_close(point(game), step(z, tau, z, first))

    optimizer.observe((second.view(1, 4),))
    optimizer.step()
    for _ in range(2):  # It goes on from z, and not from the output.
        z = step(z, lr, z, (first + second) / 2)
    assert_close(point(game), step(z, tau, z, (first + second) / 2))


def test_parameters_moved_from_outside_are_the_next_start():
    game, optimizer = build(cm.CSVRG, gap_epsilon=0.1, lr=1e-9, inner_steps=1, engine="eager")
    optimizer.observe((games(1),))
    optimizer.step()
    moved = torch.eye(HEIGHT, dtype=torch.float64)[2]
    game.strategy.detach().copy_(moved)
    optimizer.step()
    assert_close(optimizer.snapshot[0], moved)


@pytest.mark.parametrize("epsilon", [0.5, None])
def test_a_changed_epsilon_refreshes_the_mean(epsilon):
    _, optimizer = build(cm.CSVRG, gap_epsilon=0.1, alpha=None, lr=0.01, inner_steps=1, engine="eager")
    counts = []
    for row, wanted in zip(games(4).split(1), (0.1, 0.1, epsilon, epsilon), strict=True):
        optimizer.gap_epsilon = wanted
        optimizer.observe((row,))
        optimizer.step()
        counts.append(optimizer.refreshes)
    assert counts[0] == counts[1] < counts[2] == counts[3]


@pytest.mark.parametrize("constraint", [None, cm.Box(0, float("inf"))])
def test_unbounded_sets_are_refused(constraint):
    game = MatrixGame(4)
    with pytest.raises(ValueError, match="gap_epsilon needs bounded sets"):
        cm.CSVRE([{"params": game.parameters(), "constraint": constraint}], game.loss, gap_epsilon=0.1)


@pytest.mark.parametrize("actions", [None, 3])
def test_features_that_are_no_matrix_are_refused(actions):
    with pytest.raises(ValueError, match="Set actions"):
        MatrixGame(20, actions=actions)
