"""The check of indices, forced on the CPU, where torch's own refusals are the reference."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_cminimax as cm
from torch_cminimax._engine import indices

CPU = torch.device("cpu")
X = torch.arange(12.0).view(3, 4)
ONES = torch.ones(3, 1)


def put(x, index):
    x[:, index] = 0.5
    return x


# Each takes one index, for a dimension of length 4.
USES = {
    "embedding": lambda i: F.embedding(i, X.T),
    "embedding of int32": lambda i: F.embedding(i.int(), X.T),
    "embedding with max_norm": lambda i: F.embedding(i, X.T.clone(), max_norm=1.0),
    "embedding_bag": lambda i: F.embedding_bag(i[None], X.T),
    "trained embedding_bag": lambda i: F.embedding_bag(i[None], X.T.clone().requires_grad_()),
    "cross_entropy": lambda i: F.cross_entropy(X[:1], i, reduction="sum"),
    "cross_entropy of one row": lambda i: F.cross_entropy(X[0], i[0], reduction="sum"),
    "cross_entropy of uint8": lambda i: F.cross_entropy(X[:1], i.byte()),
    "cross_entropy of pixels": lambda i: F.cross_entropy(
        X[0].view(1, 4, 1, 1), i[None, None], reduction="sum"
    ),
    "cross_entropy ignoring 5": lambda i: F.cross_entropy(X[:1], i, ignore_index=5, reduction="none"),
    "smoothed cross_entropy": lambda i: F.cross_entropy(X[:1], i, X[1], label_smoothing=0.1, reduction="sum"),
    "multi_margin_loss": lambda i: F.multi_margin_loss(X[:1], i),
    "multilabel_margin_loss": lambda i: F.multilabel_margin_loss(X[:1], i.repeat(1, 4)),
    "gather": lambda i: X.gather(-1, i[None]),
    "scatter": lambda i: X.scatter(1, i[None], 1.0),
    "scatter_add_": lambda i: X.clone().scatter_add_(1, i[None], ONES),
    "scatter_reduce": lambda i: X.scatter_reduce(1, i[None], ONES, "amax"),
    "index_select": lambda i: X.index_select(1, i),
    "index_add": lambda i: X.index_add(1, i, ONES),
    "index_copy": lambda i: X.index_copy(1, i, ONES),
    "index_fill": lambda i: X.index_fill(1, i, 0.5),
    "take": lambda i: X[0].take(i),
    "put": lambda i: X[0].put(i, ONES[0]),
    "subscript": lambda i: X[:, i],
    "two subscripts": lambda i: X[torch.tensor([2]), i],
    "subscript after a mask": lambda i: X.expand(2, 3, 4)[torch.eye(2, 3, dtype=torch.bool), i],
    "assignment": lambda i: put(X.clone(), i),
}


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setattr(indices, "_UNCHECKED_DEVICES", set())


@pytest.mark.usefixtures("forced")
@pytest.mark.parametrize("name", USES)
def test_the_guard_refuses_what_torch_does_and_changes_nothing_else(name):
    for value in (-100, -5, -4, -2, -1, 0, 3, 4, 5):
        index = torch.tensor([value])
        try:
            expected = USES[name](index)
        except (IndexError, RuntimeError):
            results = []
            with pytest.raises(IndexError, match="discard_waiting"), indices.guarding_indices(CPU):
                results.append(USES[name](index))
            assert results, "The operator was given the bad index."
        else:
            with indices.guarding_indices(CPU):
                assert torch.equal(USES[name](index), expected)
        assert index.item() == value


@pytest.mark.usefixtures("forced")
def test_the_guard_sees_into_a_compiled_model_and_leaves_it_compiled():
    runs = []

    def backend(module, _):
        return lambda *inputs: runs.append(1) or module(*inputs)

    model = torch.compile(nn.Embedding(4, 2), backend=backend)
    with pytest.raises(IndexError, match="discard_waiting"), indices.guarding_indices(CPU):
        model(torch.tensor([4]))
    model(torch.tensor([3]))
    assert runs == [1]


@pytest.mark.usefixtures("forced")
def test_the_guard_lets_a_higher_order_operator_through():
    with indices.guarding_indices(CPU):
        result = torch.cond(X.sum() > 0, lambda x: x + 1, lambda x: x - 1, (X,))
    assert torch.equal(result, X + 1)


def trained(method, **options):
    """The model's state after three stages, and the rows of each call of the loss in the last."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(5, 3), nn.Dropout(0.3), nn.Linear(3, 2))
    if method is cm.ReplayAdam:
        model.insert(1, nn.BatchNorm1d(3))
    calls = []

    def loss(batch):
        calls.append(len(batch[0]))
        return F.cross_entropy(model(batch[0]), batch[1])

    optimizer = method(model.parameters(), loss, engine="eager", seed=0, batch_size=4, **options)
    for _ in range(3):
        calls.clear()
        optimizer.observe((torch.randint(5, (20,)), torch.randint(2, (20,))))
        optimizer.step()
    return model.state_dict(), calls


@pytest.mark.parametrize(
    ("method", "options", "extra"),
    [(cm.CSVRG, {"lr": 0.1, "inner_steps": 2}, [20]), (cm.ReplayAdam, {"budget": 1}, [4] * 5)],
)
def test_the_check_is_one_pass_over_the_new_rows_and_leaves_no_trace(method, options, extra, request):
    plain_state, plain_calls = trained(method, **options)
    request.getfixturevalue("forced")
    state, calls = trained(method, **options)
    torch.testing.assert_close(state, plain_state, rtol=0, atol=0)
    assert calls == extra + plain_calls
