"""Weights inside a loss that returns only a mean, against one gradient for each row."""

import math

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_cminimax as cm
from torch_cminimax._engine.inputs import Drawn, RowWeights
from torch_cminimax._engine.weighting import obeys_weights
from torch_cminimax.optim._base import objective_of

ROWS = 6
MASK = torch.tensor([0, 0, -math.inf])


def filled(scores, labels):
    each = scores.new_zeros(len(scores))
    each[:] = scores.square().sum(1)
    return each.mean()


CRITERIA = {
    "cross-entropy": F.cross_entropy,
    "masked": lambda scores, labels: F.cross_entropy(scores + MASK, labels),
    "two terms": lambda scores, labels: F.mse_loss(scores[:, 0], labels.double()) + scores.abs().mean(),
    "smoothed": nn.CrossEntropyLoss(label_smoothing=0.1),
    "tokens": lambda scores, labels: (scores.reshape(-1, 1) - 1).square().mean(),
    "sum over the count": lambda scores, labels: (
        torch.sum(torch.stack(scores.unbind(1), 1) ** 2) / len(labels)
    ),
    "dot": lambda scores, labels: scores[:, 0] @ scores[:, 1] / len(labels),
    "filled": filled,
}


def weighted_step(oracle, state, *, rows, weights):
    return oracle.weighted(state[0], rows, weights)


class Probe(cm.ContinualOptimizer):
    weights = torch.tensor([0.5, 3.0, 1.0, 0.1, 2.0, 0.7], dtype=torch.float64)

    def run_stage(self, stage, z):
        inputs = {"rows": Drawn(torch.arange(ROWS)[None]), "weights": RowWeights(self.weights[None])}
        self.found = stage.repeat(weighted_step, (z, z.new_zeros(ROWS)), 1, **inputs)
        return z


def probe(criterion, engine="eager", between=nn.Tanh):
    torch.manual_seed(0)
    # The first weight is as tall as the batch, and its penalty must not be taken for rows.
    model = nn.Sequential(nn.Linear(4, ROWS), between(), nn.Linear(ROWS, 3)).double()
    data = torch.randn(ROWS, 4, dtype=torch.float64), torch.arange(ROWS) % 2

    def loss(batch):
        return criterion(model(batch[0]), batch[1]) + model[0].weight.square().mean()

    optimizer = Probe(model.parameters(), loss, engine=engine)
    optimizer.observe(data)
    return model, data, optimizer


def gradient(value, model):
    return torch.cat(
        [g.flatten() for g in torch.autograd.grad(value, model.parameters(), materialize_grads=True)]
    )


@pytest.mark.parametrize(
    ("name", "engine"), [*((name, "eager") for name in CRITERIA), ("masked", "native"), ("tokens", "native")]
)
def test_the_gradient_is_the_weighted_mean_of_the_rows_own(name, engine):
    model, (a, labels), optimizer = probe(CRITERIA[name], engine)
    optimizer.step()
    each = torch.stack([CRITERIA[name](model(a[k : k + 1]), labels[k : k + 1]) for k in range(ROWS)])
    expected = gradient((Probe.weights * each).mean() + model[0].weight.square().mean(), model)
    torch.testing.assert_close(optimizer.found[0], expected)


@pytest.mark.parametrize("engine", ["eager", "native"])
def test_a_rows_size_under_cross_entropy_is_its_distance_from_the_label(engine):
    model, (a, labels), optimizer = probe(CRITERIA["masked"], engine)
    optimizer.step()
    distances = ((model(a) + MASK).softmax(1) - F.one_hot(labels, 3)).norm(dim=1)
    torch.testing.assert_close(optimizer.found[1], distances / ROWS)


def steepness(*arguments):
    """A gradient penalty. A sum inside it would get the weights a second time."""
    return torch.autograd.grad(*arguments, create_graph=True)[0].square().mean()


@pytest.mark.parametrize(
    ("criterion", "obeys"),
    [
        (F.cross_entropy, True),
        (lambda scores, _: steepness(scores.square().sum(), scores, None), False),
        (lambda scores, _: steepness(scores.square(), scores, torch.ones_like(scores)), True),
        (lambda scores, labels: scores.square().mean(0).sum(), False),
        (lambda scores, labels: scores.T.flatten().square().mean(), False),
        (lambda scores, labels: F.cross_entropy(scores, labels) + scores.T.square().mean(), False),
    ],
)
def test_the_check_tells_a_loss_that_hides_its_rows_even_under_dropout(criterion, obeys):
    _, _, optimizer = probe(criterion, between=lambda: nn.Dropout(0.3))
    objective = objective_of(optimizer)
    assert obeys_weights(objective, objective.space.read(), torch.arange(ROWS)) == obeys
