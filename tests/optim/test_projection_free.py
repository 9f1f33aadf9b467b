"""SPFW, MPCGS and MPSCGS against steps written out by hand, closed forms and other solvers."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

import torch_cminimax as cm
from tests.games.known_constants import QuadraticGame, operator, rows, saddle_point, select
from torch_cminimax._history.sparse import as_csr
from torch_cminimax.optim._projection_free.conditional_gradient import LinearOracle
from torch_cminimax.optim._projection_free.sliding_plan import SlidingTheory
from torch_cminimax.problems import RobustMulticlass

METHODS = [cm.SPFW, cm.MPCGS, cm.MPSCGS]
THEORY = {"mu": 1.0, "L": math.sqrt(2)}


class OracleOnly:
    """The unit ball, as a user might write it, with no projection."""

    def __init__(self):
        self.calls = 0

    def linear_minimizer(self, g):
        self.calls += 1
        return -g / g.norm() if g.any() else g

    def diameter(self, like):
        return 2.0


def run(method, problem, groups, data, stages=1, **options):
    optimizer = method(groups, problem.loss, **{"engine": "eager", "seed": 0} | options)
    optimizer.observe(data)
    for _ in range(stages):
        optimizer.step()
    return optimizer


@pytest.mark.parametrize(("short_steps", "lr"), [(False, 0.9), (True, 0.9), (True, 5.0)])
def test_spfw_by_hand_over_two_arrivals(short_steps, lr):
    game, data = QuadraticGame(radius=1.0, start=0.3), rows(8)
    z = game.point()
    optimizer = run(
        cm.SPFW, game, game.groups(), select(data, slice(4)), short_steps=short_steps, lr=lr, inner_steps=4
    )
    optimizer.observe(select(data, slice(4, 8)))
    optimizer.step()
    for seen, k in [*((4, k) for k in range(4)), *((8, k) for k in range(2, 6))]:
        parts = []
        for u, g in zip(z.split(2), operator(z, select(data, slice(seen))).split(2), strict=True):
            d = -g / g.norm() - u
            parts.append(u + d * (min(2 / (k + 2), -lr * g @ d / (d @ d)) if short_steps else 1.8 / (k + 2)))
        z = torch.cat(parts)
    torch.testing.assert_close(game.point(), z)
    assert (optimizer.linear_oracle_calls, optimizer.ifo) == (16, 48)


@pytest.mark.parametrize("method", METHODS)
def test_a_stream_is_tracked_through_the_linear_oracle_alone(method):
    game, data, ball = QuadraticGame(start=3.0), rows(240), OracleOnly()
    optimizer = method([group | {"constraint": ball} for group in game.groups()], game.loss, seed=0)
    for seen in range(40, 241, 40):
        optimizer.observe(select(data, slice(seen - 40, seen)))
        optimizer.step()
    torch.testing.assert_close(game.point(), saddle_point(data), rtol=0, atol=1e-3)
    assert (optimizer.linear_oracle_calls, optimizer.engine) == (ball.calls, "native")
    assert cm.frank_wolfe_gap(optimizer) < 1e-2
    assert optimizer.linear_oracle_calls == ball.calls - 2


def multiclass_rows(count=30, features=5):
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(count, features, generator=generator, dtype=torch.float64)
    b = (a[:, :3] + torch.randn(count, 3, generator=generator)).argmax(1)
    return a * (a.abs() > 0.3), b, torch.arange(count)


def nearest_in_simplex(x, total):
    shift = scipy.optimize.brentq(lambda s: (x - s).clip(min=0).sum() - total, x.min() - total, x.max())
    return (x - shift).clip(min=0)


def multiclass_by_projection(a, b, radius, lam):
    """Projected gradient descent on the maximum over y, which has a closed form. The ball is met."""
    n, x = len(a), np.zeros((a.shape[1], 3))
    for _ in range(400):
        log_p = scipy.special.log_softmax(a @ x, axis=1)
        y = nearest_in_simplex(1 / n - log_p[range(n), b] / (lam * n**3), 1.0)
        u, s, vt = np.linalg.svd(x - a.T @ (y[:, None] * (np.exp(log_p) - np.eye(3)[b])), full_matrices=False)
        x = u * nearest_in_simplex(s, min(radius, s.sum())) @ vt
    return x, y


@pytest.mark.parametrize(("method", "stages"), [(cm.SPFW, 25), (cm.MPCGS, 6), (cm.MPSCGS, 6)])
def test_robust_multiclass_agrees_with_a_projected_solver(method, stages, monkeypatch):
    data, lam = multiclass_rows(), 3 / 30**2
    x, y = multiclass_by_projection(data[0].numpy(), data[1].numpy(), 1.5, lam)
    assert y.max() > 1.3 * y.min()  # The adversary matters.
    for kind in (cm.NuclearBall, cm.Simplex):
        monkeypatch.delattr(kind, "project")
    problem = RobustMulticlass(5, classes=3, rows=30, radius=1.5, lam=lam).double()
    options = {"batch_size": 4} if method is cm.MPSCGS else {}
    run(method, problem, problem.param_groups(), data, stages, **options)
    np.testing.assert_allclose(problem.weight.detach(), x, rtol=0, atol=0.02)
    assert np.linalg.norm(problem.row_weights.detach().numpy() - y) < 0.1 * np.linalg.norm(y - 1 / 30)


def test_sparse_rows_stay_sparse_and_give_the_same_run():
    (a, b, j), weights, layouts = multiclass_rows(), [], set()

    class Watched(RobustMulticlass):
        def predict(self, features):
            if len(features) == 30:
                layouts.add(features.layout)
            return super().predict(features)

    for features in (a, as_csr(a)):
        layouts.clear()
        problem = Watched(5, classes=3, rows=30, radius=1.5).double()
        run(cm.MPCGS, problem, problem.param_groups(), (features, b, j), inner_steps=2)
        weights.append(problem.weight.detach())
    assert layouts == {torch.sparse_csr}
    torch.testing.assert_close(*weights)


class Formula:
    """A loss of two vectors that is the same for every row."""

    def __init__(self, formula, x, y):
        self.x, self.y = (torch.nn.Parameter(torch.tensor(v, dtype=torch.float64)) for v in (x, y))
        self.loss = lambda batch: formula(self.x, self.y)

    def groups(self, x_set, y_set):
        return [
            {"params": [self.x], "constraint": x_set},
            {"params": [self.y], "constraint": y_set, "maximize": True},
        ]


def test_spfw_solves_a_matrix_game_which_mpcgs_refuses():
    payoff = torch.tensor([[2.0, -1.0], [-1.0, 1.0]], dtype=torch.float64)
    game = Formula(lambda x, y: x @ payoff @ y, [1.0, 0.0], [0.0, 1.0])
    groups = game.groups(cm.Simplex(), cm.Simplex())
    with pytest.raises(ValueError, match=r"strongly concave.*SPFW"):
        run(cm.MPCGS, game, groups, torch.zeros(1))
    optimizer = run(cm.SPFW, game, groups, torch.zeros(1), inner_steps=500)
    assert [*game.x.tolist(), *game.y.tolist()] == pytest.approx([0.4, 0.6] * 2, abs=0.05)
    exact = (game.x @ payoff).max() - (payoff @ game.y).min()
    assert cm.frank_wolfe_gap(optimizer) == pytest.approx(exact.item())


@pytest.mark.parametrize("concavity", [1, 4])
def test_automatic_steps_allow_for_the_reply_of_y(concavity):
    # max_y is 50x² / concavity, though the loss has no curvature in x.
    game = Formula(lambda x, y: (10 * x * y - concavity * y * y / 2).sum(), [0.5], [0.0])
    optimizer = run(cm.MPCGS, game, game.groups(cm.Box(-1, 1), cm.Box(-20, 20)), torch.zeros(1))
    assert optimizer.step_sizes == pytest.approx([2 * concavity / 100, 2 / concavity])
    assert abs(game.x.item()) < 1e-4


def test_curvature_is_measured_only_until_two_estimates_agree():
    game = Formula(lambda x, y: (x * y - y * y / 2).sum(), [0.5], [0.0])
    optimizer = run(cm.MPCGS, game, game.groups(cm.Box(-1, 1), cm.Box(-1, 1)), torch.zeros(1), inner_steps=1)
    measuring = optimizer.ifo
    optimizer.step()
    not_measuring = optimizer.ifo - measuring
    assert measuring - not_measuring == 1 + 2 + 2 * 2  # The slopes, y twice, and x with y's reply twice.


def test_the_groups_of_a_player_share_the_theorems_tolerance(monkeypatch):
    game = Formula(lambda x, y: x @ x - y @ y / 2, [0.5], [0.5])
    more, tolerances, slide = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64)), [], LinearOracle.slide

    def watched(oracle, slope, start, lr, stop):
        tolerances.append(stop.gap)
        return slide(oracle, slope, start, lr, stop)

    monkeypatch.setattr(LinearOracle, "slide", watched)
    ball = cm.L2Ball(1.0)
    groups = [*game.groups(ball, ball), {"params": [more], "constraint": ball}]
    optimizer = cm.MPCGS.from_theory(
        groups, lambda batch: game.loss(batch) + more @ more, mu=1.0, L=2.0, epsilon=1.0, inner_steps=1
    )
    optimizer.observe(torch.zeros(1))
    optimizer.step()
    # x moves last. Its ζ is LD² / 384k(k + 1), with D² = 8 for the two balls.
    assert sum(tolerances[-2:]) == pytest.approx(2 * 8 / (384 * 2))


def test_automatic_steps_of_y_grow_with_the_root_of_its_condition():
    game = Formula(lambda x, y: x[0] * y[0] - (y[0] ** 2 + 16 * y[1] ** 2) / 2, [0.5], [0.0, 0.5])
    optimizer = run(cm.MPCGS, game, game.groups(cm.Box(-1, 1), cm.Box(-1, 1)), torch.zeros(1), inner_steps=1)
    before = optimizer.ifo
    optimizer.step()
    assert optimizer.ifo - before == (2 * 4 - 1) + 1  # Those steps, and x's gradient.


def test_automatic_steps_recover_from_a_flat_start():
    game = Formula(lambda x, y: (torch.logaddexp(x - 1, 1 - x) - y * y).sum(), [8.0], [0.0])
    run(cm.MPCGS, game, game.groups(cm.Box(-10, 10), cm.Box(-1, 1)), torch.zeros(1))
    assert game.x.item() == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(("method", "more", "factor"), [(cm.MPCGS, {}, 11), (cm.MPSCGS, {"sigma": 1.5}, 12)])
def test_from_theory_takes_the_least_iterations_that_reach_epsilon(method, more, factor):
    game = QuadraticGame(radius=1.0)
    n = method.from_theory(game.groups(), game.loss, **THEORY, **more, epsilon=1e-3).inner_steps
    assert (n + 1) * (n + 2) >= factor * 2 * 2**2 / 1e-3 > n * (n + 1)  # κL = 2 and D = 2.


def test_the_theorems_counts_and_tolerances_by_hand():
    theory = SlidingTheory(x_diameter=2.0, y_diameter=1.0, mu=1.0, L=2.0, sigma=1.0)
    # At k = 2: γ = 3/4, α = 8, ε_cgs = 1/192. Then ε_mp = 0.1169 and δ₀ = 5 for MPCGS.
    plan = theory.batch_plan(2, y_gap=1.0)
    assert (plan.rounds, len(plan.ascent), len(plan.ascent[0].stops)) == (7, 10, 7)
    assert (plan.descent.gap, plan.ascent[1].stops[2].gap) == pytest.approx((8 / 2304, 80 / (4 * 7 * 3)))
    # And ε_mp = 0.0102 for MPSCGS.
    plan = theory.stochastic_plan(2)
    assert (plan.rounds, len(plan.ascent), len(plan.ascent[0].stops), plan.sample) == (11, 8, 8, 81)
    assert (plan.descent.gap, plan.ascent[1].stops[2].gap) == pytest.approx((8 / 3456, 4 / (8 * 3)))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"lr": 0.1}, TypeError, "decides lr"),
        ({"mu": 2.0}, ValueError, "more than L"),
        ({"epsilon": 0}, ValueError, "epsilon"),
    ],
)
def test_from_theory_refuses_what_it_cannot_use(change, error, message):
    game = QuadraticGame(radius=1.0)
    with pytest.raises(error, match=message):
        cm.MPCGS.from_theory(game.groups(), game.loss, **THEORY | {"epsilon": 0.1} | change)


def test_a_setting_that_the_theorem_decides_is_not_ignored_later():
    game = QuadraticGame(radius=1.0)
    optimizer = cm.MPCGS.from_theory(game.groups(), game.loss, **THEORY, epsilon=2.0, engine="eager")
    optimizer.observe(rows(5))
    optimizer.rounds = 3
    with pytest.raises(ValueError, match="from_theory decides rounds"):
        optimizer.step()


@pytest.mark.parametrize("method", METHODS)
def test_points_outside_are_brought_in_whenever_they_appear(method):
    game = Formula(lambda x, y: x @ x - y @ y, [3.0, 4.0], [0.0, 0.0])
    groups = [group | {"lr": 0.0} for group in game.groups(cm.L2Ball(1.0), cm.Simplex())]
    optimizer = run(method, game, groups, torch.zeros(1), inner_steps=1)
    assert [*game.x.tolist(), *game.y.tolist()] == pytest.approx([0.6, 0.8, 0.5, 0.5])
    game.y.data = game.y.new_tensor([2.0, 0.0])
    optimizer.step()
    optimizer.param_groups[0]["constraint"] = cm.L2Ball(0.5)
    optimizer.step()
    assert [*game.x.tolist(), *game.y.tolist()] == pytest.approx([0.3, 0.4, 1, 0])


@pytest.mark.parametrize("method", METHODS)
def test_a_group_without_a_bounded_set_is_refused(method):
    game = QuadraticGame(radius=1.0)
    for constraint in (None, cm.Box(0, math.inf)):
        with pytest.raises(ValueError, match=f"{method.__name__} needs a bounded constraint"):
            method([group | {"constraint": constraint} for group in game.groups()], game.loss)
    with pytest.raises(TypeError, match="linear_minimizer"):
        method([{"params": [game.x], "constraint": cm.Constraint()}], game.loss)
    optimizer = method(game.groups(), game.loss)
    with pytest.raises(ValueError, match="bounded"):
        optimizer.add_param_group({"params": [torch.nn.Parameter(torch.zeros(2))]})
    assert len(optimizer.param_groups) == 2


def test_the_frank_wolfe_gap_has_its_closed_form_with_any_optimizer():
    game, data = QuadraticGame(radius=2.0, start=0.3), rows(8)
    optimizer, h = run(cm.CSVRG, game, game.groups(), data, stages=0), operator(game.point(), data)
    expected = h @ game.point() + 2 * (h[:2].norm() + h[2:].norm())
    assert cm.frank_wolfe_gap(optimizer) == pytest.approx(float(expected))
    optimizer.param_groups[0]["constraint"] = None
    with pytest.raises(ValueError, match="frank_wolfe_gap needs a bounded"):
        cm.frank_wolfe_gap(optimizer)
