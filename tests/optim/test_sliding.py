"""MPCGS and MPSCGS against "Efficient Projection-Free Algorithms for Saddle Point Problems".

Each function here is one of the paper's algorithms, in its symbols, on unit balls.
"""

from math import ceil, log2, sqrt
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.known_constants import QuadraticGame, operator, rows, select

ROWS, MU, L, SIGMA, D = 8, 1.0, 1.5, 0.1, 2.0
DATA, KAPPA = rows(ROWS), L / MU


def cndg(r, q, beta, eta):
    """Algorithm 2. Without ``eta`` it ends as the defaults do, at a tenth of the first gap or after two steps."""
    q_t, steps_left = q, 10**9 if eta else 2
    for _ in range(steps_left):
        g = r + beta * (q_t - q)
        p_t = -g / g.norm()
        tau = g @ (q_t - p_t)
        if tau <= (eta := eta or tau / 10):
            break
        theta = min(1, tau / (beta * (q_t - p_t) @ (q_t - p_t)))
        q_t = (1 - theta) * q_t + theta * p_t
    return q_t


def istorc(gradient, x_bar, s, draw):
    """Algorithm 5. Where every draw is all the rows, it is Algorithm 1."""
    for t in range(1, s.N + 1):
        x = u = x_0 = x_bar
        nu = gradient(x_0, draw(s.Q(t)))
        for k in range(1, s.M + 1):
            lam = 2 / (k + 1)
            w = (1 - lam) * x + lam * u
            sample = draw(s.S) if k > 1 else DATA  # At k = 1, w is x_0, and any sample cancels.
            r = gradient(w, sample) - gradient(x_0, sample) + nu
            if k > 1 and sample is DATA:
                r = gradient(w, DATA)  # As ``MPSCGS`` documents.
            u = cndg(r, u, s.beta(k), s.eta(t, k))
            x = (1 - lam) * x + lam * u
        x_bar = x
    return x_bar


def prox_step(x_0, y_0, z, v, s, draw, to_the_letter):
    """Algorithms 4 and 7. Unless ``to_the_letter``, with the two starts that ``MPCGS`` documents."""
    sample, x_r, y_r = draw(s.P), x_0 if to_the_letter else z, y_0
    for _ in range(s.R):
        y_r = istorc(lambda y, batch, x=x_r: h(x, y, batch)[1], y_0 if to_the_letter else y_r, s, draw)
        v_r = cndg(h(z, y_r, sample)[0], v, s.alpha, s.zeta)
        x_r = (1 - s.gamma) * x_0 + s.gamma * v_r
    return x_r, y_r, v_r


def mirror_prox(iterations, settings, to_the_letter=False):
    """Algorithms 3 and 6."""
    generator = torch.Generator().manual_seed(0)

    def draw(count):
        return select(DATA, torch.randint(ROWS, (count,), generator=generator)) if count < ROWS else DATA

    x, y = new_game().point().split(2)
    v, weighted = x, 0
    for k in range(1, iterations + 1):
        gamma = 3 / (k + 2)
        z = (1 - gamma) * x + gamma * v
        s = SimpleNamespace(gamma=gamma, **settings(k, z, y))
        x, y, v = prox_step(x, y, z, v, s, draw, to_the_letter)
        weighted = weighted + k * (k + 1) * y
    return torch.cat([x, 3 / (k * (k + 1) * (k + 2)) * weighted])


def h(x, y, batch):
    return operator(torch.cat([x, y]), batch).split(2)


def theorem_1(k, z, y):
    alpha, zeta = 6 * KAPPA * L / (k + 1), L * D**2 / (384 * k * (k + 1))
    cgs = KAPPA * L * D**2 / (k * (k + 1) * (k + 2)) / (64 * KAPPA)
    mp = 4 * 3 / (k + 2) * sqrt(2 * KAPPA * L * cgs / alpha**2 + 2 * zeta / alpha)
    slope, M = h(z, y, DATA)[1], ceil(sqrt(24 * L / MU))
    delta = float(slope @ y + slope.norm()) + L * D * D  # y's Frank-Wolfe gap, and what x's moves can add.
    outer = {"alpha": alpha, "zeta": zeta, "R": ceil(log2(4 * D / mp)), "P": ROWS}
    inner = {
        "N": ceil(log2(delta / cgs)),
        "M": M,
        "S": ROWS,
        "Q": lambda t: ROWS,
        "beta": lambda k: 2 * L / k,
    }
    return outer | inner | {"eta": lambda t, k: 8 * L * delta * 2**-t / (MU * M * k)}


def theorems_2_and_3(k, z, y):
    alpha, zeta = 6 * KAPPA * L / (k + 1), L * D**2 / (576 * k * (k + 1))
    cgs = KAPPA * L * D**2 / (k * (k + 1) * (k + 2)) / (64 * KAPPA)
    P, M = ceil(96 * SIGMA**2 * (k + 1) ** 3 / (KAPPA * L**2 * D**2)), ceil(4 * sqrt(2 * KAPPA))
    mp = (
        8
        * (3 / (k + 2)) ** 2
        * (4 * KAPPA * L * cgs / alpha**2 + 2 * zeta / alpha + 2 * SIGMA**2 / (P * alpha**2))
    )
    outer = {"alpha": alpha, "zeta": zeta, "R": ceil(log2(4 * D**2 / mp)), "P": P}
    return outer | {
        "N": ceil(log2(L * D**2 / cgs)) - 1,
        "M": M,
        "S": 4800 * M * KAPPA,
        "Q": lambda t: ceil(1200 * 2 ** (t - 1) * SIGMA**2 * sqrt(KAPPA) / (L**2 * D**2)),
        "beta": lambda k: 3 * L / k,
        "eta": lambda t, k: KAPPA * L * D**2 / (2 ** (t - 2) * M * k),
    }


def new_game():
    return QuadraticGame(radius=1.0, start=0.6)


def run(build, **options):
    game = new_game()
    optimizer = build(game.groups(), game.loss, engine="eager", seed=0, **options)
    optimizer.observe(DATA)
    optimizer.step()
    return game.point(), optimizer


def test_mpcgs_from_theory_is_the_papers_method():
    point, _ = run(cm.MPCGS.from_theory, mu=MU, L=L, epsilon=1.0, inner_steps=2)
    assert_close(point, mirror_prox(2, theorem_1))
    # The rounds contract to one point from any start.
    assert_close(point, mirror_prox(2, theorem_1, to_the_letter=True), rtol=0, atol=0.02)


def test_mpscgs_from_theory_is_the_papers_method():
    constants = {"mu": MU, "L": L, "sigma": SIGMA, "epsilon": 1.0}
    point, optimizer = run(cm.MPSCGS.from_theory, **constants, inner_steps=2, sampled_snapshot=True)
    assert_close(point, mirror_prox(2, theorems_2_and_3))
    assert optimizer.batch_size == 4800 * 7 * KAPPA


@pytest.mark.parametrize("options", [{}, {"batch_size": 3}, {"batch_size": 3, "sampled_snapshot": True}])
def test_the_practical_settings_change_only_the_papers_counts(options):
    size = options.get("batch_size", ROWS)

    def settings(k, z, y):
        snapshot = size * k if "sampled_snapshot" in options else ROWS
        outer = {"alpha": 6 / (0.5 * (k + 1)), "zeta": None, "R": 2, "P": size * k}
        inner = {"N": 1, "M": 3, "S": size, "Q": lambda t: snapshot, "beta": lambda k: 2 / (0.5 * k)}
        return outer | inner | {"eta": lambda t, k: None}

    counts = {"lr": 0.5, "inner_steps": 3, "rounds": 2, "ascent_steps": 3, "oracle_steps": 2}
    assert_close(run(cm.MPSCGS if options else cm.MPCGS, **counts, **options)[0], mirror_prox(3, settings))
