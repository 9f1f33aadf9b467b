"""TaskScores against values worked out by hand."""

import io
import random

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_cminimax as cm


def scripted(*rows, names="abc"):
    """Each row is the name measured after, and then every task's score."""
    now = []
    tasks = {name: torch.tensor([column]) for column, name in enumerate(names)}
    scores = cm.TaskScores(tasks, lambda batch: now[int(batch)])
    for after, *values in rows:
        now[:] = values
        scores.measure(after=after)
    return scores


A = ("a", 0.8, 0.95, 0.1)
B = ("b", 0.9, 0.7, 0.2)
C = ("c", 0.5, 0.6, 1.0)


@pytest.mark.parametrize(
    ("rows", "average", "forgetting", "backward_transfer"),
    [
        ([A], 0.8, 0.0, 0.0),
        ([A, B], 0.8, -0.1, 0.1),
        ([A, B, C], 0.7, (0.4 + 0.1) / 2, (-0.3 - 0.1) / 2),
        ([C, A], 0.45, 0.9, -0.9),
        ([("a", 0.6, 0, 0), A, B], 0.8, -0.1, 0.1),
        ([A, B, ("a", 1.0, 0.4, 0)], 0.7, 0.3, -0.3),
        ([A, B, ("a", 0.6, 0.4, 0), C], 0.7, (0.4 + 0.1) / 2, (-0.1 - 0.1) / 2),
        ([(None, 0.1, 0.2, 0.6)], 0.3, 0.0, 0.0),
        ([(None, 1, 1, 1), A, B], 0.8, -0.1, 0.1),
    ],
    ids=["one", "midway", "all", "reordered", "twice", "revisiting", "revisited", "unnamed", "baseline"],
)
def test_the_summaries(rows, average, forgetting, backward_transfer):
    scores = scripted(*rows)
    assert torch.as_tensor(scores.matrix).tolist() == [list(row[1:]) for row in rows]
    found = scores.average, scores.forgetting, scores.backward_transfer
    assert found == pytest.approx((average, forgetting, backward_transfer))


def test_every_form_of_task_is_weighted_by_rows():
    x = torch.arange(300.0, requires_grad=True)
    tasks = {
        "tuple": (x, x),
        "list": [x, x],
        "dict": {"text": ["word"] * 300, 0: x},
        "batches": [(x[:1],), (x[1:1],), (x[1:],)],
        "loader": DataLoader(TensorDataset(x), batch_size=299),
        "dataset": TensorDataset(x),
    }

    def metric(batch):
        assert not torch.is_grad_enabled()
        return batch[0].mean()

    for scores in (cm.TaskScores(tasks, metric), cm.TaskScores({"a": x.split(200)}, torch.mean)):
        scores.measure()
        assert scores.matrix[0].tolist() == pytest.approx([149.5] * len(scores.tasks))


def test_measuring_leaves_the_generators_alone():
    loader = DataLoader(torch.arange(9.0), batch_size=2, shuffle=True)
    scores = cm.TaskScores({"a": loader}, lambda batch: torch.rand(()) + random.random())
    before = torch.get_rng_state().tolist(), random.getstate()
    scores.measure()
    scores.measure()
    assert scores.matrix[0] == scores.matrix[1]
    assert (torch.get_rng_state().tolist(), random.getstate()) == before


def test_a_saved_state_loads_with_the_same_tasks_or_more():
    file = io.BytesIO()
    torch.save(scripted(A, B).state_dict(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    scores = scripted(names="cbad")
    scores.load_state_dict(saved)
    assert scores.matrix.nan_to_num(-1).tolist() == [[0.1, 0.95, 0.8, -1], [0.2, 0.7, 0.9, -1]]
    assert scores.backward_transfer == pytest.approx(0.1)
    with pytest.raises(ValueError, match=r"\['c'\]"):
        scripted(names="ab").load_state_dict(saved)


@pytest.mark.parametrize(
    ("tasks", "metric", "message"),
    [
        ({}, torch.mean, "at least one"),
        ([torch.ones(2)], torch.mean, "dict"),
        ({"b": torch.ones(2)}, torch.mean, "no task 'a'"),
        ({"a": []}, torch.mean, "no held-out rows"),
        ({"a": (torch.ones(0),)}, torch.mean, "no held-out rows"),
        ({"a": iter([torch.ones(2)])}, torch.mean, "every measurement"),
        ({"a": torch.ones(2)}, torch.abs, "one number"),
        ({"a": torch.ones(2)}, lambda batch: None, "one number"),
        ({"a": torch.ones(2)}, "accuracy", "function"),
    ],
)
def test_bad_input_is_refused(tasks, metric, message):
    with pytest.raises(ValueError, match=message):
        cm.TaskScores(tasks, metric).measure(after="a")


@pytest.mark.parametrize("name", ["average", "forgetting", "backward_transfer"])
def test_a_summary_needs_a_measurement(name):
    assert scripted().matrix.shape == (0, 3)
    with pytest.raises(RuntimeError, match="measure"):
        getattr(scripted(), name)


@pytest.mark.parametrize(
    "as_batch",
    [
        lambda rows: ({"x": torch.tensor(rows)}, {"y": torch.tensor(rows)}),
        lambda rows: {"pair": {"x": torch.tensor(rows)}},
        lambda rows: (list(map(str, rows)), list(map(str, rows))),
        lambda rows: [torch.ones(1 + row) for row in rows],
    ],
)
@pytest.mark.parametrize("is_loader", [False, True])
def test_batches_of_any_structure_count_by_their_rows(as_batch, is_loader):
    loader = torch.utils.data.DataLoader(range(10), batch_size=8, collate_fn=as_batch)
    means = iter([3.5, 8.5])
    scores = cm.TaskScores({"a": loader if is_loader else list(loader)}, lambda batch: next(means))
    scores.measure("a")
    assert scores.average == pytest.approx(4.5)
