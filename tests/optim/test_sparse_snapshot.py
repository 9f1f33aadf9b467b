"""CSVRG and CSVRE against the paper's algorithm written out in NumPy, and against closed forms."""

import numpy as np
import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream, unbroken
from torch_cminimax.optim._base import progress_of
from torch_cminimax.optim._core.snapshot import Snapshot
from torch_cminimax.optim._core.steps import estimate
from torch_cminimax.problems import FairClassification, RobustRegression

WIDTH = 3
RADII = 0.15, 0.01  # Small enough for both projections to act.


def row_operator(z, a, b):
    """Robust regression's, derived by hand."""
    x, y = z[:WIDTH], z[WIDTH:]
    residual = x @ (a + y) - b
    return np.concatenate([residual * (a + y) + 4 * x, -(residual * x - 4 * y)])


def project(z):
    parts = z[:WIDTH], z[WIDTH:]
    return np.concatenate([v * r / max(np.linalg.norm(v), r) for v, r in zip(parts, RADII, strict=True)])


def transcription(a, b, m, *, eta, lr, steps, alpha, batch_size, seed):
    """Yields each stage's output. ``eta`` is None for CSVRG."""
    generator = torch.Generator().manual_seed(seed)

    def h(z, rows):
        return np.mean([row_operator(z, a[j], b[j]) for j in rows], axis=0)

    z = project(np.ones(2 * WIDTH))
    for _ in range(steps):
        z = project(z - lr * h(project(z - lr * h(z, range(m))), range(m)))
    w, g, prev = z, h(z, range(m)), 0
    yield z
    for old in range(m, len(a), m):
        i, new = old + m, range(old, old + m)
        rho, refreshing = m / i, i - prev >= alpha * i
        if refreshing:
            w, g = z, h(z, range(old))
        g_bar = (1 - rho) * g + rho * h(w, new)
        for u in torch.randint(old, (steps, batch_size), generator=generator).tolist():
            start = z if eta is None else eta * z + (1 - eta) * w
            at = z if eta is None else project(start - lr * g_bar)
            z = project(start - lr * ((1 - rho) * (h(at, u) - h(w, u) + g) + rho * h(at, new)))
        w, g, prev = (z, h(z, range(i)), i) if refreshing else (w, g_bar, prev)
        yield z


def regression(**options):
    problem = RobustRegression(WIDTH, weight_radius=RADII[0], noise_radius=RADII[1], **options).double()
    torch.nn.init.ones_(problem.weight)
    torch.nn.init.ones_(problem.noise)
    return problem


@pytest.mark.parametrize("engine", ["eager", "native"])
@pytest.mark.parametrize(("m", "batch_size"), [(1, 1), (10, 2)])
@pytest.mark.parametrize("eta", [None, 0.9])
def test_every_stage_matches_the_transcription(eta, m, batch_size, engine):
    data, problem = rows(20 * m, dtype=torch.float64), regression()
    shared = {"lr": 0.03, "alpha": 0.3, "batch_size": batch_size, "seed": 5}
    method, extra = (cm.CSVRG, {}) if eta is None else (cm.CSVRE, {"eta": eta})
    optimizer = method(problem.param_groups(), problem.loss, inner_steps=5, engine=engine, **shared, **extra)
    for k, expected in enumerate(transcription(*(x.numpy() for x in data), m, eta=eta, steps=5, **shared)):
        stream(optimizer, data, k * m, (k + 1) * m, m)
        np.testing.assert_allclose(
            torch.cat([problem.weight, problem.noise]).detach(), expected, rtol=0, atol=1e-10
        )
    assert 4 < optimizer.refreshes < 20


def test_the_estimate_is_unbiased():
    a, b = (x.numpy() for x in rows(9, dtype=torch.float64))
    z, w = torch.tensor(np.random.default_rng(0).normal(size=(2, 2 * WIDTH)))

    class Oracle:
        def __call__(self, z, rows):
            return torch.tensor(np.mean([row_operator(z.numpy(), a[j], b[j]) for j in rows], axis=0))

        def difference(self, z, w, rows):
            return self(z, rows) - self(w, rows)

    h = Oracle()
    draws = [estimate(h, z, w=w, g=h(w, range(7)), drawn=[u], new=range(7, 9), rho=2 / 9) for u in range(7)]
    torch.testing.assert_close(torch.stack(draws).mean(0), h(z, range(9)), rtol=0, atol=1e-12)
    assert torch.stack(draws).std(0).max() > 0.1


@pytest.mark.parametrize("method", [cm.CSVRG, cm.CSVRE])
@pytest.mark.parametrize("alpha", [0.3, None])
def test_g_is_always_the_mean_operator_at_the_snapshot(method, alpha):
    data, problem, seen = rows(200, dtype=torch.float64), regression(), 0
    optimizer = method(
        problem.param_groups(), problem.loss, lr=0.02, inner_steps=3, alpha=alpha, engine="eager"
    )
    for count in [30, 1, 1, 17, 0, 2, 16, 1, 40, 1]:
        if count:
            optimizer.observe(tuple(x[seen : seen + count] for x in data))
        if count == 2:
            optimizer.refresh()
            assert optimizer.waiting == 2
        optimizer.step()
        seen += count
        w = torch.cat(optimizer.snapshot).numpy()
        mean = np.mean([row_operator(w, data[0][j].numpy(), data[1][j].item()) for j in range(seen)], axis=0)
        np.testing.assert_allclose(Snapshot(progress_of(optimizer).memory).g, mean, atol=1e-12)


@pytest.mark.parametrize(("method", "options"), [(cm.CSVRG, {}), (cm.CSVRE, {"eta": 1.0}), (cm.CSVRE, {})])
def test_the_saddle_point_of_every_prefix_of_a_quadratic_game_is_tracked(method, options):
    generator = torch.Generator().manual_seed(0)
    couplings = 0.5 + 0.3 * torch.randn(80, 2, 2, generator=generator, dtype=torch.float64)
    pulls = 1 + torch.randn(80, 4, generator=generator, dtype=torch.float64)
    x, y = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))

    def loss(batch):
        return (batch[0] @ y @ x + batch[1] @ torch.cat([x, y])).mean() + 0.5 * (x @ x - y @ y)

    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    optimizer = method(groups, loss, lr=0.002, inner_steps=5000, seed=0, **options)
    for i in range(1, 81):
        stream(optimizer, (couplings, pulls), i - 1, i)
        coupling, identity = couplings[:i].mean(0).numpy(), np.eye(2)
        saddle = np.linalg.solve(
            np.block([[identity, coupling], [coupling.T, -identity]]), -pulls[:i].mean(0).numpy()
        )
        assert np.linalg.norm(torch.cat([x, y]).detach().numpy() - saddle) < (0.02 if i < 20 else 0.005)


@pytest.mark.parametrize(("method", "at_snapshot"), [(cm.CSVRG, 0), (cm.CSVRE, 1)])
def test_ifo_follows_the_papers_count(method, at_snapshot):
    options = {"eta": 1.0} if method is cm.CSVRE else {}
    counts = [
        unbroken(method, stages, alpha=0.5, engine="native", **options)[1].ifo for stages in range(1, 5)
    ]
    # Three inner steps. Stage 2 refreshes over one row and then over two, stage 3 does not, and 4 just does.
    expected = [2 * 3 + 1, 1 + at_snapshot + 3 * 3 + 2, 3 * 3 + 1, 3 + at_snapshot + 3 * 3 + 4]
    assert np.diff([0, *counts]).tolist() == expected


def test_many_new_rows_do_not_raise_the_cost_of_a_step():
    optimizer = Game(cm.CSVRG).optimizer(alpha=None, inner_steps=50)
    stream(optimizer, rows(1000), 0, 1000, rows_per_stage=500)
    assert optimizer.ifo == (500 + 2 * 50 + 500) + (500 + 2 * 50)


@pytest.mark.parametrize(("new", "calls_a_step"), [(16, 2 + 16), (17, 2)])
def test_the_stage_after_a_large_first_one_refreshes_and_reads_up_to_16_rows_exactly(new, calls_a_step):
    optimizer, data = Game(cm.CSVRG).optimizer(alpha=0.9), rows(40)
    stream(optimizer, data, 0, 20, rows_per_stage=20)
    before = optimizer.ifo
    stream(optimizer, data, 20, 20 + new, rows_per_stage=new)
    joining = new if new > 16 else 0
    assert optimizer.ifo - before == 20 + joining + 3 * calls_a_step + (20 + new)


def test_the_running_mean_does_not_drift_in_float32():
    game, (a, b) = Game(cm.CSVRG), rows(100_000)
    optimizer = game.optimizer(alpha=None, inner_steps=1, engine="native", lr=1e-9)
    stream(optimizer, (a, b + 3), 0, 96_000, rows_per_stage=96_000)
    stream(optimizer, (a, b + 3), 96_000, 100_000)
    running = Snapshot(progress_of(optimizer).memory).g
    with torch.no_grad():
        game.x.copy_(optimizer.snapshot[0])
        game.y.copy_(optimizer.snapshot[1])
    optimizer.refresh()
    exact = Snapshot(progress_of(optimizer).memory).g
    torch.testing.assert_close(running, exact, rtol=0, atol=1e-9)  # float32 has 1e-7.


def test_a_saved_schedule_has_to_be_supplied_again():
    state = unbroken(cm.CSVRG, 1, lr_schedule=lambda t, stage: 1 / (t + stage))[1].state_dict()
    with pytest.raises(cm.CheckpointError, match="function as lr_schedule"):
        Game(cm.CSVRG).optimizer().load_state_dict(state)


def test_rates_from_numpy_are_saved_plain_and_a_cycles_are_absolute():
    optimizer = Game(cm.CSVRG).optimizer(lr="auto")
    torch.optim.lr_scheduler.CyclicLR(optimizer, np.float64(1e-3), 1e-2, cycle_momentum=False)
    stream(optimizer, rows(1), 0, 1)
    assert optimizer.step_sizes == [1e-3, 1e-3]
    assert type(optimizer.state_dict()["param_groups"][0]["lr"]) is float


def test_the_fairness_loss_is_the_papers():
    problem, (a, _) = FairClassification(WIDTH), rows(5)
    b, c = torch.tensor([1.0, -1, 1, 1, -1]), torch.tensor([-1.0, -1, 1, -1, 1])
    x, y = np.array([0.5, -1.0, 2.0]), -0.7
    problem.load_state_dict({"weight": torch.tensor(x), "adversary": torch.tensor(y)})
    score = a.numpy() @ x
    fit = np.log1p(np.exp(-b.numpy() * score)) - 0.5 * np.log1p(np.exp(-c.numpy() * y * score))
    assert problem.loss((a, b, c)).item() == pytest.approx(fit.mean() + 1e-4 * (x @ x - y * y), abs=1e-6)


def test_gradient_mapping_by_hand():
    problem, data = regression(), rows(6, dtype=torch.float64)
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss)
    optimizer.observe(data)
    z = np.ones(2 * WIDTH)
    h = np.mean([row_operator(z, a.numpy(), b.item()) for a, b in zip(*data, strict=True)], axis=0)
    assert cm.gradient_mapping(optimizer, tau=0.2) == pytest.approx(
        np.linalg.norm(z - project(z - 0.2 * h)) / 0.2
    )
    assert cm.mean_loss(optimizer) == pytest.approx(problem.loss(data).item())


def test_a9a_reaches_the_accuracy_of_an_independent_implementation(real_data):
    from sklearn.datasets import load_svmlight_file

    a, b = load_svmlight_file(real_data("libsvm/a9a"))
    data, problem = (
        (torch.tensor(a[:13_000].toarray()), torch.tensor(b[:13_000])),
        RobustRegression(123).double(),
    )
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, lr=1e-3, inner_steps=100, alpha=0.1, seed=0)
    stream(optimizer, data, 0, 6_400)
    errors = []
    for start in range(6_400, 13_000, 220):
        stream(optimizer, data, start, start + 220)
        errors.append(cm.gradient_mapping(optimizer))
    print(f"Geometric mean of the gradient mapping: {np.exp(np.mean(np.log(errors))):.2e}")
    assert np.exp(np.mean(np.log(errors))) == pytest.approx(2.6e-4, rel=0.3)


@pytest.mark.parametrize(
    "bad", [{"alpha": 0}, {"alpha": 1.5}, {"eta": 0}, {"eta": "best"}, {"gap_epsilon": -1}]
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Game(cm.CSVRE).optimizer(**bad)
