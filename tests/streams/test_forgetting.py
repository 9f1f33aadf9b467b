"""Windows and ``forget``: the loss is the mean over exactly the rows held, and the others are gone."""

import copy
import io
import pickle
import random

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

import torch_cminimax as cm
from tests.conformance.methods import METHODS, Game, rows, takes
from torch_cminimax import losses, problems
from torch_cminimax._history.arrays import FileArray
from torch_cminimax._history.sparse import as_csr
from torch_cminimax._metrics.evaluation import mean_loss
from torch_cminimax.optim._base import progress_of

MARK = 0.8125192837465


def operator_by_hand(point, data, held):
    game = Game(cm.CSVRG, dtype=torch.float64)
    game.x.data, game.y.data = point.double().chunk(2)
    dx, dy = torch.autograd.grad(game.loss([field[held].double() for field in data]), [game.x, game.y])
    return torch.cat([dx, -dy])


def storage_of(kind, data, folder):
    return {"disk": cm.OnDisk(folder), "dataset": cm.FromDataset(TensorDataset(*data))}.get(kind)


def saved(optimizer):
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    return file.getvalue()


def run_at_random(method, seed, kind, engine, folder, check, moves=60):
    """Observes, steps, streams, forgets and reloads, and keeps the list of rows that should be held."""
    chance, data = random.Random(seed), rows(2000, seed, torch.float64)
    game, window = Game(method, dtype=torch.float64), chance.choice([None, 7, 40])

    def loss(batch):
        return game.loss((batch[0].to_dense(), batch[1]))

    def build():
        return game.optimizer(loss, engine=engine, window=window, history=storage_of(kind, data, folder))

    optimizer, held = build(), []
    for move in ["stream", *chance.choices(["observe", "step", "stream", "forget", "reload"], k=moves)]:
        if move in ("observe", "stream"):
            new = range(
                optimizer.samples, optimizer.samples + chance.choice([1, 2, 3, 20, 50][: 3 + moves // 30])
            )
            a, b = (field[new.start : new.stop] for field in data)
            batch, held = (as_csr(a) if kind == "sparse" else a, b), [*held, *new][-(window or 10**6) :]
            optimizer.observe(batch) if move == "observe" else optimizer.stream(batch)
        elif move == "step":
            optimizer.step()
        elif move == "forget":
            gone = set(chance.choices([*held, *range(optimizer.samples)], k=3)) - {chance.choice(held)}
            optimizer.forget(gone)
            held = [row for row in held if row not in gone]
        else:
            state, optimizer = torch.load(io.BytesIO(saved(optimizer))), build()
            optimizer.load_state_dict(state)
        assert optimizer.held == len(held)
        assert mean_loss(optimizer) == pytest.approx(game.loss([field[held] for field in data]).item())
        if not optimizer.waiting:
            check(progress_of(optimizer).memory, data, held)


@pytest.mark.parametrize(
    ("method", "seed", "kind", "engine"),
    [
        (cm.CSVRG, 0, "memory", "native"),
        (cm.CSVRE, 1, "memory", "native"),
        (cm.AutoSaddle, 5, "memory", "native"),
        (cm.AutoSaddle, 0, "sparse", "native"),
        (cm.CSVRG, 6, "disk", "native"),
        (cm.CSVRE, 0, "dataset", "eager"),
    ],
)
def test_the_stored_mean_is_that_of_the_rows_held(method, seed, kind, engine, tmp_path):
    def check(memory, data, held):
        if "mean" in memory:
            checked.append(held)
            expected = operator_by_hand(memory["snapshot"], data, held)
            torch.testing.assert_close(memory["mean"], expected, rtol=0, atol=1e-11)

    checked = []
    run_at_random(method, seed, kind, engine, tmp_path, check, moves=60 if engine == "native" else 25)
    assert len(checked) > 5


@pytest.mark.parametrize("seed", [0, 5])
def test_the_table_of_csaga_has_the_rows_held_and_no_others(seed, tmp_path):
    def check(memory, data, held):
        if "table" in memory:
            assert memory["table"].any(1).sum() == len(held)
            torch.testing.assert_close(memory["total"], memory["table"].sum(0))
            checked.append(held)

    checked = []
    run_at_random(cm.CSAGA, seed, "memory", "native", tmp_path, check)
    assert len(checked) > 5


def test_csaga_keeps_each_rows_own_operator_as_others_leave():
    """With a step size of next to nothing, every entry is its row's operator at the start."""
    (a, b), game = rows(30, dtype=torch.float64), Game(cm.CSAGA, dtype=torch.float64)
    start, optimizer = game.point(), game.optimizer(window=9, lr=1e-300, inner_steps=1)
    optimizer.stream((a[:26], b[:26]), samples_per_stage=2)
    optimizer.forget([19, 23])
    optimizer.stream((a[26:], b[26:]))
    memory, held = progress_of(optimizer).memory, [20, 21, 22, 24, 25, 26, 27, 28, 29]
    expected = torch.stack([operator_by_hand(start, (a, b), [row]) for row in held])
    torch.testing.assert_close(memory["table"].roll(-memory.get("first_slot", 0), 0)[:9], expected)


@pytest.mark.filterwarnings("ignore:CSVRE's eta")
@pytest.mark.parametrize("method", METHODS)
def test_no_method_reads_a_row_that_has_gone(method):
    a, b = rows(24, dtype=torch.float64)
    spoiled, seen = b + 100 * (torch.arange(24) < 4) + 100 * (torch.arange(24) == 13), []
    game = Game(method, dtype=torch.float64)
    optimizer = game.optimizer(lambda batch: seen.append(batch[1].max()) or game.loss(batch), window=12)
    optimizer.stream((a[:16], spoiled[:16]), samples_per_stage=4)
    optimizer.forget([13])
    seen.clear()
    optimizer.stream((a[16:], spoiled[16:]), samples_per_stage=4)
    optimizer.step()
    assert max(seen) < 50
    assert (optimizer.samples, optimizer.held) == (24, 12)


@pytest.mark.filterwarnings("ignore:CSVRE's eta")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_goes_to_the_optimum_of_the_rows_that_stay(method):
    """Those that go pull x to 0.9, and those that stay to -0.5. One that lingers in a mean would show."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    groups = [{"params": [x], "constraint": cm.Box(-1.0, 1.0)}]
    options = {"lr": 0.02 if method is cm.ReplayAdam else 0.2} if takes(method, "lr") else {}
    optimizer = Game(method).optimizer(lambda a: (x - a).square().mean() / 2, groups, window=6, **options)
    arrivals = torch.tensor([0.9] * 4 + [-0.5, -0.5, 0.9] + [-0.5] * 61, dtype=torch.float64)
    optimizer.stream(arrivals[:8], samples_per_stage=4)
    optimizer.forget(6)
    optimizer.stream(arrivals[8:], samples_per_stage=2)
    assert x.item() == pytest.approx(-0.5, abs=0.03)


def test_the_model_goes_to_the_optimum_of_the_rows_held():
    x, a = (
        torch.zeros(1, dtype=torch.float64, requires_grad=True),
        torch.arange(3000.0).double()[:, None] / 100,
    )
    optimizer = cm.AutoSaddle([x], lambda a: (x - a).square().mean(), window=200, seed=0)
    optimizer.stream(a)
    assert x.item() == pytest.approx(a[-200:].mean().item(), abs=1e-3)
    optimizer.forget(range(2900))
    optimizer.step()
    assert x.item() == pytest.approx(a[-100:].mean().item(), abs=1e-3)


def test_the_mean_does_not_drift_in_float32():
    game, data = Game(cm.CSVRG), rows(30_000)
    optimizer = game.optimizer(engine="native", window=50, alpha=None, inner_steps=1)
    optimizer.stream(data)
    memory = progress_of(optimizer).memory
    assert optimizer.refreshes == 1
    expected = operator_by_hand(memory["snapshot"], data, slice(-50, None))
    torch.testing.assert_close(memory["mean"], expected, rtol=0, atol=3e-7)


def test_a_row_leaves_for_one_call_and_counts_toward_a_refresh():
    a, b = rows(200)
    optimizer = Game(cm.CSVRG).optimizer(window=100, alpha=0.1, inner_steps=1)
    optimizer.stream((a[:100], b[:100]), samples_per_stage=100)
    optimizer.refresh()
    calls, refreshes = optimizer.ifo, optimizer.refreshes
    optimizer.forget([5, 6])
    assert optimizer.ifo == calls + 2
    optimizer.stream((a[100:104], b[100:104]))  # Two forgotten, four come and two left.
    assert optimizer.refreshes == refreshes
    optimizer.stream((a[104:105], b[104:105]))
    assert optimizer.refreshes == refreshes + 2  # Before the stage's steps, and after them.


def test_forgetting_a_huge_row_leaves_none_of_its_rounding():
    (a, b), game = rows(60), Game(cm.CSVRG)
    b[30] = 1e12
    optimizer = game.optimizer(alpha=None, lr=1e-30)
    optimizer.stream((a[:59], b[:59]), samples_per_stage=20)
    optimizer.forget(30)
    optimizer.stream((a[59:], b[59:]))
    memory = progress_of(optimizer).memory
    expected = operator_by_hand(memory["snapshot"], (a, b), [k for k in range(60) if k != 30])
    torch.testing.assert_close(memory["mean"], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["memory", "sparse", "disk", "dataset"])
@pytest.mark.parametrize("how", ["forget", "window"])
def test_a_row_that_has_gone_is_in_no_state_and_no_file(kind, how, tmp_path):
    (a, b), game = rows(30, dtype=torch.float64), Game(cm.CSVRG, dtype=torch.float64)
    a[19, 1], mark = MARK, np.float64(MARK).tobytes()
    optimizer = game.optimizer(
        lambda batch: game.loss((batch[0].to_dense(), batch[1])),
        window=5 if how == "window" else None,
        history=storage_of(kind, (a, b), tmp_path),
    )
    form = as_csr if kind == "sparse" else torch.clone

    def everything():
        return saved(optimizer) + b"".join(path.read_bytes() for path in tmp_path.iterdir())

    optimizer.stream((form(a[:20]), b[:20]), samples_per_stage=4)
    assert mark in everything()
    if how == "forget":
        optimizer.forget([19])
    else:
        optimizer.stream((form(a[20:29]), b[20:29]))
        saved(optimizer)
        optimizer.stream((form(a[29:]), b[29:]))
    assert mark not in everything()


def test_a_pickle_has_no_forgotten_row():
    (a, b), problem = rows(30, dtype=torch.float64), problems.Regression(3).double()
    a[19, 1] = MARK
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, engine="eager", inner_steps=1)
    optimizer.stream((a, b), samples_per_stage=10)
    optimizer.forget(torch.tensor([19]))
    assert np.float64(MARK).tobytes() not in pickle.dumps(optimizer)
    optimizer.window = 5
    optimizer.stream((a, b), samples_per_stage=30)
    assert np.float64(MARK).tobytes() not in pickle.dumps(optimizer)


def test_a_deep_copy_leaves_its_originals_files_alone(tmp_path):
    (a, b), game = rows(30), Game(cm.CSVRG)
    optimizer = game.optimizer(history=cm.OnDisk(tmp_path))
    optimizer.stream((a, b), samples_per_stage=10)
    optimizer.forget([0])
    twin = copy.deepcopy(optimizer)
    with pytest.raises(RuntimeError, match="deep copy"):
        twin.forget([1])
    assert mean_loss(twin) == mean_loss(optimizer) == pytest.approx(game.loss((a[1:], b[1:])).item())

    optimizer.forget([1])
    twin.forget([0])  # It has already gone, so there are only other files to clear up.
    assert mean_loss(optimizer) == pytest.approx(game.loss((a[2:], b[2:])).item())
    with pytest.raises(FileNotFoundError, match="folder of its own"):
        mean_loss(twin)


def test_checkpoints_on_disk_open_while_their_rows_exist_and_are_refused_after(tmp_path, monkeypatch):
    (a, b), game = rows(900), Game(cm.CSVRG)

    def opened(state):
        optimizer = game.optimizer(history=cm.OnDisk(tmp_path), window=20, inner_steps=1)
        if state:
            optimizer.load_state_dict(state)
        return optimizer

    optimizer = opened(None)
    optimizer.stream((a[:300], b[:300]), samples_per_stage=10)
    state = optimizer.state_dict()
    optimizer.stream((a[300:], b[300:]), samples_per_stage=10)
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 16 * 200
    optimizer = opened(state)  # As after a kill.
    with pytest.raises(FileExistsError, match="load_state_dict"):
        opened(None).observe((a, b))

    with monkeypatch.context() as patch:
        patch.setattr(FileArray, "state", lambda *_: (_ for _ in ()).throw(OSError("The disk is full.")))
        with pytest.raises(OSError, match="full"):
            optimizer.forget([290])
    assert optimizer.held == 20
    assert (
        mean_loss(opened(state))
        == mean_loss(optimizer)
        == pytest.approx(game.loss((a[280:300], b[280:300])).item())
    )
    optimizer.forget([290])
    with pytest.raises(cm.CheckpointError, match="forgotten"):
        opened(state)
    assert opened(optimizer.state_dict()).held == 19


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ([1, 6], ValueError, "no row 6"),
        ([-1], ValueError, "no row -1"),
        (range(6), ValueError, "forget all 6"),
        ([1.0], TypeError, "numbers"),
        (torch.ones(6, dtype=torch.bool), TypeError, "mask"),
    ],
)
def test_a_refused_forget_changes_nothing(given, error, words):
    optimizer = Game(cm.CSVRG).optimizer()
    optimizer.stream(rows(6))
    before = optimizer.state_dict()["checksum"]
    with pytest.raises(error, match=words):
        optimizer.forget(given)
    assert optimizer.state_dict()["checksum"] == before


def test_forgetting_twice_is_harmless_and_numbers_stay():
    optimizer, (a, b) = (game := Game(cm.CSVRG)).optimizer(), rows(9)
    optimizer.stream((a[:6], b[:6]))
    optimizer.observe((a[6:], b[6:]))
    optimizer.forget([2, 2, 7])
    once = optimizer.state_dict()["checksum"]
    optimizer.forget([2])
    assert optimizer.state_dict()["checksum"] == once
    assert optimizer.discard_waiting() == 2
    optimizer.observe((a[6:], b[6:]))
    optimizer.forget([3, 8])
    assert mean_loss(optimizer) == pytest.approx(
        game.loss((a[[0, 1, 4, 5, 6, 7]], b[[0, 1, 4, 5, 6, 7]])).item()
    )


def test_discarding_brings_back_the_rows_that_were_pushed_out_but_not_those_forgotten():
    (a, b), game = rows(50, dtype=torch.float64), Game(cm.CSVRG, dtype=torch.float64)
    optimizer = game.optimizer(window=10, alpha=None)
    optimizer.observe((a[:6], b[:6]))
    optimizer.forget(0)
    optimizer.forget(5)
    assert (optimizer.discard_waiting(), optimizer.samples) == (4, 0)
    optimizer.stream((a[:30], b[:30]))
    optimizer.observe((a[30:], b[30:]))
    optimizer.forget([0, 22, 33, 45])
    optimizer.discard_waiting()
    held, memory = [20, 21, *range(23, 30)], progress_of(optimizer).memory
    assert (optimizer.samples, optimizer.held) == (30, 9)
    torch.testing.assert_close(memory["mean"], operator_by_hand(memory["snapshot"], (a, b), held))

    optimizer.observe((a[30:31], b[30:31]))
    optimizer.forget(held)
    optimizer.discard_waiting()
    optimizer.load_state_dict(optimizer.state_dict())
    with pytest.raises(RuntimeError, match="holds no rows"):
        optimizer.step()
    optimizer.stream((a[30:33], b[30:33]))
    assert mean_loss(optimizer) == pytest.approx(game.loss((a[30:33], b[30:33])).item())


def test_auto_saddle_recovers_when_an_outlier_has_left_the_window():
    (a, b), x = rows(400, dtype=torch.float64), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    a[150] *= 1e4
    optimizer = cm.AutoSaddle(
        [x], lambda batch: (batch[0] @ x - batch[1]).square().mean(), window=100, seed=0
    )
    optimizer.stream((a[:290], b[:290]))
    best = torch.linalg.lstsq(a[190:290], b[190:290, None]).solution[:, 0]
    assert torch.dist(x, best) < 0.05 * best.norm()


def test_a_problem_with_a_variable_for_each_row_is_refused():
    problem = problems.Wireless(1, rows=5)
    with pytest.raises(ValueError, match="variables for each row"):
        cm.CSVRG(problem.param_groups(), problem.loss, window=3)
    with pytest.raises(ValueError, match="variables for each row"):
        cm.CSVRG(problem.param_groups(), problem.loss).forget([])
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, engine="eager", inner_steps=1)
    optimizer.window = 3
    with pytest.raises(ValueError, match="first 3 rows"):
        optimizer.stream((torch.ones(5, 1), torch.ones(5), torch.arange(5)))


def test_the_shares_of_groups_are_those_of_the_rows_held():
    x, balanced = torch.zeros((), dtype=torch.float64, requires_grad=True), losses.Balanced(2)
    group = (torch.arange(900) % torch.tensor([2] * 600 + [10] * 300) == 0).long()
    optimizer = cm.AutoSaddle([x], lambda g: balanced((x - g).square(), g), window=200, seed=0)
    optimizer.stream(group)
    assert losses.report(optimizer)["balanced/weight_1"] == pytest.approx(5)
    assert x.item() == pytest.approx(0.5, abs=0.02)
    optimizer.observe(group[:50])
    optimizer.forget(range(700, 900, 20))
    optimizer.discard_waiting()
    assert balanced.counts.tolist() == [180, 10]


def test_a_method_from_outside_starts_its_memory_again_when_rows_leave():
    class Summing(cm.ContinualOptimizer):
        def run_stage(self, stage, z):
            rows = stage.new if "total" in stage.memory else stage.rows
            stage.memory["total"] = stage.memory.get("total", 0) + len(rows) * stage.operator(0 * z, rows)
            return -stage.memory["total"].to(z) / len(stage.rows)

    x = torch.zeros(1, requires_grad=True)
    Summing([x], lambda a: (x - a).square().mean() / 2, window=3, engine="eager").stream(torch.arange(9.0))
    assert x.item() == pytest.approx(7)
