"""A "mean" that divides by anything but the rows is refused before it trains, however rare the row that shows it."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_cminimax as cm

WEIGHT = torch.tensor([1.0, 1.0, 49.0])
ODD_ROW = 37


def tokens(odd_label=None, rows=50):
    """Features, and four labels of 0 or 1 in each row but one."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(2, (rows, 4), generator=generator)
    if odd_label is not None:
        labels[ODD_ROW, 0] = odd_label
    return torch.randn(rows, 4, 3, generator=generator), labels


def optimizer_for(of_scores, **options):
    x = torch.ones(3, requires_grad=True)

    def loss(batch):
        return of_scores((batch[0] * x).transpose(1, 2), batch[1])

    return cm.SGDA([x], loss, **{"lr": 0.01, "inner_steps": 1, "engine": "eager", "seed": 0} | options)


def feed(optimizer, data, size):
    for batch in zip(*(field.split(size) for field in data), strict=True):
        optimizer.observe(batch)
        optimizer.step()


def each(scores, labels):
    return F.cross_entropy(scores, labels, reduction="none")


@pytest.mark.parametrize(
    "loss",
    [
        lambda s, y: F.cross_entropy(s, y, weight=WEIGHT),
        lambda s, y: F.nll_loss(s.log_softmax(1), y, WEIGHT),
        lambda s, y: F.l1_loss(s[:, 0], y.float(), weight=y + 1.0, reduction="none").mean(),
        nn.CrossEntropyLoss(weight=WEIGHT, label_smoothing=0.1),
        nn.NLLLoss(WEIGHT),
    ],
)
def test_class_weights_are_refused_at_the_first_row(loss):
    optimizer = optimizer_for(loss)
    with pytest.raises(ValueError, match=r"weight=.*\.mean\(\)"):
        feed(optimizer, tokens(), 1)
    assert optimizer.stage == 0


# By name: the loss, the odd label, and a word of the remedy.
RARE = {
    "the default ignore_index": (F.cross_entropy, -100, "ignore_index"),
    "a module's ignore_index": (nn.NLLLoss(ignore_index=2), 2, "ignore_index"),
    "one label a row": (lambda s, y: F.cross_entropy(s[..., 0], y[:, 0]), -100, "ignore_index"),
    "padding made in the loss": (
        lambda s, y: F.cross_entropy(s, y.masked_fill(y == 2, -100)),
        2,
        "ignore_index",
    ),
    "padding from a table": (
        lambda s, y: F.cross_entropy(s, torch.tensor([0, 1, -100])[y]),
        2,
        "ignore_index",
    ),
    "with dropout": (lambda s, y: F.cross_entropy(F.dropout(s), y), -100, "ignore_index"),
    "a mask's sum": (lambda s, y: (each(s, y) * (y < 2)).sum() / (y < 2).sum().clamp(min=1), 2, "mask"),
    "a mask's mean": (lambda s, y: (each(s, y) * (y < 2)).mean() / (y < 2).float().mean(), 2, "mask"),
    "a count in Python": (lambda s, y: (each(s, y) * (y < 2)).sum() / (y < 2).sum().item(), 2, "mask"),
    "indexing": (lambda s, y: each(s, y)[y < 2].mean(), 2, "mask"),
    "a loss of a selection": (lambda s, y: F.mse_loss(s[:, 0][y < 2], y[y < 2].float()), 2, "mask"),
    "a guarded term": (
        lambda s, y: s.mean() + (each(s, y)[y == 2].mean() if (y == 2).any() else 0),
        2,
        "mask",
    ),
    "a mask for each task": (lambda s, y: ((each(s, y) * (y < 2)).sum(0) / (y < 2).sum(0)).mean(), 2, "mask"),
    "after a row's own mean": (lambda s, y: each(s, y).mean(1)[y[:, 0] < 2].mean(), 2, "mask"),
    "nanmean": (lambda s, y: each(s, y).where(y < 2, torch.nan).nanmean(), 2, "mask"),
    "weights by hand": (lambda s, y: (each(s, y) * WEIGHT[y]).sum() / WEIGHT[y].sum(), 2, "weights"),
    "a negative power": (lambda s, y: (each(s, y) * WEIGHT[y]).sum() * WEIGHT[y].sum() ** -1, 2, "weights"),
    "normalized weights": (lambda s, y: (each(s, y) * F.normalize(WEIGHT[y], 1, 0)).sum(), 2, "weights"),
    "weights of rows": (lambda s, y: F.mse_loss(s[:, 0], y.float(), weight=WEIGHT[y]), 2, "weights"),
}


@pytest.mark.parametrize("size", [1, 50])
@pytest.mark.parametrize("name", RARE)
def test_one_rare_row_is_refused_before_its_stage(name, size):
    loss, odd_label, word = RARE[name]
    optimizer = optimizer_for(loss)
    with pytest.raises(ValueError, match=rf"test_divisors\.py:\d+ divides.*{word}"):
        feed(optimizer, tokens(odd_label), size)
    assert optimizer.stage == ODD_ROW // size


def test_the_row_is_refused_again_on_the_native_engine_until_it_is_discarded():
    optimizer, (features, labels) = optimizer_for(F.cross_entropy, engine="native"), tokens(-100)
    for attempt in (lambda: feed(optimizer, (features, labels), 1), optimizer.step):
        with pytest.raises(ValueError, match="ignore_index"):
            attempt()
    optimizer.discard_waiting()
    feed(optimizer, (features[:3], labels[:3]), 1)
    assert (optimizer.stage, optimizer.engine) == (ODD_ROW + 3, "native")


@pytest.mark.parametrize("loss", [F.cross_entropy, lambda s, y: (s[:, 0] * (y >= 0)).sum() / (y >= 0).sum()])
def test_a_first_row_that_is_all_padding_is_refused(loss):
    with pytest.raises(ValueError, match="divides"):
        feed(optimizer_for(loss), (torch.ones(1, 4, 3), torch.full((1, 4), -100)), 1)


@pytest.mark.parametrize(
    "loss",
    [lambda s, y: s[:, 0, 0].log().sum(), lambda s, y: s[:, 0, 0].std()],
    ids=["a sum with a bad row", "a batch's spread"],
)
@pytest.mark.filterwarnings("ignore:std")
def test_a_nan_does_not_pass_the_check(loss):
    features, labels = tokens(rows=8)
    with pytest.raises(ValueError, match="mean of its rows"):
        feed(optimizer_for(loss), (features, labels), 8)


MEANS = {
    "the remedy for weights": lambda s, y: F.cross_entropy(s, y, WEIGHT, reduction="none").mean(),
    "the remedy for padding": lambda s, y: F.cross_entropy(s, y, ignore_index=2, reduction="none").mean(),
    "each row's own mean": lambda s, y: ((each(s, y) * (y < 2)).sum(1) / (y < 2).sum(1)).mean(),
    "a loop over rows": lambda s, y: (
        sum(a[b < 2].mean() for a, b in zip(each(s, y), y, strict=True)) / len(y)
    ),
    "a selection's sum": lambda s, y: each(s, y)[y < 2].sum() / len(y),
    "multiplied back": lambda s, y: F.cross_entropy(s, y, ignore_index=2) * (y < 2).float().mean(),
    "each row's nanmean": lambda s, y: each(s, y).where(y < 2, torch.nan).nanmean(1).mean(),
    "a mean within chosen rows": lambda s, y: (s[y[:, 0] > 0].mean((1, 2)).sum() + 0 * s.sum()) / len(y),
    "equal weights": lambda s, y: F.cross_entropy(s, y, torch.full((3,), 2.0)),
    "weights on soft labels": lambda s, y: F.cross_entropy(
        s, F.one_hot(y, 3).transpose(1, 2).float(), WEIGHT
    ),
    "padding that never comes": nn.CrossEntropyLoss(ignore_index=7),
    "equal padding in each row": lambda s, y: F.cross_entropy(s, F.pad(y[:, 1:], (1, 0), value=-100)),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_true_mean_trains(name):
    optimizer = optimizer_for(MEANS[name])
    feed(optimizer, tokens(2), 10)
    assert optimizer.stage == 5


def test_the_remedy_gives_the_weighted_optimum():
    labels, bias = (torch.arange(200) % 50 == 9).long(), torch.zeros(2, requires_grad=True)

    def loss(b):
        return F.cross_entropy(bias.expand(len(b), 2), b, torch.tensor([1.0, 49.0]), reduction="none").mean()

    optimizer = cm.CSVRG([bias], loss, lr=0.01, inner_steps=2000, seed=0)
    for batch in labels.split(25):
        optimizer.observe(batch)
        optimizer.step()
    assert bias.softmax(0)[1].item() == pytest.approx(0.5, abs=0.03)


def test_plain_cross_entropy_is_not_called_again_for_every_row():
    calls = []
    optimizer = optimizer_for(lambda s, y: calls.append(0) or F.cross_entropy(s, y), engine="native")
    feed(optimizer, tokens(rows=33), 1)
    calls.clear()
    feed(optimizer, tokens(rows=20), 1)
    assert len(calls) == 20  # The check that the trace is current.
