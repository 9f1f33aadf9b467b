"""A reservoir: the loss is the mean over a uniform sample of the rows seen, and the others are gone."""

import copy
import io
import pickle
import random
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.stats import chisquare

import torch_cminimax as cm
from tests.conformance.methods import METHODS, Game, rows, same_state, stream
from tests.streams.helpers import HeavyBall, assert_like_the_loop, game_of
from tests.streams.test_forgetting import operator_by_hand, saved, storage_of
from torch_cminimax import losses, problems
from torch_cminimax._history.reservoir import tickets_of
from torch_cminimax._history.sparse import as_csr
from torch_cminimax.optim._base import history_of, progress_of

pytestmark = pytest.mark.filterwarnings("ignore:CSVRE's eta")


def sign_class(batch):
    return (batch[1] > 1).long() + (batch[1] > 3)


def sample_by_hand(held, size, classes):
    """The rows with the lowest tickets, taken from each class in turn."""
    counts, ranked = Counter(), []
    for ticket, row in sorted(zip(tickets_of(np.array(held, np.int64), 0), held, strict=True)):
        counts[classes[row]] += 1
        ranked.append((counts[classes[row]], ticket, row))
    return sorted(row for *_, row in sorted(ranked)[:size])


def first_fields(optimizer):
    history = history_of(optimizer)
    return history.take_dense(torch.arange(len(history)))[0]


def numbers_held(optimizer, data):
    """In the optimizer's own order."""
    return torch.cdist(first_fields(optimizer), data[0]).argmin(1).tolist()


def run_at_random(method, seed, kind, engine, folder, check, moves=50):
    """Observes, steps, streams, forgets, resizes and reloads, and keeps the list of rows that should be held."""
    chance, data = random.Random(seed), rows(5000, seed, torch.float64)
    game, size, by = Game(method, dtype=torch.float64), chance.choice([5, 30]), [None, sign_class][seed % 2]
    classes = sign_class(data).tolist() if by else [0] * 5000

    def build():
        return game.optimizer(
            lambda batch: game.loss((batch[0].to_dense(), batch[1])),
            engine=engine,
            memory=cm.Reservoir(size, by),
            history=storage_of(kind, data, folder),
        )

    optimizer, held = build(), []
    kinds = ["observe", "step", "stream", "stream", "forget", "reload", "discard", "resize"]
    for move in ["stream", *chance.choices(kinds, k=moves)]:
        if move in ("observe", "stream"):
            count = chance.choice([1, 2, 3, 20, 50, 300 if move == "observe" else 9])
            new = range(optimizer.samples, optimizer.samples + count)
            a, b = (field[new.start : new.stop] for field in data)
            batch, held = (as_csr(a) if kind == "sparse" else a, b), [*held, *new]
            if move == "observe":
                optimizer.observe(batch)
            else:
                optimizer.stream(batch, samples_per_stage=chance.choice([1, 1, 4]))
        elif move == "step":
            optimizer.step()
        elif move == "forget":
            gone = [*chance.sample(held, min(3, len(held) - 1)), chance.randrange(optimizer.samples)]
            if set(held) - set(gone):
                optimizer.forget(gone)
                held = [row for row in held if row not in gone]
        elif move == "discard" and len(held) > optimizer.waiting:
            optimizer.discard_waiting()
            held = [row for row in held if row < optimizer.samples]
        elif move == "resize":
            optimizer.memory = cm.Reservoir(size := chance.choice([4, 12, 30]), by)
        elif move == "reload":
            state, optimizer = torch.load(io.BytesIO(saved(optimizer))), build()
            optimizer.load_state_dict(state)
        if move in ("step", "stream"):
            held = sample_by_hand(held, size, classes)
        assert sorted(numbers_held(optimizer, data)) == held
        assert optimizer.held == min(len(held), size)
        if move == "step":
            optimizer.step()
            check(optimizer, data, numbers_held(optimizer, data))


@pytest.mark.parametrize(
    ("method", "seed", "kind", "engine"),
    [
        (cm.CSVRG, 0, "memory", "native"),
        (cm.CSVRG, 1, "disk", "native"),
        (cm.CSVRG, 2, "dataset", "eager"),
        (cm.CSVRE, 3, "memory", "native"),
        (cm.AutoSaddle, 4, "memory", "native"),
        (cm.AutoSaddle, 5, "sparse", "native"),
        (cm.AutoSaddle, 7, "dataset", "native"),
    ],
)
def test_the_rows_held_are_the_sample_and_the_stored_mean_is_theirs(method, seed, kind, engine, tmp_path):
    def check(optimizer, data, held):
        memory = progress_of(optimizer).memory
        torch.testing.assert_close(memory["mean"], operator_by_hand(memory["snapshot"], data, held))

    run_at_random(method, seed, kind, engine, tmp_path, check)


@pytest.mark.parametrize("method", [cm.CSVRG, cm.AutoSaddle])
def test_the_stored_mean_follows_rows_that_leave_inside_one_native_call(method):
    data = rows(900, dtype=torch.float64)
    options = {"alpha": None} if method is cm.CSVRG else {}
    optimizer = Game(method, dtype=torch.float64).optimizer(
        engine="native", memory=cm.Reservoir(200), **options
    )
    optimizer.stream(data, samples_per_stage=3)
    optimizer.forget(0)  # With it go the rows that lost their places, and nothing is refreshed.
    memory = progress_of(optimizer).memory
    held = [row for row in sample_by_hand(range(900), 200, [0] * 900) if row]
    torch.testing.assert_close(memory["mean"], operator_by_hand(memory["snapshot"], data, held))


@pytest.mark.parametrize("seed", [0, 1])
def test_csaga_keeps_each_rows_own_operator_as_rows_change_places(seed, tmp_path):
    class Frozen(cm.CSAGA):
        def rates(self, stage, z):
            return cm.optim.PerGroup([0.0, 0.0])

    def check(optimizer, data, held):
        memory, point = progress_of(optimizer).memory, Game(cm.CSAGA, dtype=torch.float64).point()
        expected = torch.stack([operator_by_hand(point, data, [row]) for row in held])
        torch.testing.assert_close(memory["table"][: len(held)], expected)
        torch.testing.assert_close(memory["total"], expected.sum(0))
        assert not memory["table"][len(held) :].any()

    run_at_random(Frozen, seed, "memory", "native", tmp_path, check, moves=30)


@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize("method", [cm.AutoSaddle, cm.CSVRG, cm.CSVRE, cm.SGDA, cm.SparseSGDA, HeavyBall])
def test_a_stream_is_the_loop(method, size, native_calls):
    a, b = rows(420, dtype=torch.float64)
    a[[33, 150, 151, 300]] *= 12  # Large rows are favoured in the draws, and bring reviews forward.
    options = {} if method is HeavyBall else {"memory": cm.Reservoir(40, sign_class if size > 1 else None)}
    options |= {"memory": cm.Reservoir(40), "lr": 1e-3} if method is HeavyBall else {}
    options |= {"lr": "auto"} if method in (cm.CSVRG, cm.CSVRE, cm.SGDA, cm.SparseSGDA) else {}
    assert_like_the_loop(game_of(method, engine="native", **options), (a, b), size)


def test_many_stages_share_a_native_call(native_calls):
    optimizer = Game(cm.AutoSaddle).optimizer(engine="native", memory=cm.Reservoir(500))
    optimizer.stream(rows(4000))
    assert len(native_calls) < 200


@pytest.mark.parametrize("method", METHODS)
def test_every_method_learns_from_every_row_and_reads_none_that_has_gone(method):
    data, game, read = rows(60, dtype=torch.float64), Game(method, dtype=torch.float64), []

    def loss(batch):
        if torch.is_grad_enabled():
            read.extend(torch.cdist(batch[0], data[0]).argmin(1).tolist())
        return game.loss(batch)

    optimizer, before = game.optimizer(loss, memory=cm.Reservoir(8)), []
    for start in range(0, 60, 10):
        held, new = sample_by_hand(range(start), 8, [0] * 60), range(start, start + 10)
        stream(optimizer, data, start, start + 10, rows_per_stage=10)
        assert set(new) <= set(read) <= {*before, *held, *new}
        assert optimizer.held == 8
        before, read[:] = [*held, *new], []


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_bit_for_bit_and_undoes_a_failed_stage(method):
    data, fails = rows(40), []

    def build():
        game = Game(method)

        def loss(batch):
            if fails:
                raise KeyboardInterrupt
            return game.loss(batch)

        return game, game.optimizer(loss, memory=cm.Reservoir(6, sign_class))

    (whole, unbroken), (game, optimizer) = build(), build()
    stream(unbroken, data, 0, 40, rows_per_stage=4)
    stream(optimizer, data, 0, 20, rows_per_stage=4)
    optimizer.observe(tuple(field[20:24] for field in data))
    fails.append(True)
    with pytest.raises(KeyboardInterrupt):
        optimizer.step()
    fails.clear()
    resumed, again = build()
    resumed.load_state_dict(game.state_dict())
    again.load_state_dict(torch.load(io.BytesIO(saved(optimizer))))
    again.step()
    stream(again, data, 24, 40, rows_per_stage=4)
    assert torch.equal(resumed.point(), whole.point())
    assert same_state(again.state_dict(), unbroken.state_dict())


@pytest.mark.parametrize("method", [cm.AutoSaddle, cm.CSVRG])
def test_a_native_stream_resumes_bit_for_bit(method):
    data, points = rows(700), []
    for stops in ([700], [130, 131, 415, 700]):
        game, state = Game(method), None
        for stop in stops:
            optimizer = game.optimizer(engine="native", memory=cm.Reservoir(60))
            if state:
                optimizer.load_state_dict(state)
            optimizer.stream(tuple(field[optimizer.samples : stop] for field in data))
            state = optimizer.state_dict()
        points.append(game.point())
    assert torch.equal(*points)


def test_a_failure_late_in_a_native_call_gives_the_places_back():
    def run(labels):
        weight = torch.zeros(3, 3, dtype=torch.float64, requires_grad=True)
        optimizer = cm.AutoSaddle(
            [weight],
            lambda batch: (batch[0] @ weight).log_softmax(1).gather(1, batch[1][:, None]).neg().mean(),
            memory=cm.Reservoir(100),
            budget=30,
            engine="native",
            seed=0,
        )
        try:
            optimizer.stream((features, labels))
        except IndexError:
            optimizer.stream((features[optimizer.samples :], good[optimizer.samples :]))
        return weight, first_fields(optimizer)

    features = rows(400, dtype=torch.float64)[0]
    good = features.argmax(1)
    torch.testing.assert_close(run(good.index_fill(0, torch.tensor(333), 9)), run(good))


def held_after(count, memory, seed, per_stage):
    level = torch.zeros(1, requires_grad=True)
    optimizer = cm.SGDA(
        [level], lambda x: (level - x).square().mean(), memory=memory, lr=0.1, inner_steps=1, seed=seed
    )
    optimizer.stream(torch.arange(float(count)), samples_per_stage=per_stage)
    return optimizer, first_fields(optimizer).long()


def test_every_row_is_as_likely_to_be_held():
    held = torch.cat([held_after(40, cm.Reservoir(20), seed, 20)[1] for seed in range(60)])
    assert chisquare(held.bincount(minlength=40)).pvalue > 0.05
    _, late = held_after(50_000, cm.Reservoir(2000), 0, 100)
    assert chisquare((late // 2500).bincount()).pvalue > 0.01


def test_classes_share_the_places_and_a_small_one_leaves_its_rest_to_the_others():
    edges = torch.tensor([9000.0, 9800, 9990])
    _, held = held_after(10_000, cm.Reservoir(310, by=lambda x: torch.bucketize(x, edges, right=True)), 0, 7)
    assert torch.bucketize(held, edges, right=True).bincount().tolist() == [100, 100, 100, 10]
    assert chisquare((held[held < 9000] // 1800).bincount()).pvalue > 0.01


@pytest.mark.parametrize("per_stage", [5, 30_000])
def test_a_checkpoint_does_not_grow_with_the_rows_seen(per_stage):
    few, many = (len(saved(held_after(count, cm.Reservoir(50), 0, per_stage)[0])) for count in (600, 30_000))
    assert many < few + 200


@pytest.mark.parametrize("method", [cm.AutoSaddle, cm.CSVRG, cm.CSVRE, cm.CSAGA, cm.SVRG, cm.LSVRE])
def test_the_model_goes_to_the_least_squares_of_the_rows_held(method):
    a, b = rows(600, dtype=torch.float64)
    weight = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = method(
        [weight], lambda x: (x[0] @ weight - x[1]).square().mean(), memory=cm.Reservoir(50), seed=0
    )
    optimizer.stream((a, b), samples_per_stage=20)
    for _ in range(40):
        optimizer.step()
    held = sample_by_hand(range(600), 50, [0] * 600)
    assert weight.detach().numpy() == pytest.approx(np.linalg.lstsq(a[held], b[held])[0], abs=1e-4)


def test_a_huge_row_that_keeps_its_place_keeps_the_steps_short():
    a, b = rows(6000, dtype=torch.float64)
    a[sample_by_hand(range(6000), 100, [0] * 6000)[0]] *= 300
    weight = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = cm.CSVRG(
        [weight], lambda x: (x[0] @ weight - x[1]).square().mean(), memory=cm.Reservoir(100), seed=0
    )
    weights = optimizer.stream((a, b), predict=lambda x: weight.norm())
    assert weights[200:].max() < 5


def test_the_shares_of_groups_are_those_of_the_rows_held():
    def build():
        torch.manual_seed(0)
        model, dro = torch.nn.Linear(3, 1).double(), losses.GroupDRO(3).double()

        def loss(batch):
            return dro((model(batch[0])[:, 0] - batch[1]).square(), sign_class(batch))

        groups = [{"params": model.parameters()}, *dro.param_groups()]
        optimizer = cm.AutoSaddle(groups, loss, memory=cm.Reservoir(150, sign_class), budget=30, seed=0)
        return torch.nn.ModuleList([model, dro]), optimizer, lambda batch: model(batch[0])

    data = rows(1500, dtype=torch.float64)
    optimizer = assert_like_the_loop(build, data)
    assert (
        sign_class([field[numbers_held(optimizer, data)] for field in data]).bincount().tolist() == [50] * 3
    )


def test_a_method_from_outside_with_a_table_is_told_of_each_row_that_leaves():
    class Listing(cm.ContinualOptimizer):
        def run_stage(self, stage, z):
            first = self.samples - len(stage.new)
            stage.memory["rows"] = [*stage.memory.get("rows", []), *range(first, self.samples)]
            return z

        def drop_rows(self, stage):
            stage.memory["rows"] = np.delete(stage.memory["rows"], stage.left).tolist()

    data = rows(90)
    optimizer = Game(Listing).optimizer(memory=cm.Reservoir(10))
    optimizer.stream(data, samples_per_stage=3)
    assert progress_of(optimizer).memory["rows"] == numbers_held(optimizer, data)
    assert optimizer.held == 10


def test_a_run_can_be_given_a_reservoir_later_and_keeps_it_when_copied():
    data, game = rows(90), Game(cm.CSVRG)
    optimizer = game.optimizer(window=60)
    stream(optimizer, data, 0, 70, rows_per_stage=10)
    optimizer.window, optimizer.memory = None, cm.Reservoir(12, sign_class)
    stream(optimizer, data, 70, 80, rows_per_stage=5)
    for twin in (copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer)), optimizer):
        stream(twin, data, 80, 90, rows_per_stage=5)
        assert sorted(numbers_held(twin, data)) == sample_by_hand(
            range(10, 90), 12, sign_class(data).tolist()
        )
    with pytest.raises(ValueError, match="cannot be taken away"):
        optimizer.memory = None
    assert optimizer.memory.size == 12


@pytest.mark.parametrize(
    ("by", "words"),
    [(lambda b: b[0], r"shape \(4, 3\)"), (lambda b: b[1], "not whole"), (lambda b: ["a"] * 4, "list")],
)
def test_a_by_that_gives_no_integer_a_row_is_refused_and_changes_nothing(by, words):
    optimizer = Game(cm.CSVRG).optimizer(memory=cm.Reservoir(3, by))
    with pytest.raises(ValueError, match=words):
        optimizer.observe(rows(4))
    assert optimizer.samples == 0


def test_what_cannot_be_a_memory_is_refused():
    game = Game(cm.CSVRG)
    with pytest.raises(TypeError, match=r"Reservoir\(size\)"):
        game.optimizer(memory=200)
    with pytest.raises(ValueError, match="not both"):
        game.optimizer(memory=cm.Reservoir(5), window=5)
    with pytest.raises(ValueError, match="size must be a whole number"):
        cm.Reservoir(0)
    wireless = problems.Wireless(1, rows=4)
    with pytest.raises(ValueError, match="variables for each row"):
        cm.CSVRG(wireless.param_groups(), wireless.loss, memory=cm.Reservoir(2))
    state = game.optimizer(memory=cm.Reservoir(5, sign_class)).state_dict()
    with pytest.raises(cm.CheckpointError, match=r"Reservoir\(5, by="):
        game.optimizer().load_state_dict(state)
