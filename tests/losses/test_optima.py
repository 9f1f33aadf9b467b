"""Untuned, on the native engine and at the end of a stream, against another solver on all rows."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import torch_cminimax as cm
from tests.losses.streams import PENALTY, TERMS, Model, batches, feed, table
from torch_cminimax import losses

DATA = FEATURES, TARGET, LABEL, GROUP = table()
LEAST_SQUARES = np.linalg.lstsq(FEATURES, TARGET)[0]
pytestmark = pytest.mark.xdist_group("losses")


def trained(term, data=DATA, size=100):
    model = Model(term)
    return model, feed(model.optimizer(engine="native"), batches(data, size))


def errors(w):
    return (FEATURES @ w - TARGET) ** 2


def group_means(values, group=GROUP):
    return np.bincount(group, values) / np.bincount(group)


def least(objective, start, at_most_zero=None):
    constraints = [{"type": "ineq", "fun": lambda w: -at_most_zero(w)}] if at_most_zero else []
    result = minimize(objective, start, method="SLSQP", constraints=constraints, options={"maxiter": 500})
    assert result.success
    return result


@pytest.mark.parametrize("units", [1.0, 0.01, 100.0])
def test_group_dro_in_any_units(units):
    best = least(lambda v: v[-1], [*LEAST_SQUARES, 9], lambda v: group_means(errors(v[:-1])) - v[-1]).fun
    model, optimizer = trained(losses.GroupDRO(3), (FEATURES, units * TARGET, LABEL, GROUP))
    found = group_means(errors(model.w / units))
    assert found.max() < 1.02 * best < 0.95 * group_means(errors(LEAST_SQUARES)).max()
    assert cm.mean_loss(optimizer) == pytest.approx(best * units**2, rel=0.02)
    report = losses.report(optimizer)
    assert [report[f"group_dro/loss_{k}"] for k in range(3)] == pytest.approx(found * units**2)
    assert sum(report[f"group_dro/weight_{k}"] for k in range(3)) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("size", "offset"), [(1.0, 100.0), (0.05, 3.0)])
def test_group_dro_where_the_first_losses_are_far_above_the_last(size, offset):
    best = least(lambda v: v[-1], [*LEAST_SQUARES, 9], lambda v: group_means(errors(v[:-1])) - v[-1]).fun
    model, _ = trained(losses.GroupDRO(3), (FEATURES, size * TARGET + offset, LABEL, GROUP))
    assert group_means(errors((model.w - offset * np.eye(6)[5]) / size)).max() < 1.02 * best


@pytest.mark.parametrize("name", ["group_dro", "cvar"])
@pytest.mark.parametrize("first", ["small", "exact"])
def test_the_unit_follows_the_losses_and_stays_above_rounding_errors(name, first):
    is_early = np.arange(3000) < 1000
    target = np.where(is_early, TARGET / 100 if first == "small" else FEATURES @ LEAST_SQUARES, TARGET)
    model, _ = trained(TERMS[name](), (FEATURES[is_early], target[is_early], LABEL[:1000], GROUP[:1000]))
    assert model.term.unit.size > 1e-5
    model, _ = trained(TERMS[name](), (FEATURES, target, LABEL, GROUP))
    assert 1 / 4 < model.term.unit.size / ((FEATURES @ model.w - target) ** 2).mean() < 4


@pytest.mark.parametrize("order", [slice(None), GROUP.argsort()], ids=["mixed", "group by group"])
def test_balanced(order):
    root = np.bincount(GROUP)[GROUP] ** -0.5
    best = np.linalg.lstsq(root[:, None] * FEATURES, root * TARGET)[0]
    model, optimizer = trained(losses.Balanced(3), [field[order] for field in DATA])
    assert np.abs(model.w - best).max() < 0.01 < 0.1 < np.abs(LEAST_SQUARES - best).max()
    assert cm.mean_loss(optimizer) == pytest.approx(group_means(errors(model.w)).mean())


@pytest.mark.parametrize("units", [1.0, 100.0])
def test_cvar(units):
    skewed = TARGET + 6 * (np.arange(len(TARGET)) % 15 == 0)

    def tail(w):
        return np.sort((FEATURES @ w - skewed) ** 2)[-300:].mean()

    best = least(tail, LEAST_SQUARES).fun
    model, optimizer = trained(losses.CVaR(0.1), (FEATURES, units * skewed, LABEL, GROUP))
    assert tail(model.w / units) < 1.02 * best < 0.95 * tail(np.linalg.lstsq(FEATURES, skewed)[0])
    assert cm.mean_loss(optimizer) == pytest.approx(best * units**2, rel=0.02)
    assert losses.report(optimizer)["cvar/share_above"] == pytest.approx(0.1, abs=0.02)


def bounded(w):
    return (errors(w) * (GROUP == 2)).mean()


LEAST_POSSIBLE = bounded(np.linalg.lstsq(FEATURES[GROUP == 2], TARGET[GROUP == 2])[0])


@pytest.mark.filterwarnings("ignore::torch_cminimax.BoundWarning")  # The first rows alone may not allow it.
def test_mean_at_most():
    bound = (bounded(LEAST_SQUARES) + LEAST_POSSIBLE) / 2
    best = least(lambda w: errors(w).mean(), LEAST_SQUARES, lambda w: bounded(w) - bound)
    model, optimizer = trained(losses.MeanAtMost(bound))
    assert bounded(model.w) < 1.01 * bound < 0.9 * bounded(LEAST_SQUARES)
    assert cm.mean_loss(optimizer) == pytest.approx(errors(model.w).mean())
    assert errors(model.w).mean() == pytest.approx(best.fun, rel=0.01)
    assert losses.report(optimizer)["mean_at_most/mean"] == pytest.approx(bounded(model.w))


def test_a_loose_bound_changes_nothing():
    model, optimizer = trained(losses.MeanAtMost(50.0))
    assert model.w == pytest.approx(LEAST_SQUARES, abs=1e-3)
    assert losses.report(optimizer)["mean_at_most/multiplier"] == 0


def test_a_mean_that_is_out_of_reach_warns_once_and_comes_as_close_as_it_can():
    with pytest.warns(cm.BoundWarning, match="unable to meet") as caught:
        model, _ = trained(losses.MeanAtMost(LEAST_POSSIBLE / 2))
    assert len(caught) == 1
    assert bounded(model.w) == pytest.approx(LEAST_POSSIBLE, rel=0.06)


def test_auc():
    positives, negatives, p = FEATURES[LABEL > 0], FEATURES[LABEL == 0], LABEL.mean()

    def pair_loss(w):
        return ((1 - (positives @ w)[:, None] + negatives @ w) ** 2).mean()

    apart = positives.mean(0) - negatives.mean(0)
    second = np.cov(positives.T, bias=True) + np.cov(negatives.T, bias=True) + np.outer(apart, apart)
    best = np.linalg.solve(second + PENALTY / (p * (1 - p)) * np.eye(6), apart)
    model, optimizer = trained(losses.AUC(), (FEATURES, TARGET, 2 * LABEL - 1, GROUP))
    assert pair_loss(model.w) == pytest.approx(pair_loss(best), rel=1e-3)
    assert losses.report(optimizer)["auc/pair_loss"] == pytest.approx(pair_loss(model.w))


AMONG = {
    "demographic_parity": lambda label: [label >= 0],
    "equal_opportunity": lambda label: [label == 1],
    "equalized_odds": lambda label: [label == 0, label == 1],
}


def differences(decisions, criterion, label=LABEL, group=GROUP):
    rates = [group_means(decisions[among], group[among]) for among in AMONG[criterion](label)]
    return np.concatenate([np.subtract.outer(r, r).ravel() for r in rates])


def log_loss(w):
    return np.logaddexp(0, (1 - 2 * LABEL) * (FEATURES @ w)).mean() + PENALTY * w @ w


@pytest.mark.parametrize("criterion", AMONG)
def test_fairness(criterion):
    free = best = least(log_loss, np.zeros(6))
    for sharpness in (1, 3, 10):
        best = least(
            log_loss, best.x, lambda w, k=sharpness: differences(expit(k * FEATURES @ w), criterion) - 0.05
        )
    model, optimizer = trained(losses.Fairness(criterion, groups=3, bound=0.05))
    gap = differences(FEATURES @ model.w > 0, criterion).max()
    assert 0.03 < gap < 0.06 < 0.12 < differences(FEATURES @ free.x > 0, criterion).max()
    assert log_loss(model.w) < 1.02 * best.fun
    assert cm.mean_loss(optimizer) == pytest.approx(log_loss(model.w))
    assert losses.report(optimizer)["fairness/gap"] == pytest.approx(gap)


def test_fairness_holds_for_scores_far_below_one():
    """Here σ(10·score) is no decision, and only the audits can tell."""
    model, _ = trained(
        losses.Fairness("demographic_parity", groups=3, bound=0.1), (FEATURES / 300, *DATA[1:])
    )
    assert np.std(FEATURES / 300 @ model.w) < 0.05
    assert differences(FEATURES @ model.w > 0, "demographic_parity").max() < 0.12


def test_a_group_with_no_rows_or_next_to_none_does_not_ruin_the_model():
    accuracies = []
    for strays in (0, 1, 4):
        group = np.minimum(GROUP, 1)
        group[np.flatnonzero(TARGET > 4)[-10:][:strays]] = 2
        model, _ = trained(losses.Fairness("demographic_parity", groups=3), (*DATA[:3], group))
        assert np.ptp(group_means(FEATURES @ model.w > 0, group)[:2]) < 0.015
        accuracies.append(((FEATURES @ model.w > 0) == LABEL).mean())
    assert min(accuracies) > max(accuracies[0] - 0.01, 1 - LABEL.mean() + 0.05)


def test_a_gap_that_the_model_cannot_close_warns_once():
    features = np.zeros_like(FEATURES)
    features[:, 0] = np.where(GROUP == 0, 1.0, -1.0)
    model = Model(losses.Fairness("demographic_parity", groups=3))
    optimizer = model.optimizer(engine="native")
    optimizer.param_groups[0]["constraint"] = cm.Box(0.5, 5.0)
    with pytest.warns(cm.BoundWarning, match="stay 1.000 apart") as caught:
        feed(optimizer, batches((features, *DATA[1:]), 100))
    assert len(caught) == 1
