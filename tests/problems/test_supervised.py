"""Classification and Regression. The estimators' tests hold their optima against scikit-learn's."""

import pytest
import torch
from torch.nn.functional import cross_entropy

import torch_cminimax as cm
from tests.losses.streams import batches, feed, table
from torch_cminimax.problems import Classification, Regression

FEATURES, TARGET, LABEL, GROUP = map(torch.tensor, table(60))


def trained(problem, *fields):
    problem.double()
    optimizer = cm.SGDA(problem.param_groups(), problem.loss, lr=0.02, inner_steps=10, engine="eager", seed=0)
    return feed(optimizer, batches((FEATURES, *fields), 20))


@pytest.mark.parametrize(("classes", "hidden"), [(2, 0), (3, 4)])
def test_the_loss_is_torchs_weighted_cross_entropy_and_a_penalty(classes, hidden):
    weights, target = [1.0, 4.0, 2.0][:classes], GROUP % classes
    problem = Classification(6, classes=classes, hidden=hidden, class_weight=weights)
    optimizer, weights = trained(problem, target), torch.tensor(weights).double()
    squares = sum(p.square().sum() for name, p in problem.named_parameters() if name.endswith("weight"))
    expected = cross_entropy(problem(FEATURES), target, weights) + squares / (2 * weights[target].sum())
    assert cm.mean_loss(optimizer) == pytest.approx(expected.item())


@pytest.mark.parametrize("kind", [Classification, Regression])
def test_the_objectives_get_the_rows_own_losses(kind):
    target = LABEL.long() if kind is Classification else TARGET

    def row_losses(problem):
        scores = problem(FEATURES).detach()
        return cross_entropy(scores, target, reduction="none") if scores.ndim == 2 else (scores - target) ** 2

    worst, tail = kind(6, groups=3, objective="worst_group"), kind(6, objective="cvar")
    found = cm.losses.report(trained(worst, target, GROUP)) | cm.losses.report(trained(tail, target))
    assert found["group_dro/loss_1"] == pytest.approx(row_losses(worst)[GROUP == 1].mean().item())
    assert found["cvar/mean_loss"] == pytest.approx(row_losses(tail).mean().item())


def test_growing_keeps_the_odds_of_the_known_classes():
    problem = Classification(6, class_weight="balanced")
    optimizer, before = trained(problem, 2 * LABEL - 1), problem(FEATURES).softmax(1)
    problem.grow(classes=4)
    torch.testing.assert_close(problem(FEATURES)[:, :2].softmax(1), before)
    feed(optimizer, [(FEATURES[:5], torch.full((5,), 3.0).double())])
    assert problem.balanced.counts.tolist() == [60 - LABEL.sum(), LABEL.sum(), 0, 5]


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="numbered 0 to 1, and a row has the target 2"):
        trained(Classification(6), GROUP)
    with pytest.raises(ValueError, match="cannot be negative"):
        trained(Regression(6, weighted=True), TARGET, TARGET)
    with pytest.raises(ValueError, match=r"batches of \(features, target, group\)"):
        trained(Classification(6, fairness="equalized_odds"), LABEL)
    with pytest.raises(ValueError, match="choose the rows' weights themselves"):
        Classification(6, objective="cvar", class_weight="balanced")
    with pytest.raises(ValueError, match="a list of 2 numbers"):
        Classification(6, class_weight=[1, 2, 3])


@pytest.mark.parametrize(
    "options",
    [{"class_weight": "balanced"}, {"fairness": "equalized_odds"}, {"class_weight": [1.0, 3.0]}, None],
)
def test_a_weight_of_k_is_k_copies_and_0_is_no_row(options):
    weight = torch.arange(60) % 4 * (torch.arange(60) % 3 == 0)
    found = []
    for rows, weights in (
        (torch.arange(60), [weight.double()]),
        (torch.arange(60).repeat_interleave(weight), []),
    ):
        problem = (Classification if options else Regression)(
            6, weighted=bool(weights), **options or {}
        ).double()
        torch.nn.init.constant_(problem.weight, 0.3)
        groups = [GROUP[rows] % 2] * ("group" in problem.fields)
        optimizer = cm.SGDA(problem.param_groups(), problem.loss, engine="eager")
        optimizer.observe((FEATURES[rows], LABEL[rows], *groups, *weights))
        report = cm.losses.report(optimizer)
        found.append([cm.mean_loss(optimizer), cm.gradient_mapping(optimizer), report.get("fairness/gap", 0)])
    assert found[0] == pytest.approx(found[1])
