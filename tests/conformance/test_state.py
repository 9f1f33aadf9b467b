"""Saving, copying and going on."""

import copy
import io
import pickle

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import (
    KINDS,
    METHODS,
    Game,
    rows,
    same_state,
    stream,
    takes,
    unbroken,
    unbroken_point,
)

STAGES = 14


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def test_reloading_after_every_call_changes_nothing(method):
    options = {"lr": "auto"} if takes(method, "lr") else {}  # The state then holds the most.
    expected, reference = unbroken(method, STAGES, **options)
    game, data = Game(method), rows(64)
    optimizer = game.optimizer(**options)
    for k in range(2 * STAGES):
        saved = through_a_file({"model": game.state_dict(), "optimizer": optimizer.state_dict()})
        untouched = copy.deepcopy(saved)
        game = Game(method)
        optimizer = game.optimizer(seed=k + 1)
        game.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        optimizer.step() if k % 2 else optimizer.observe(tuple(field[k // 2 : k // 2 + 1] for field in data))
        assert same_state(saved, untouched)
    assert torch.equal(game.point(), expected.point())
    assert same_state(optimizer.state_dict(), reference.state_dict())


def test_a_saved_state_does_not_follow_the_optimizer(method):
    _, optimizer = unbroken(method, 3)
    state = optimizer.state_dict()
    frozen = copy.deepcopy(state)
    stream(optimizer, rows(64), 3, 6)
    assert same_state(state, frozen)


def test_large_integers_in_the_history_survive_a_reload(kind):
    ids, seen = torch.tensor([2**40 + 1]), []

    def loss(batch):
        seen.append(batch["id"])
        return game.loss((batch["a"], batch["b"]))

    game, (a, b) = Game(kind), rows(1)
    optimizer, reloaded = game.optimizer(loss), game.optimizer(loss)
    optimizer.observe({"a": a, "b": b, "id": ids})
    reloaded.load_state_dict(through_a_file(optimizer.state_dict()))
    reloaded.step()
    assert torch.cat(seen).unique().tolist() == ids.tolist()


def flip_a_bit(state):
    state["continual"]["history"]["shards"][0][0].view(torch.int32)[0, 0] ^= 1


DAMAGES = [
    (lambda state: state.update(format_version=99), "newer.*Upgrade"),
    (lambda state: state.pop("format_version"), "not the state"),
    (lambda state: state["continual"].pop("generator"), "damaged"),
    (lambda state: state["param_groups"].pop(), "damaged"),
    (flip_a_bit, "damaged"),
]


def test_a_newer_or_damaged_state_is_refused(kind):
    sound = unbroken(kind, 2)[1].state_dict()
    _, optimizer = unbroken(kind, 1)
    before = optimizer.state_dict()
    for damage, message in DAMAGES:
        damage(state := copy.deepcopy(sound))
        with pytest.raises(cm.CheckpointError, match=message):
            optimizer.load_state_dict(state)
        assert same_state(optimizer.state_dict(), before)


def through_a_pickle(pair):
    return pickle.loads(pickle.dumps(pair))


@pytest.mark.parametrize(
    ("method", "duplicate"),
    [(method, through_a_pickle) for method in METHODS] + [(kind, copy.deepcopy) for kind in KINDS],
)
def test_a_copy_goes_its_own_way(method, duplicate):
    game, optimizer = unbroken(method, 3)
    point = game.point()
    twin_game, twin = duplicate((game, optimizer))
    stream(twin, rows(64), 3, 6)
    assert torch.equal(twin_game.point(), unbroken_point(method, 6))
    assert torch.equal(game.point(), point)
    assert optimizer.stage == 3


def test_a_deep_copy_works_when_the_loss_is_a_closure(kind):
    game = Game(kind)
    optimizer = game.optimizer(lambda batch: game.loss(batch))
    stream(optimizer, rows(64), 0, 3)
    point, twin = game.point(), copy.deepcopy(optimizer)
    stream(twin, rows(64), 3, 6)
    twin_point = torch.cat([group["params"][0] for group in twin.param_groups])
    assert torch.equal(twin_point, unbroken_point(kind, 6))
    assert torch.equal(game.point(), point)


@pytest.mark.parametrize("lr", [0.02, "auto"])
def test_a_scheduler_moves_both_players_before_and_after_a_reload(method, lr):
    if not takes(method, "lr"):
        pytest.skip("This method has no step size.")
    game, data = Game(method), rows(64)
    optimizer = game.optimizer(lr=lr)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    stream(optimizer, data, 0, 1)
    scheduler.step()
    saved = through_a_file([optimizer.state_dict(), scheduler.state_dict()])
    optimizer = game.optimizer(lr=lr)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    optimizer.load_state_dict(saved[0])
    scheduler.load_state_dict(saved[1])
    stream(optimizer, data, 1, 2)
    scheduler.step()

    by_hand = Game(method)
    expected = by_hand.optimizer(lr=lr)
    for stage in range(3):
        stream(expected, data, stage, stage + 1)
        for group in expected.param_groups:
            group["lr"] *= 0.5
    stream(optimizer, data, 2, 3)
    assert torch.equal(game.point(), by_hand.point())
    assert (game.point() != unbroken(method, 3, lr=lr)[0].point()).all()


@pytest.mark.parametrize(
    ("method", "storage"), [(method, "dataset") for method in METHODS] + [(kind, "disk") for kind in KINDS]
)
def test_every_storage_gives_the_same_run(method, storage, tmp_path):
    data = rows(64)
    history = (
        cm.OnDisk(tmp_path) if storage == "disk" else cm.FromDataset(torch.utils.data.TensorDataset(*data))
    )
    game, optimizer = unbroken(method, 3, history=history)
    reloaded = game.optimizer(history=history)
    reloaded.load_state_dict(through_a_file(optimizer.state_dict()))
    stream(reloaded, data, 3, 6)
    assert torch.equal(game.point(), unbroken_point(method, 6))
