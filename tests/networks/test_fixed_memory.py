"""ReplayAdam in a reservoir: its steps, distillation, and an output layer that grows."""

import copy
import io
import traceback

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

import torch_cminimax as cm
from tests.conformance.methods import same_state
from tests.networks.test_replay_adam import Counted, classifier, network, quadrants
from tests.streams.test_forgetting import saved
from torch_cminimax.optim._base import history_of, progress_of


def split_digits():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = (labels[:1200] // 2).argsort(stable=True)
    images = images.float() / 16
    return (images[order], labels[order]), (images[1200:], labels[1200:])


def test_a_reservoir_keeps_the_tasks_that_a_window_loses_and_distillation_keeps_more():
    stream, (images, labels) = split_digits()

    def accuracy(seed, distills=False, **options):
        model = network(inputs=64, outputs=10)
        optimizer = cm.ReplayAdam(
            model.parameters(),
            lambda batch: F.cross_entropy(model(batch[0]), batch[1]),
            distill=model if distills else None,
            budget=20,
            engine="eager",
            seed=seed,
            **options,
        )
        optimizer.stream(stream, samples_per_stage=40)
        return (model(images).argmax(1) == labels).float().mean().item()

    plain, distilled = (
        np.mean([accuracy(k, d, memory=cm.Reservoir(30)) for k in range(2)]) for d in (False, True)
    )
    assert accuracy(0, window=30) < 0.3
    assert 0.5 < plain < distilled - 0.02


@pytest.mark.parametrize(
    ("per_stage", "options"),
    [(1, {}), (7, {}), (90, {"budget": 1, "batch_size": 7}), (45, {"budget": 3, "batch_size": 1})],
)
def test_every_new_row_is_in_a_step_of_its_stage_and_old_rows_are_too(per_stage, options):
    weight, drawn = torch.zeros(1, 1, requires_grad=True), set()

    def loss(numbers):
        if any(frame.name == "weighted_step" for frame in traceback.extract_stack(limit=8)):
            drawn.update(numbers.tolist())
        return (numbers[:, None].float() @ weight - 1).square().mean()

    optimizer = cm.ReplayAdam([weight], loss, memory=cm.Reservoir(20), engine="eager", **options)
    for numbers in torch.arange(180 if per_stage > 1 else 40).split(per_stage):
        drawn.clear()
        optimizer.stream(numbers, samples_per_stage=per_stage)
        assert set(numbers.tolist()) <= drawn
    assert min(drawn) < numbers[0]
    assert optimizer.ifo <= max(optimizer.budget, 2.4) * optimizer.samples + 4 * 42


def test_rows_that_fit_badly_are_drawn_more_often_as_rows_change_places():
    run = Counted(memory=cm.Reservoir(100))
    run.optimizer.stream(torch.arange(600), samples_per_stage=20)
    assert run.share_of_far_rows() == pytest.approx(0.7 + 0.3 * 0.1, abs=0.08)


@pytest.mark.parametrize("scale", [0.2, 2.0])
def test_the_automatic_step_moves_a_units_output_by_the_same_amount_whatever_its_inputs(scale):
    model = nn.Linear(50, 2)
    optimizer = classifier(model, memory=cm.Reservoir(50), engine="eager", batch_size=4)
    optimizer.stream((scale / 2 * torch.randn(30, 50).sign(), torch.arange(30) % 2), samples_per_stage=30)
    assert optimizer.step_sizes[0] * 50 * scale / 2 == pytest.approx(0.19)


def stored_outputs(optimizer):
    memory = progress_of(optimizer).memory
    return memory["outputs"][memory["first_output"] :][: optimizer.held]


@pytest.mark.parametrize("limit", [{"memory": cm.Reservoir(12)}, {"window": 12}])
def test_each_row_keeps_the_outputs_of_its_first_stage_as_rows_come_and_go(limit):
    model, (points, labels) = network(nn.Dropout(0.5)), quadrants(400)
    optimizer, probe, first = (
        classifier(model, distill=model[-1], budget=4, **limit),
        network(nn.Identity()),
        [],
    )
    for start, stop in [(0, 8), (8, 16), (16, 330), (330, 365), (365, 400)]:
        optimizer.stream((points[start:stop], labels[start:stop]), samples_per_stage=stop - start)
        nn.utils.vector_to_parameters(progress_of(optimizer).memory["iterate"], probe.parameters())
        first.append(probe(points[start:stop]).detach())
        optimizer.forget(stop - 2)
    optimizer.step()
    held = torch.cdist(history_of(optimizer).take(torch.arange(optimizer.held))[0], points).argmin(1)
    torch.testing.assert_close(stored_outputs(optimizer)[:, 1:], torch.cat(first)[held])
    assert model.training


def test_the_matching_term_is_a_square_distance_in_units_of_the_outputs_and_the_loss():
    model, (points, labels) = network().double(), quadrants(10)
    points = points.double()

    optimizer = classifier(model, distill=model, budget=1, batch_size=10, lr=0.1)
    start = model(points).detach().requires_grad_()
    optimizer.stream((points, labels), samples_per_stage=10)
    usual = torch.autograd.grad(F.cross_entropy(start, labels), start)[0].norm(dim=1).sum()
    targets = model(points).detach()
    with torch.no_grad():
        model[-1].bias += torch.tensor([0.5, -0.2])
    strength = 2 * usual / targets.var(0, correction=0).sum().sqrt()
    total = (
        F.cross_entropy(model(points), labels)
        + strength / 2 * (model(points) - targets).square().sum(1).mean()
    )
    expected = torch.cat([g.flatten() for g in torch.autograd.grad(total, list(model.parameters()))]).norm()
    optimizer.batch_size = 20  # The stage's one step then has each row twice.
    optimizer.step()
    assert optimizer.gradient_norm == pytest.approx(expected.item(), rel=1e-5)


def test_a_head_grows_and_the_run_resumes_bit_for_bit_with_its_outputs_and_moments():
    (images, labels), _ = split_digits()

    def build():
        model = network(inputs=64)
        return model, classifier(model, memory=cm.Reservoir(30), distill=model[-1], budget=4)

    def learn(model, optimizer, rows):
        for batch in zip(images[rows].split(40), labels[rows].split(40), strict=True):
            cm.grow_outputs(model[-1], int(batch[1].max()) + 1)
            optimizer.stream(batch, samples_per_stage=40)

    (whole, unbroken), (model, optimizer), (resumed, again) = build(), build(), build()
    learn(whole, unbroken, slice(800))
    learn(model, optimizer, slice(400))
    cm.grow_outputs(resumed[-1], 4)
    resumed.load_state_dict(model.state_dict())
    again.load_state_dict(torch.load(io.BytesIO(saved(optimizer))))
    learn(resumed, again, slice(400, 800))
    assert same_state(resumed.state_dict(), whole.state_dict())
    assert progress_of(again).memory["steps"] > 70
    assert set(stored_outputs(again)[:, 0].tolist()) >= {2, 4, 6}


def test_growth_leaves_the_old_entries_of_adams_moments_in_place():
    model = network()
    optimizer = classifier(model, budget=20, engine="eager")
    optimizer.stream(quadrants(40), samples_per_stage=40)
    before = progress_of(optimizer).memory["first_moment"]
    cm.grow_outputs(model[-1], 3)
    optimizer.forget(0)
    after = progress_of(optimizer).memory["first_moment"]
    assert torch.equal(after, torch.cat([before[:80], torch.zeros(16), before[80:], torch.zeros(1)]))


def test_a_failed_stage_and_a_deep_copy_leave_the_stored_outputs_alone(monkeypatch):
    model, data = network(), quadrants(60)
    optimizer = classifier(model, memory=cm.Reservoir(10), distill=model, budget=4)
    optimizer.stream(tuple(field[:40] for field in data), samples_per_stage=20)
    optimizer.observe(tuple(field[40:] for field in data))
    before = optimizer.state_dict()
    copy.deepcopy(optimizer).step()
    monkeypatch.setattr("torch_cminimax.optim._driver.driver.require_finite", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    assert same_state(optimizer.state_dict(), before)


def test_a_module_that_cannot_be_distilled_is_refused():
    model, data = network(), quadrants(20)
    with pytest.raises(TypeError, match="distill must be a module"):
        classifier(model, distill=True)
    with pytest.raises(ValueError, match="that loss_fn calls"):
        classifier(model, distill=network()).stream(data)
    with pytest.raises(cm.EngineError, match="distill"):
        classifier(model, distill=model, engine="native").stream(data)
    fork = nn.Identity()
    fork.forward = lambda scores: (scores.softmax(1), scores)
    optimizer = cm.ReplayAdam(model.parameters(), lambda b: fork(model(b[0]))[1].mean(), distill=fork)
    with pytest.raises(ValueError, match="its first tensor"):
        optimizer.stream(data)
    pooling = nn.Flatten(0)
    optimizer = cm.ReplayAdam(model.parameters(), lambda b: pooling(model(b[0])).mean(), distill=pooling)
    with pytest.raises(ValueError, match="first dimension must be the rows"):
        optimizer.stream(data)
    with pytest.raises(cm.CheckpointError, match="distill"):
        classifier(model).load_state_dict(classifier(model, distill=model).state_dict())
