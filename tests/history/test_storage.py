"""Rows come back as they went in, wherever they are kept."""

from collections import namedtuple

import pytest
import torch
from torch.utils.data import TensorDataset

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream, unbroken
from torch_cminimax._history import History, Ranks, arrays
from torch_cminimax._history.schema import Schema
from torch_cminimax.problems import RobustRegression

CPU = torch.device("cpu")
Pair = namedtuple("Pair", "a b")


def append(history, batch):
    history.reveal(history.store(batch))


def mixed_rows():
    generator = torch.Generator().manual_seed(0)
    wide = torch.randn(300, 50, generator=generator) * (torch.rand(300, 50, generator=generator) < 0.05)
    images = torch.randint(256, (300, 2, 3), generator=generator, dtype=torch.uint8)
    return {"wide": wide, "images": images, "flag": wide[:, 0] > 0, "half": wide.bfloat16()[:, 3]}


@pytest.mark.parametrize("on_disk", [False, True])
def test_any_rows_can_be_taken_before_and_after_a_reload(on_disk, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_WINDOW_BYTES", 100)
    data, storage = mixed_rows(), cm.OnDisk(tmp_path) if on_disk else cm.InMemory()

    def batch(start, stop):
        return {key: field[start:stop] for key, field in data.items()} | {
            "wide": data["wide"][start:stop].to_sparse()
        }

    history = History(Schema.of(batch(0, 1)), storage, Ranks(), CPU)
    append(history, batch(0, 1))
    append(history, batch(1, 100))
    append(history, batch(7, 20))
    history.state()
    history.rewind(0, 100)
    history = History.from_state(history.state(), storage, Ranks(), CPU, None)
    for start in range(100, 300, 8):
        append(history, batch(start, start + 8))
    wanted = torch.randint(300, (500,), generator=torch.Generator().manual_seed(1))
    assert all(map(torch.equal, history.take_dense(wanted), (field[wanted] for field in data.values())))


def test_rows_are_kept_after_the_buffer_has_moved_to_shared_memory():
    history, rows = History(Schema.of(torch.zeros(1, 4)), cm.InMemory(), Ranks(), CPU), torch.randn(30, 4)
    for number, row in enumerate(rows.split(1)):
        if number == 22:
            history.shard.arrays()[0].share_memory_()  # As when an optimizer is sent to another process.
        append(history, row)
    assert torch.equal(history.take_dense(torch.arange(30))[0], rows)


def test_the_history_takes_at_most_one_and_a_half_times_the_data():
    history = History(Schema.of(torch.zeros(2, 4)), cm.InMemory(), Ranks(), CPU)
    append(history, torch.zeros(2, 4))
    buffers = set()
    for _ in range(3000):
        append(history, torch.zeros(1, 4))
        (buffer,) = history.shard.arrays()
        assert len(buffer) <= 1.5 * len(history)
        buffers.add(len(buffer))
    assert len(buffers) < 25


@pytest.mark.parametrize(
    "pack", [tuple, list, Pair._make, lambda fields: dict(zip("ab", fields, strict=True))]
)
def test_the_loss_gets_the_structure_that_was_observed(pack):
    game, kinds = Game(cm.CSVRG), set()

    def loss(batch):
        kinds.add(type(batch))
        return game.loss(batch.values() if isinstance(batch, dict) else batch)

    optimizer = game.optimizer(loss)
    optimizer.observe(pack(rows(2)))
    optimizer.step()
    assert kinds == {type(pack(rows(2)))}


@pytest.mark.parametrize("engine", ["eager", "native"])
@pytest.mark.parametrize("takes_sparse", [False, True])
def test_sparse_rows_give_the_dense_result(engine, takes_sparse):
    (a, b), points = rows(40), []
    a = a * (a > 0)
    for pack in (torch.clone, torch.Tensor.to_sparse):
        model = RobustRegression(3) if takes_sparse else Game(cm.CSVRG)
        groups = model.param_groups() if takes_sparse else model.groups()
        optimizer = cm.CSVRG(groups, model.loss, lr=0.02, inner_steps=5, engine=engine, seed=0)
        for start, stop in [(0, 1), (1, 2), (2, 39), (39, 40)]:
            optimizer.observe((pack(a[start:stop]), b[start:stop]))
            optimizer.step()
        points.append(list(model.parameters()))
    torch.testing.assert_close(*points)
    assert optimizer._run.objective(optimizer.param_groups).takes_sparse == takes_sparse


@pytest.mark.parametrize("kind", ["disk", "dataset"])
def test_a_checkpoint_does_not_hold_rows_kept_elsewhere_and_native_reads_them(kind, tmp_path):
    data = rows(5000)
    history = cm.OnDisk(tmp_path / "rows") if kind == "disk" else cm.FromDataset(TensorDataset(*data))
    points, sizes = [], []
    for storage in (history, cm.InMemory()):
        game = Game(cm.CSVRG)
        optimizer = game.optimizer(history=storage, engine="native")
        stream(optimizer, data, 0, 4990, rows_per_stage=4990)
        stream(optimizer, data, 4990, 5000)
        torch.save(optimizer.state_dict(), tmp_path / "state.pt")
        points.append(game.point())
        sizes.append((tmp_path / "state.pt").stat().st_size)
    assert torch.equal(*points)
    assert sizes[0] < 15_000 < 80_000 < sizes[1]


def test_rows_on_disk_are_not_overwritten_by_a_new_run(tmp_path):
    unbroken(cm.CSVRG, 3, history=cm.OnDisk(tmp_path))
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FileExistsError, match="load_state_dict"):
        unbroken(cm.CSVRG, 1, history=cm.OnDisk(tmp_path))
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_rows_written_after_the_checkpoint_give_way_on_resume(tmp_path):
    game, optimizer = unbroken(cm.CSVRG, 3, history=cm.OnDisk(tmp_path))
    state = optimizer.state_dict()
    optimizer.observe(rows(9, seed=1))
    resumed = game.optimizer(history=cm.OnDisk(tmp_path))
    resumed.load_state_dict(state)
    stream(resumed, rows(64), 3, 6)
    assert torch.equal(game.point(), unbroken(cm.CSVRG, 6)[0].point())


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: b"\1" + data[1:]])
def test_damaged_rows_on_disk_are_refused(damage, tmp_path):
    game, optimizer = unbroken(cm.CSVRG, 3, history=cm.OnDisk(tmp_path))
    state, path = optimizer.state_dict(), min(tmp_path.iterdir())
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(cm.CheckpointError, match=path.name):
        game.optimizer(history=cm.OnDisk(tmp_path)).load_state_dict(state)


def test_a_data_set_must_be_observed_in_order_and_stay_the_same():
    data = rows(64)
    game, optimizer = unbroken(cm.CSVRG, 3, history=cm.FromDataset(TensorDataset(*data)))
    with pytest.raises(ValueError, match=r"item 3 .* in order"):
        stream(optimizer, data, 7, 8)
    other = game.optimizer(history=cm.FromDataset(TensorDataset(*rows(64, seed=1))))
    with pytest.raises(cm.CheckpointError, match="not the one"):
        other.load_state_dict(optimizer.state_dict())
