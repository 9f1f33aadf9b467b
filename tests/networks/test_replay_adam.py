"""ReplayAdam against torch's Adam, known optima, and the rows that it is seen to draw."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from torch import nn
from torch.nn import functional as F
from torch.utils.data import default_collate

import torch_cminimax as cm
from tests.conformance.methods import same_state
from tests.losses.streams import batches, feed, table
from tests.processes import on_two_ranks, shares_the_server
from torch_cminimax import losses
from torch_cminimax.optim._base import progress_of


def network(*between, inputs=2, outputs=2):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(inputs, 16), *between, nn.Tanh(), nn.Linear(16, outputs))


def quadrants(count):
    points = torch.randn(count, 2, generator=torch.Generator().manual_seed(0))
    return points, (points.prod(1) > 0).long()


def classifier(model, **options):
    return cm.ReplayAdam(model.parameters(), lambda b: F.cross_entropy(model(b[0]), b[1]), seed=0, **options)


@pytest.mark.parametrize(("window", "most_steps"), [(None, 1000), (2, 2 * 20 / 4)])
def test_on_copies_of_a_row_it_is_the_moving_mean_of_torchs_adam(window, most_steps):
    mine, theirs, (a, label) = network().double(), network().double(), quadrants(1)
    optimizer = classifier(mine, lr=0.01, budget=20, batch_size=4, window=window, engine="eager")
    optimizer.observe((a.double().repeat(2, 1), label.repeat(2)))
    for _ in range(4):
        optimizer.step()
    adam, mean = torch.optim.Adam(theirs.parameters(), lr=0.01, betas=(0.9, 0.99)), 0
    for t in range(1, (40 + 3 * 24) // 4 + 1):
        adam.zero_grad()
        F.cross_entropy(theirs(a.double()), label).backward()
        adam.step()
        share = 150 / (150 + min(t - 1, most_steps))
        mean += share * (nn.utils.parameters_to_vector(theirs.parameters()).detach() - mean)
    torch.testing.assert_close(nn.utils.parameters_to_vector(mine.parameters()), mean)


@pytest.mark.parametrize("radius", [None, 0.5])
def test_uneven_draws_lead_to_the_optimum_of_the_plain_mean(radius):
    random = np.random.default_rng(0)
    a = np.c_[np.ones(300), 4 * random.normal(size=300)]
    b = a @ [1.0, 0.5] + 10 * (random.random(300) < 0.1)  # Unweighted, these rows would pull far harder.

    def ridge(strength):
        return np.linalg.solve(a.T @ a / 300 + strength * np.eye(2), a.T @ b / 300)

    expected = ridge(brentq(lambda s: np.linalg.norm(ridge(s)) - radius, 0, 1e3) if radius else 0)
    w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    group = {"params": [w], "constraint": radius and cm.L2Ball(radius)}
    optimizer = cm.ReplayAdam(
        [group], lambda r: (r[0] @ w - r[1]).square().mean(), budget=1000, lr=0.005, seed=0
    )
    feed(optimizer, batches((a, b), 300))
    np.testing.assert_allclose(w.detach(), expected, atol=0.03)


def test_the_budget_is_spent_but_for_less_than_a_batch():
    optimizer = classifier(network(), budget=50, engine="eager")
    for batch in batches(quadrants(20), 1):
        feed(optimizer, [batch])
        assert -42 <= 50 * optimizer.samples - optimizer.ifo < 128  # Checking the loss takes 42 calls.


class Counted:
    """Every tenth row is far off, and the rows that steps draw are noted."""

    def __init__(self, reduce=torch.mean, **options):
        self.w, self.drawn = torch.zeros(1, 1, requires_grad=True), []

        def loss(numbers):
            if len(numbers) == 32:
                self.drawn += numbers.tolist()
            return reduce(
                (torch.ones(len(numbers), 1) @ self.w - (numbers[:, None] % 10 == 0).float()).square()
            )

        self.optimizer = cm.ReplayAdam(
            [self.w], loss, lr=1e-9, budget=16, batch_size=32, engine="eager", seed=0, **options
        )

    def share_of_far_rows(self):
        self.drawn.clear()
        self.optimizer.step()
        return np.mean(np.array(self.drawn) % 10 == 0)


def test_rows_that_fit_badly_are_drawn_more_often_as_others_leave():
    run = Counted(window=100)
    for numbers in torch.arange(303).split(37):
        feed(run.optimizer, [numbers])
    assert run.share_of_far_rows() == pytest.approx(0.7 + 0.3 * 0.1, abs=0.08)
    run.optimizer.forget([205, 211, 212])
    assert run.share_of_far_rows() == pytest.approx(0.7 + 0.3 * 0.1, abs=0.08)
    assert min(run.drawn) >= 203


def test_the_table_of_sizes_is_at_most_half_empty():
    run = Counted()
    for numbers in torch.arange(100).split(10):
        feed(run.optimizer, [numbers])
        assert len(progress_of(run.optimizer).memory["sizes"]) <= 2 * run.optimizer.samples


def test_among_many_rows_a_short_stage_still_favours_them():
    run = Counted()
    feed(run.optimizer, [torch.arange(600)])
    run.drawn.clear()
    feed(run.optimizer, torch.arange(600, 620).split(2))
    assert np.mean(np.array(run.drawn) % 10 == 0) > 0.5


def test_a_loss_that_hides_its_rows_is_drawn_uniformly_with_one_warning():
    run = Counted(lambda each: each.T.mean(1).sum())
    with pytest.warns(cm.EngineWarning, match="uniformly") as caught:
        feed(run.optimizer, torch.arange(100).split(20))
    assert len(caught) == 1
    assert run.share_of_far_rows() == pytest.approx(0.1, abs=0.06)


@pytest.mark.parametrize("layer", [lambda: nn.Dropout(0.1), lambda: nn.BatchNorm1d(16)])
def test_layers_that_only_the_eager_engine_runs_train_without_a_warning(layer):
    model, (points, labels) = network(layer()), quadrants(60)
    optimizer = feed(classifier(model, batch_size=64), batches((points, labels), 1))
    assert optimizer.engine == "eager"
    assert (model.eval()(points).argmax(1) == labels).float().mean() > 0.85


def test_only_finished_steps_move_batch_norms_statistics():
    model, fuse = network(nn.BatchNorm1d(16)), []

    def loss(batch):
        value = F.cross_entropy(model(batch[0]), batch[1])
        return value / fuse.pop() if fuse and model[1].training else value

    optimizer = feed(cm.ReplayAdam(model.parameters(), loss, seed=0), batches(quadrants(4), 2))
    assert model[1].num_batches_tracked == optimizer.ifo // 128 > 0
    before = {name: value.clone() for name, value in model.state_dict().items()}
    measured = cm.mean_loss(optimizer)
    cm.gradient_mapping(optimizer)
    fuse += [0.0, 1.0]
    with pytest.raises(cm.DivergenceError):
        optimizer.step()
    assert model[1].training
    assert same_state(dict(model.state_dict()), before)
    assert measured == pytest.approx(F.cross_entropy(model.eval()(quadrants(4)[0]), quadrants(4)[1]).item())


def test_batch_norm_may_go_into_training_mode_later():
    model = network(nn.BatchNorm1d(16)).eval()
    optimizer = feed(classifier(model), batches(quadrants(2), 2))
    assert (optimizer.engine, model[1].num_batches_tracked) == ("native", 0)
    model.train()
    optimizer.step()
    assert (optimizer.engine, model[1].num_batches_tracked) == ("eager", 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From within torch.compile.
def test_a_compiled_model_trains_like_the_plain_one():
    plain, inner, data = network(), network(), batches(quadrants(16), 16)
    compiled = torch.compile(inner, backend="eager")
    for model in (plain, compiled):
        feed(classifier(model, budget=40, batch_size=16, engine="eager"), data)
    assert (inner[0].weight - plain[0].weight).norm() < 0.2 * (plain[0].weight - network()[0].weight).norm()


def test_batch_norm_without_running_statistics_is_refused():
    optimizer = classifier(network(nn.BatchNorm1d(16, track_running_stats=False)))
    with pytest.raises(ValueError, match="track running statistics"):
        feed(optimizer, batches(quadrants(4), 4))


@pytest.mark.vision
def test_a_stock_resnet_trains():
    torch.manual_seed(0)
    model = pytest.importorskip("torchvision.models").resnet18(num_classes=2)
    labels = torch.arange(16) % 2
    images = torch.randn(16, 3, 16, 16) + labels[:, None, None, None]
    feed(classifier(model, budget=32, batch_size=16), batches((images, labels), 8))
    assert (model.eval()(images).argmax(1) == labels).float().mean() > 0.9


def with_term(term):
    """Each group's rate of positive decisions, and its mean loss."""
    features, _, label, group = table(900)
    if not isinstance(term, losses.Fairness):
        label = np.where(
            group == 2, features[:, 2] + features[:, 3] > 0, label
        )  # The small group has its own rule.
    features, label, group = data = (
        torch.tensor(features).float(),
        torch.tensor(label).float(),
        torch.tensor(group),
    )
    model = network(inputs=6, outputs=1)

    def loss(batch):
        score = model(batch[0])[:, 0]
        each = F.binary_cross_entropy_with_logits(score, batch[1], reduction="none")
        if isinstance(term, losses.GroupDRO):
            return term(each, batch[2])
        return each.mean() + (term(score, *batch[1:]) if term else 0)

    groups = [{"params": model.parameters()}, *(term.param_groups() if term else ())]
    feed(cm.ReplayAdam(groups, loss, seed=0), batches(data, 30))
    score = model(features)[:, 0].detach()
    by_row = (score > 0).float(), F.binary_cross_entropy_with_logits(score, label, reduction="none")
    return torch.tensor([[x[group == k].mean() for k in range(3)] for x in by_row])


def test_a_bound_holds_on_a_network():
    loose, tight = (
        with_term(losses.Fairness("demographic_parity", groups=3, bound=b))[0] for b in (1.0, 0.05)
    )
    assert loose.max() - loose.min() > 0.15
    assert tight.max() - tight.min() < 0.05 + 4 / 90  # The players circle by some rows of the smallest group.


def test_group_dro_lowers_the_worst_groups_loss():
    assert with_term(losses.GroupDRO(3))[1].max() < 0.95 * with_term(None)[1].max()


def test_a_stage_that_fails_after_some_rounds_puts_the_rows_sizes_back(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    models = network(), network()
    broken, unbroken = (classifier(model, budget=100, batch_size=8, engine="eager") for model in models)
    for optimizer in (broken, unbroken):
        optimizer.stream(quadrants(40), samples_per_stage=20)
    sizes = progress_of(broken).memory["sizes"].clone()
    with monkeypatch.context() as patch:
        patch.setattr("torch_cminimax.optim._driver.driver.require_finite", interrupted)
        with pytest.raises(KeyboardInterrupt):
            broken.step()
    assert torch.equal(progress_of(broken).memory["sizes"], sizes)
    broken.step()
    unbroken.step()
    assert not torch.equal(progress_of(broken).memory["sizes"], sizes)
    assert same_state(*(model.state_dict() for model in models))


def sharded_runs():
    plain, normed = network().double(), network(nn.BatchNorm1d(16)).double()
    data = batches((quadrants(45)[0].double(), quadrants(45)[1]), 15)
    feed(classifier(plain, budget=20, batch_size=32, window=20, engine="eager"), data)
    feed(classifier(normed, budget=20, batch_size=32), data)
    distilled = network().double()
    options = {
        "memory": cm.Reservoir(12, by=lambda b: b[1]),
        "distill": distilled,
        "collate_fn": default_collate,
    }
    classifier(distilled, budget=4, **options).stream(
        list(zip(*quadrants(45), strict=True)), samples_per_stage=15
    )
    return dict(plain.state_dict()), dict(normed.state_dict()), dict(distilled.state_dict())


@shares_the_server
def test_two_ranks_weight_their_own_rows_and_share_batch_norms_statistics(tmp_path):
    first, second = on_two_ranks(sharded_runs, tmp_path)
    assert same_state(first, second)
    torch.testing.assert_close(first[::2], sharded_runs()[::2], rtol=1e-5, atol=1e-6)
