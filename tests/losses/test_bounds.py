"""Bounds on means: masks, vectors, and multipliers that do not wind up."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, one_hot

import torch_cminimax as cm
from tests.losses import test_optima as convex
from tests.losses.streams import TERMS, Model, batches, feed, table
from torch_cminimax import losses
from torch_cminimax._engine import survey

pytestmark = pytest.mark.xdist_group("losses")
may_warn = pytest.mark.filterwarnings("ignore::torch_cminimax.BoundWarning")


@may_warn
@pytest.mark.parametrize("size", [100, 3000])
def test_a_bound_for_each_group_against_scipy(size):
    root = np.array([1.0, 1.5, 2.0])[convex.GROUP]  # Some model meets these bounds, and only just.
    reachable = np.linalg.lstsq(root[:, None] * convex.FEATURES, root * convex.TARGET)[0]
    bounds = convex.group_means(convex.errors(reachable)) + np.array([9, 0, 0])
    best = convex.least(
        lambda w: convex.errors(w).mean(),
        convex.LEAST_SQUARES,
        lambda w: convex.group_means(convex.errors(w)) - bounds,
    )
    model, optimizer = convex.trained(losses.MeanAtLeast(-bounds), size=size)
    for _ in range(0 if size == 3000 else 20):  # The last rows moved the prices.
        optimizer.step()
    assert model.w == pytest.approx(best.x, abs=0.01)
    report = losses.report(optimizer)
    means, reported_bounds, prices = (
        np.array([report[f"mean_at_least/{name}_{k}"] for k in range(3)])
        for name in ("mean", "bound", "multiplier")
    )
    assert -means == pytest.approx(convex.group_means(convex.errors(model.w)))
    assert -reported_bounds == pytest.approx(bounds)
    assert prices[0] == 0 < prices[1:].min()
    # At these prices, weighted least squares gives the same model.
    root = np.sqrt(1 / 3000 + (prices / np.bincount(convex.GROUP))[convex.GROUP])
    priced = np.linalg.lstsq(root[:, None] * convex.FEATURES, root * convex.TARGET)[0]
    assert priced == pytest.approx(best.x, abs=0.01)


@may_warn
def test_a_bound_that_the_first_rows_rule_out_costs_nothing_later():
    bound = (convex.bounded(convex.LEAST_SQUARES) + convex.LEAST_POSSIBLE) / 2
    best = convex.least(
        lambda w: convex.errors(w).mean(), convex.LEAST_SQUARES, lambda w: convex.bounded(w) - bound
    )
    order = np.argsort(np.arange(3000) * np.where(convex.GROUP == 2, 0.5, 1), kind="stable")
    model, _ = convex.trained(losses.MeanAtMost(bound), [field[order] for field in convex.DATA])
    assert convex.errors(model.w).mean() == pytest.approx(best.fun, rel=0.015)


def network_on_tasks(term, units=1.0):
    """Three tasks of two classes each, whose points overlap."""
    torch.manual_seed(0)
    labels = torch.arange(3).repeat_interleave(300) * 2 + torch.randint(2, (900,))
    points = 2 * torch.eye(6)[labels] + torch.randn(900, 6)
    model = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 6))

    def loss_fn(batch):
        each = cross_entropy(model(batch[0]), batch[1], reduction="none")
        return each.mean() + term(units * each, where=batch[1][:, None] // 2 == torch.arange(3))

    groups = [{"params": model.parameters()}, *term.param_groups()]
    memory = cm.Reservoir(600, by=lambda batch: batch[1])
    return cm.ReplayAdam(groups, loss_fn, memory=memory, seed=0), (points, labels)


@pytest.mark.parametrize("units", [1.0, 100.0, 0.01])
def test_a_network_keeps_each_old_task_under_its_bound_without_a_warning(units):
    optimizer, rows = network_on_tasks(losses.MeanAtMost([0.3 * units, 0.45 * units, math.inf]), units)
    optimizer.stream(rows, samples_per_stage=10)
    report = losses.report(optimizer)
    assert optimizer.engine == "native"
    for task in (0, 1):  # The mean of the iterates fits better than the iterates that the multiplier sees.
        assert 0.7 < report[f"mean_at_most/mean_{task}"] / report[f"mean_at_most/bound_{task}"] < 1.15
    assert report["mean_at_most/mean_2"] / units > 0.6
    assert "mean_at_most/bound_2" not in report


def test_a_network_is_warned_of_the_bound_that_it_misses_and_recovers_when_that_is_lifted():
    term = losses.MeanAtMost([5.0, -1.0, math.inf])
    optimizer, rows = network_on_tasks(term)
    with pytest.warns(cm.BoundWarning, match=r"mean\[1\] stays at .* the bound -1\.") as caught:
        optimizer.stream(rows, samples_per_stage=10)
    assert len(caught) == 1
    highest = losses.report(optimizer)["mean_at_most/multiplier_1"]
    term.bound[1] = 5.0
    optimizer.stream([field[::3] for field in rows], samples_per_stage=10)
    assert losses.report(optimizer)["mean_at_most/multiplier_1"] < highest / 10


@may_warn
@pytest.mark.parametrize("engine", ["native", "eager"])
def test_a_stream_equals_the_loop(engine, monkeypatch):
    monkeypatch.setattr(survey, "_FEWEST_CALLS_PER_AUDIT", 1)
    data = [torch.as_tensor(field) for field in table(400 if engine == "native" else 30)]
    looped, streamed = (Model(TERMS["mean_at_least"]()) for _ in range(2))
    feed(looped.quick_optimizer(engine=engine), batches(data, 1))
    streamed.quick_optimizer(engine=engine).stream(data)
    assert streamed.state() == looped.state()


VALUES = torch.tensor([1.0, 2.0, 4.0, 8.0])
TASK = torch.tensor([0, 0, 1, 1])


@pytest.mark.parametrize(
    ("bound", "values", "where", "excesses"),
    [
        (1, VALUES, None, [2.75]),
        (torch.tensor(1.0), VALUES[:, None], TASK == 1, [5.0]),
        (np.float32(1), VALUES, TASK[:, None].float(), [5.0]),
        ((1, 2), torch.stack([VALUES, -VALUES], 1), None, [2.75, -5.75]),
        (np.array([1, 2]), torch.stack([VALUES, -VALUES], 1), TASK == 0, [0.5, -3.5]),
        (torch.tensor([1.0, 2.0, 3.0]), VALUES, one_hot(TASK, 3), [0.5, 4.0, 0.0]),
        ([1.0, math.inf], VALUES, one_hot(TASK), [0.5, 0.0]),
        ([1.0], VALUES.where(TASK == 0, math.nan), TASK == 0, [0.5]),
    ],
)
def test_each_multiplier_feels_the_mean_of_its_own_rows(bound, values, where, excesses):
    term = losses.MeanAtMost(bound)
    charge = term(values, where=where)
    charge.backward()
    assert charge == 0
    share = 1.0 if where is None else 0.5
    assert term.multipliers.grad.view(-1).tolist() == pytest.approx([share**0.5 * x for x in excesses])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: losses.MeanAtMost(math.nan), "finite or inf"),
        (lambda: losses.MeanAtMost([]), "flat list"),
        (lambda: losses.MeanAtLeast([0, math.inf]), "finite or -inf"),
        (lambda: losses.MeanAtMost("1"), "a number or a list"),
        (
            lambda: setattr(losses.MeanAtMost([1, 2]), "bound", [1, 2, 3]),
            "give inf for those that come later",
        ),
        (lambda: losses.MeanAtMost(1)(VALUES > 1), "give probabilities"),
        (lambda: losses.MeanAtMost(1)(VALUES.mean()), "reduction='none'"),
        (lambda: losses.MeanAtMost(1)(VALUES, where=one_hot(TASK)), "a list of k bounds"),
        (lambda: losses.MeanAtMost(1)(VALUES[:2], where=TASK == 0), "keep all rows"),
        (lambda: losses.MeanAtMost([1, 1, 1])(VALUES, where=2 * TASK), "a row has 2. For one bound a task"),
    ],
)
def test_misuse_is_refused(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        use()


def test_a_vector_of_bounds_is_saved_and_a_number_is_not():
    for saved, loaded, expected in (([1, 2], [3, 4], [1, 2]), (1, 3, 3)):
        term = losses.MeanAtMost(loaded)
        term.load_state_dict({}, strict=False)
        term.load_state_dict(losses.MeanAtMost(saved).state_dict())
        assert torch.as_tensor(term.bound).tolist() == expected


@pytest.mark.parametrize(
    ("method", "own_cap", "cap"),
    [(cm.AutoSaddle, None, 2.5), (cm.AutoSaddle, 7, 7), (cm.CSVRG, None, math.inf)],
)
def test_fixed_steps_and_a_users_own_cap_keep_the_plain_multiplier(method, own_cap, cap):
    model = Model(losses.MeanAtMost(0.3))
    optimizer = model.optimizer(method, engine="eager", **{"budget": 10} if method is cm.AutoSaddle else {})
    if own_cap:
        optimizer.param_groups[1]["constraint"] = cm.Box(0, own_cap)
    feed(optimizer, batches(table(4), 4))
    assert optimizer.param_groups[1]["constraint"].high == cap
    assert model.term.is_steep == (cap == 2.5)
