"""ContinualNewton, against closed forms, other solvers and a step written out by hand."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear, minimize
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, huber_loss, poisson_nll_loss

import torch_cminimax as cm
from torch_cminimax.problems import Classification, RobustRegression

WIDTH = 5
UNITS = torch.tensor([1e-3, 1.0, 30.0, 1e5, 1.0], dtype=torch.float64)


def table(rows, seed=0):
    """The last column is constant. Gives the columns, a noisy score, and labels."""
    generator = torch.Generator().manual_seed(seed)
    a = torch.randn(rows, WIDTH, generator=generator, dtype=torch.float64)
    a[:, -1] = 1
    score = a @ torch.linspace(1, -0.6, WIDTH).double()
    noise = torch.randn(rows, generator=generator, dtype=torch.float64)
    return a, score + 0.3 * noise, (score + 1.5 * noise > 0).double()


def awkward(a):
    """The same information, in columns of unlike units that move together."""
    mixed = a.clone()
    mixed[:, 1] = a[:, 0] + 0.01 * a[:, 1]
    mixed[:, 2] = a[:, 2] + 60
    return mixed * UNITS


def squares(w, a, b):
    return (a @ w - b).square().mean()


def logistic(w, a, b, penalty=0.0):
    return binary_cross_entropy_with_logits(a @ w, b) + penalty / 2 * w.square().sum()


def newton(loss, dtype=torch.float64, group=None, **options):
    w = torch.zeros(WIDTH, dtype=dtype, requires_grad=True)
    groups = [{"params": [w]} | (group or {})]
    return w, cm.ContinualNewton(groups, lambda rows: loss(w, *rows), seed=0, **options)


def least_squares(a, b):
    sizes = a.norm(dim=0).numpy()
    return torch.from_numpy(np.linalg.lstsq(a.numpy() / sizes, b.numpy())[0] / sizes)


def logistic_optimum(a, b, penalty=0.0):
    # The rows' weight sets the penalty, as scikit-learn's own argument for it differs between releases.
    weight = 1 / (penalty * len(a)) if penalty else 1e100
    peer = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    return torch.from_numpy(peer.fit(a.numpy(), b.numpy(), np.full(len(a), weight)).coef_[0])


@pytest.mark.parametrize("engine", ["eager", "native"])
def test_a_row_takes_the_step_of_recursive_least_squares(engine):
    a, b, _ = table(203)
    w, optimizer = newton(squares, engine=engine)
    optimizer.stream((a[:200], b[:200]), samples_per_stage=200)
    expected = least_squares(a[:200], b[:200])
    inverse = (a[:200].T @ a[:200]).inverse()
    for row, target in zip(a[200:], b[200:], strict=True):
        gain = inverse @ row / (1 + row @ inverse @ row)
        expected = expected + gain * (target - row @ expected)
        inverse = inverse - gain.outer(row @ inverse)
        optimizer.observe((row[None], target[None]))
        optimizer.step()
        torch.testing.assert_close(w.detach(), expected, rtol=0, atol=1e-9)
    assert optimizer.refreshes == 1


@pytest.mark.parametrize("rows_per_stage", [1, 7, 600])
@pytest.mark.parametrize("retention", [{}, {"window": 150}])
def test_least_squares_equals_the_closed_form(rows_per_stage, retention):
    a, b, _ = table(600)
    a = awkward(a)
    w, optimizer = newton(squares, **retention)
    optimizer.stream((a, b), samples_per_stage=rows_per_stage)
    held = slice(-retention.get("window", 0), None)
    expected = least_squares(a[held], b[held])
    torch.testing.assert_close(a @ w.detach(), a @ expected, rtol=0, atol=1e-5)
    optimizer.step()
    torch.testing.assert_close(w.detach(), expected, rtol=1e-8, atol=0)


def test_it_fits_the_rows_of_a_reservoir():
    a, b, _ = table(2000)
    seen = []

    def loss(w, a, b, number):
        seen.append(number)
        return squares(w, a, b)

    w, optimizer = newton(loss, memory=cm.Reservoir(200))
    optimizer.stream((a, b, torch.arange(2000)))
    streamed = w.detach().clone()
    optimizer.step()
    cm.mean_loss(optimizer)
    held = seen[-1]
    assert len(held) == 200
    torch.testing.assert_close(w.detach(), least_squares(a[held], b[held]), rtol=1e-8, atol=0)
    torch.testing.assert_close(streamed, w.detach(), rtol=0, atol=0.01)


def test_forgotten_rows_leave_no_trace():
    a, b, _ = table(300)
    b[:20] += 1000
    w, optimizer = newton(squares)
    optimizer.stream((a[:299], b[:299]))
    optimizer.forget(range(20))
    optimizer.stream((a[299:], b[299:]))
    torch.testing.assert_close(w.detach(), least_squares(a[20:], b[20:]), rtol=1e-6, atol=0)


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("is_awkward", [False, True])
def test_logistic_regression_stays_at_the_optimum(is_sorted, is_awkward):
    a, _, b = table(4000)
    order = a[:, 0].argsort() if is_sorted else slice(None)
    a, b = a[order], b[order]
    given = awkward(a) if is_awkward else a
    w, optimizer = newton(logistic)
    for end in range(1500, 4001, 250):
        optimizer.stream((given[optimizer.samples : end], b[optimizer.samples : end]))
        least = logistic(logistic_optimum(a[:end], b[:end]), a[:end], b[:end])
        assert logistic(w, given[:end], b[:end]) - least < (1e-4 if is_sorted else 1e-5)
    assert optimizer.jacobians < 150


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cell", [999999.0, -999999.0, 1e10])
@pytest.mark.parametrize("row", [3, 700])
def test_one_huge_cell_stops_nothing(dtype, cell, row):
    a, _, b = table(1000)
    a[row, 0] = cell
    b[row] = 1
    w, optimizer = newton(lambda w, a, b: logistic(w, a, b, 1e-3), dtype)
    optimizer.stream((a.to(dtype), b.to(dtype)))
    optimizer.step()
    others = torch.arange(1000) != row
    # The weight of that column is all but zero if the row is on the wrong side, and else the row costs nothing.
    columns = torch.tensor([cell > 0, 1, 1, 1, 1]).double()
    best = logistic_optimum(a[others] * columns, b[others], 1e-3 / 0.999)
    least = 0.999 * logistic(best, a[others], b[others], 1e-3 / 0.999)
    assert logistic(w.double(), a, b, 1e-3) < least + 1e-4


def test_a_row_unlike_all_others_is_caught_up_with():
    a, _, b = table(1100)
    a[1000, 0] = 1e6
    b[1000] = 0
    w, optimizer = newton(logistic)
    optimizer.stream((a[:1000], b[:1000]), samples_per_stage=1000)
    assert not optimizer.is_behind
    optimizer.stream((a[1000:1001], b[1000:1001]))
    assert optimizer.is_behind
    optimizer.stream((a[1001:1065], b[1001:1065]))
    assert not optimizer.is_behind
    assert -1e-4 < w[0] < 0


def test_the_first_row_of_a_second_class_is_learned_at_once():
    a, _, b = table(3000)
    order = b.argsort(stable=True)
    a, b = a[order], b[order]
    first = int((b == 0).sum())
    w, optimizer = newton(lambda w, a, b: logistic(w, a, b, 1e-6))
    optimizer.stream((a[:first], b[:first]))
    optimizer.stream((a[first : first + 1], b[first : first + 1]))
    expected = logistic_optimum(a[: first + 1], b[: first + 1], 1e-6)
    torch.testing.assert_close(w.detach(), expected, rtol=0.05, atol=0.1)


def test_many_classes_match_scikit_learn():
    a, score, _ = table(900)
    a = awkward(a)[:, :4]
    label = torch.bucketize(score + table(900, seed=1)[0][:, 0], torch.tensor([-1.0, 0.0]).double())
    problem = Classification(4, classes=3).double()
    optimizer = cm.ContinualNewton(problem.param_groups(), problem.loss)
    optimizer.stream((a, label), samples_per_stage=3)
    streamed = cross_entropy(problem.predict(a), label)
    optimizer.step()
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(a.numpy(), label.numpy())
    found = problem.predict(a).detach()
    np.testing.assert_allclose(found.softmax(1), peer.predict_proba(a.numpy()), atol=1e-6)
    assert abs(streamed - cross_entropy(found, label)) < 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_an_exponential_is_never_run_up_for_good(seed):
    a, score, _ = table(300, seed)
    counts = torch.poisson((2 + score).exp(), torch.Generator().manual_seed(seed))
    w, optimizer = newton(lambda w, a, b: poisson_nll_loss(a @ w, b))
    optimizer.stream((a, counts))
    peer = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    np.testing.assert_allclose(w.detach(), peer.fit(a.numpy(), counts.numpy()).coef_, atol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_start_on_raw_columns_is_left(seed):
    a, _, b = table(400)
    w, optimizer = newton(logistic)
    w.data = torch.randn(WIDTH, generator=torch.Generator().manual_seed(seed)).double()
    optimizer.stream((awkward(a), b), samples_per_stage=400)
    assert logistic(w, awkward(a), b) - logistic(logistic_optimum(a, b), a, b) < 1e-10


@pytest.mark.parametrize("column", [0, WIDTH])
def test_a_huge_cell_that_leaves_a_window_is_noticed(column):
    a, b, _ = table(451)
    rows = torch.column_stack([a, b])
    rows[250, column] = 999999
    _, optimizer = newton(lambda w, rows: squares(w, rows[:, :-1], rows[:, -1]) + 1e-3 * w @ w, window=200)
    optimizer.stream((rows[:450],))
    optimizer.step()
    optimizer.stream((rows[450:],))
    assert optimizer.is_behind


def test_auc_reaches_the_least_pair_loss():
    a, _, b = table(600)
    auc = cm.losses.AUC().double()
    w = torch.zeros(WIDTH, dtype=torch.float64, requires_grad=True)
    optimizer = cm.ContinualNewton([{"params": [w]}, *auc.param_groups()], lambda r: auc(r[0] @ w, r[1]))
    optimizer.stream((awkward(a), b), samples_per_stage=10)
    pairs = (a[b > 0, None] - a[b == 0]).flatten(0, 1)[:, :-1]
    ones = torch.ones(len(pairs)).double()
    least = squares(least_squares(pairs, ones), pairs, ones).item()
    assert cm.losses.report(optimizer)["auc/pair_loss"] == pytest.approx(least, abs=0.03)
    optimizer.step()
    assert cm.losses.report(optimizer)["auc/pair_loss"] == pytest.approx(least, abs=1e-8)


def test_a_start_without_curvature_is_left():
    a, b, _ = table(300)
    b += 1000
    w, optimizer = newton(lambda w, a, b: huber_loss(a @ w, b))
    optimizer.stream((a, b), samples_per_stage=100)
    optimizer.step()
    assert cm.gradient_mapping(optimizer) < 1e-9
    assert abs(w[-1] - 999.4) < 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_separable_classes_are_separated_until_they_mix(dtype):
    a, _, noisy = table(600)
    b = torch.cat([(a[:300, 0] > 0).double(), noisy[300:]])
    w, optimizer = newton(logistic, dtype)
    optimizer.stream((a[:300].to(dtype), b[:300].to(dtype)))
    optimizer.step()
    assert torch.equal(a[:300] @ w.double() > 0, b[:300] > 0)
    assert w.abs().max() < 1e6
    optimizer.stream((a[300:].to(dtype), b[300:].to(dtype)))
    assert logistic(w.double(), a, b) - logistic(logistic_optimum(a, b), a, b) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constant_and_duplicate_columns_share_their_weight(dtype):
    a, b, _ = table(500)
    a[:, 1] = a[:, 0]
    a[:, 2] = 0
    a[:, 3] = 1
    w, optimizer = newton(squares, dtype)
    optimizer.stream((a.to(dtype), b.to(dtype)))
    optimizer.step()
    shortest = torch.linalg.pinv(a) @ b
    torch.testing.assert_close(a @ w.detach().double(), a @ shortest, rtol=0, atol=1e-4)
    torch.testing.assert_close(w.detach().double(), shortest, rtol=0, atol=0.2)


def test_fewer_rows_than_features_are_fitted_by_small_weights():
    a, b, _ = table(3)
    w, optimizer = newton(squares)
    optimizer.stream((a, b))
    torch.testing.assert_close(a @ w.detach(), b)
    assert w.norm() < 3 * (torch.linalg.pinv(a) @ b).norm()


def test_negative_curvature_leads_to_a_minimum_and_not_to_the_top():
    w, optimizer = newton(lambda w, a: ((w.square() - a).square()).mean())
    w.data += 0.1
    optimizer.stream((torch.full((4, WIDTH), 4.0).double(),), samples_per_stage=4)
    optimizer.step()
    torch.testing.assert_close(w.detach().abs(), torch.full_like(w, 2.0))


def test_a_loss_without_a_floor_is_refused_and_loses_nothing():
    a, b, _ = table(20)
    w, optimizer = newton(lambda w, a, b: -squares(w, a, b))
    optimizer.observe((a, b))
    with pytest.raises(cm.DivergenceError, match=r"falls without end.*penalty or a constraint"):
        optimizer.step()
    assert (optimizer.waiting, w.abs().max()) == (20, 0)


def test_a_loss_with_kinks_says_that_it_has_not_converged():
    a, b, _ = table(200)
    _, optimizer = newton(lambda w, a, b: (a @ w - b).abs().mean())
    optimizer.observe((a, b))
    with pytest.warns(cm.ToleranceWarning, match=r"not converged.*AutoSaddle"):
        optimizer.step()


def test_a_box_matches_bounded_least_squares():
    a, b, _ = table(500)
    a = awkward(a)
    w, optimizer = newton(squares, group={"constraint": cm.Box(0.0, 50.0)})
    optimizer.stream((a, b), samples_per_stage=10)
    optimizer.step()
    expected = lsq_linear(a.numpy(), b.numpy(), (0, 50), method="bvls", tol=1e-14).x
    assert (expected == 0).any()
    np.testing.assert_allclose(a @ w.detach(), a.numpy() @ expected, atol=1e-6)


@pytest.mark.parametrize(
    "constraint", [cm.Simplex(), cm.L1Ball(1.0), cm.L2Ball(0.5), cm.NonNegativeBall(0.5)]
)
def test_other_sets_are_solved_to_rounding(constraint):
    a, b, _ = table(300)
    a[:, 1] += 3 * a[:, 0]
    w, optimizer = newton(squares, group={"constraint": constraint}, engine="eager")
    optimizer.stream((a, b), samples_per_stage=100)
    optimizer.step()
    gradient = 2 * a.T @ (a @ w.detach() - b) / 300
    assert constraint.contains(w.detach())
    assert gradient @ (w.detach() - constraint.linear_minimizer(gradient)) < 1e-8


def test_a_bilinear_game_is_solved():
    payoff = torch.tensor([[0.0, 1, -2], [-1, 0, 3], [2, -3, 0]]).double()
    x, y = (torch.tensor([1.0, 0, 0]).double().requires_grad_() for _ in range(2))
    groups = [{"params": [p], "constraint": cm.Simplex(), "maximize": p is y} for p in (x, y)]
    optimizer = cm.ContinualNewton(groups, lambda rows: (rows @ y @ x).mean(), engine="eager")
    optimizer.observe(payoff[None])
    optimizer.step()
    optimizer.step()
    torch.testing.assert_close(torch.stack([x, y]).detach(), torch.tensor([[3.0, 2, 1]] * 2).double() / 6)


@pytest.mark.parametrize("is_awkward", [False, True])
def test_robust_regression_matches_a_solver_of_its_worst_case(is_awkward):
    a, b, _ = table(1200)
    a = awkward(a) if is_awkward else a
    problem = RobustRegression(WIDTH, lam=1e-3, weight_radius=0.8).double()
    optimizer = cm.ContinualNewton(problem.param_groups(), problem.loss)
    optimizer.stream((a, b))
    streamed = problem.weight.detach().clone().numpy()
    optimizer.step()
    found = problem.weight.detach().clone().numpy()

    def worst_case(weight):
        problem.weight.data = torch.from_numpy(weight)
        return problem.measures(problem.predict(a), b)["worst_case_loss"].item()

    sizes = a.square().mean(0).sqrt().clamp(min=1).numpy()
    inside = {"type": "ineq", "fun": lambda v: 0.64 - np.square(v / sizes).sum()}
    least = minimize(lambda v: worst_case(v / sizes), np.zeros(WIDTH), constraints=inside, tol=1e-13).fun
    assert abs(worst_case(found) - least) < 1e-7
    assert worst_case(streamed) - least < 1e-4


def test_fairness_gives_the_same_decisions_whatever_the_columns():
    a, _, b = table(3000)
    group = (a[:, 0] + 2 * table(3000, seed=1)[0][:, 0] > 0).long()
    scores = []
    for columns in (a[:, :4], awkward(a)[:, :4]):
        problem = Classification(4, penalty=0.0, fairness="demographic_parity", bound=0.02).double()
        optimizer = cm.ContinualNewton(problem.param_groups(), problem.loss)
        optimizer.stream((columns[:200], b[:200], group[:200]), samples_per_stage=200)
        optimizer.stream((columns[200:], b[200:], group[200:]), samples_per_stage=10)
        scores.append(problem.predict(columns)[:, 1].detach())
    rates = [(scores[1][group == k] > 0).double().mean() for k in (0, 1)]
    assert 0.005 < abs(rates[0] - rates[1]) < 0.03
    torch.testing.assert_close(*scores, rtol=0, atol=0.01)


def test_a_stream_equals_its_single_stages():
    a, _, b = table(700)
    results = []
    for piece in (1, 700):
        w, optimizer = newton(lambda w, a, b: logistic(w, a, b, 1e-3), window=400)
        for rows in zip(a.split(piece), b.split(piece), strict=True):
            optimizer.stream(rows)
        results.append((w.tolist(), optimizer.ifo, optimizer.refreshes))
    assert results[0] == results[1]


def test_a_jacobian_counts_as_a_call_for_each_parameter():
    a, b, _ = table(50)
    _, optimizer = newton(squares)
    optimizer.stream((a, b), samples_per_stage=50)
    before = optimizer.ifo, optimizer.jacobians
    optimizer.refresh()
    assert (optimizer.ifo - before[0], optimizer.jacobians - before[1]) == (50 * (1 + WIDTH), 1)


def test_too_many_parameters_are_refused_with_the_method_to_use():
    w = torch.zeros(1001, requires_grad=True)
    with pytest.raises(ValueError, match=r"at most 1,000 parameters.*1,001.*AutoSaddle"):
        cm.ContinualNewton([w], lambda rows: (rows @ w).mean())


def test_a_step_size_is_not_ignored():
    with pytest.raises(ValueError, match="no step size"):
        newton(squares, group={"lr": 0.1})
    _, optimizer = newton(squares)
    optimizer.observe(table(9)[:2])
    optimizer.param_groups[0]["lr"] = 0.5
    with pytest.raises(ValueError, match="scheduler"):
        optimizer.step()


def test_what_torch_cannot_differentiate_is_named():
    w = torch.ones(2, 2, requires_grad=True)
    groups = [{"params": [w], "constraint": cm.NuclearBall(1.0)}]
    optimizer = cm.ContinualNewton(groups, lambda rows: (w - rows).square().mean(), engine="eager")
    optimizer.observe(torch.eye(2)[None])
    with pytest.raises(ValueError, match=r"NuclearBall.*AutoSaddle"):
        optimizer.step()
    margin_loss = torch.nn.MultiMarginLoss(p=2)
    optimizer = cm.ContinualNewton([w], lambda rows: margin_loss(rows @ w, rows.argmax(1)), engine="eager")
    optimizer.observe(torch.eye(2))
    with pytest.raises(ValueError, match=r"twice.*AutoSaddle"):
        optimizer.step()
