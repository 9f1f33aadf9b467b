"""Runs on a second device, against the same runs on the CPU.

``test_devices.py`` starts this file in a process of its own, on the simulated device. For a real one, set
CMINIMAX_TEST_DEVICE, as ``make test-gpu`` does.
"""

import os
import pickle
from collections import Counter
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.data import TensorDataset

import torch_cminimax as cm
from tests.conformance.methods import METHODS, Game, rows, stream, takes
from tests.losses.streams import TERMS, Model, batches, feed, table
from torch_cminimax import losses, problems
from torch_cminimax._engine import indices

IS_SIMULATED = "CMINIMAX_TEST_DEVICE" not in os.environ
if IS_SIMULATED:
    from tests.devices import simulated

    DEVICE = simulated.DEVICE
else:
    DEVICE = torch.empty(0, device=os.environ["CMINIMAX_TEST_DEVICE"]).device

ENGINES = ["eager", "compile"] if DEVICE.type == "cuda" else ["eager"]
CONSTRAINTS = {
    "box": cm.Box(-0.1, 0.2),
    "box of tensors": cm.Box(torch.tensor([-0.1, 0.0, 0.1]), torch.full((3,), 0.2)),
    "l1": cm.L1Ball(0.3),
    "l2": cm.L2Ball(0.2),
    "non-negative": cm.NonNegativeBall(0.2),
    "simplex": cm.Simplex(0.3),
    "nuclear": cm.NuclearBall(0.2),
}
# The simulated device takes a hundred times as long as the CPU.
FEW_STEPS = {cm.AutoSaddle: {"budget": 48, "batch_size": 16}, cm.ReplayAdam: {"budget": 8, "batch_size": 16}}
STORAGES = {
    "device": lambda folder, data: cm.InMemory(),
    "host": lambda folder, data: cm.InMemory("cpu"),
    "disk": lambda folder, data: cm.OnDisk(folder),
    "dataset": lambda folder, data: cm.FromDataset(TensorDataset(*data)),
}

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From within torch.compile.
needs_simulation = pytest.mark.skipif(not IS_SIMULATED, reason="Only the simulated device can show this.")
needs_compiling = pytest.mark.skipif(
    DEVICE.type not in ("sim", "cuda"), reason="There is no compile engine here."
)


def each(name, values):
    return pytest.mark.parametrize(name, values, ids=lambda value: getattr(value, "__name__", None))


@pytest.fixture
def traces_run_as_they_are(monkeypatch):
    """The simulated device has no compiler, so the compile engine runs its traces uncompiled."""
    if IS_SIMULATED:
        monkeypatch.setattr(torch, "compile", lambda function, **_: function)


def play(method, device, constraint=None, data=None, between=None, **options):
    game = Game(method, between).to(device)
    groups, loss = game.groups(), game.loss
    if isinstance(constraint, cm.NuclearBall):
        matrix = nn.Parameter(torch.eye(2, 3, device=device) / 10)
        groups.append({"params": [matrix], "constraint": constraint})

        def loss(batch):
            return game.loss(batch) + (matrix - game.x - 1).square().sum()
    elif constraint:
        groups[0]["constraint"] = constraint
    optimizer = game.optimizer(loss, groups, **FEW_STEPS.get(method, {}) | options)
    stream(optimizer, data or rows(64), 0, 16, rows_per_stage=16)
    stream(optimizer, data or rows(64), 16, 17)
    return game, optimizer


def assert_alike(here, there):
    assert here[0].x.device == DEVICE
    assert not torch.equal(there[0].point(), Game(there[0].method).point())
    torch.testing.assert_close(here[0].point().cpu(), there[0].point(), rtol=0, atol=1e-4)
    assert cm.gradient_mapping(here[1]) == pytest.approx(cm.gradient_mapping(there[1]), abs=1e-3)


@each("engine", ENGINES)
@each("method", METHODS)
def test_every_method_follows_the_cpu(method, engine):
    # Measuring the curvature is slow on the simulated device, and most methods share the code for it.
    is_automatic = not IS_SIMULATED or method in (cm.CSVRG, cm.VRAGDA, cm.MPCGS, cm.ReplayAdam)
    options = {"lr": "auto"} if is_automatic and takes(method, "lr") else {}
    assert_alike(play(method, DEVICE, engine=engine, **options), play(method, "cpu", **options))


@each("method", [cm.CSVRG, cm.SPFW])
@each("name", CONSTRAINTS)
def test_every_constraint_follows_the_cpu(name, method):
    assert_alike(play(method, DEVICE, CONSTRAINTS[name]), play(method, "cpu", CONSTRAINTS[name]))


@each("name", TERMS)
def test_every_loss_follows_the_cpu(name):
    reports, weights = [], []
    for device in (DEVICE, "cpu"):
        model = Model(TERMS[name](), torch.float32).to(device)
        reports.append(losses.report(feed(model.quick_optimizer(), batches(table(60), 20))))
        weights.append(model.weight.detach().cpu())
    torch.testing.assert_close(*weights, rtol=0, atol=1e-4)
    assert reports[0] == pytest.approx(reports[1], abs=1e-3)


def test_a_regressions_automatic_penalty_follows_the_cpu():
    strengths = []
    for device in (DEVICE, "cpu"):
        problem = problems.Regression(6).to(device)
        optimizer = cm.SGDA(problem.param_groups(), problem.loss, lr=0.02, inner_steps=1, engine="eager")
        feed(optimizer, batches([torch.tensor(field).float() for field in table(60)[:2]], 20))
        strengths.append(float(problem.penalty.strength))
    assert strengths[0] == pytest.approx(strengths[1]) != 1


@each("method", [cm.AutoSaddle, cm.ReplayAdam])
def test_a_state_moves_between_devices(method):
    runs = []
    for first, second in (("cpu", DEVICE), (DEVICE, "cpu")):
        before, saved = play(method, first)
        game = Game(method).to(second)
        game.load_state_dict(before.state_dict())
        optimizer = game.optimizer()
        optimizer.load_state_dict(saved.state_dict())
        stream(optimizer, rows(64), 17, 25, rows_per_stage=8)
        runs.append((game, optimizer))
    assert_alike(*runs)


@each("is_default", [False, True])
@each("storage", STORAGES)
def test_every_storage_follows_the_cpu_whatever_the_default_device(storage, is_default, tmp_path):
    data = rows(64)
    with DEVICE if is_default else nullcontext():
        game, optimizer = play(cm.CSVRG, DEVICE, data=data, history=STORAGES[storage](tmp_path, data))
        optimizer.load_state_dict(optimizer.state_dict())
    assert_alike((game, optimizer), play(cm.CSVRG, "cpu"))


@each("method", [cm.CSVRE, cm.ReplayAdam, cm.MPSCGS])
def test_the_default_device_changes_nothing(method):
    data = rows(64)
    with DEVICE:
        here = play(method, DEVICE, CONSTRAINTS["box of tensors"], data)
    assert_alike(here, play(method, "cpu", CONSTRAINTS["box of tensors"]))


@needs_simulation
@each("storage", STORAGES)
def test_float64_rows_serve_a_device_without_float64(storage, tmp_path, monkeypatch):
    monkeypatch.setattr(simulated.traits, "has_float64", False)
    data = rows(64, dtype=torch.float64)
    game, optimizer = play(cm.CSVRG, DEVICE, data=data, history=STORAGES[storage](tmp_path, data))
    optimizer.load_state_dict(optimizer.state_dict())
    assert_alike((game, optimizer), play(cm.CSVRG, "cpu"))


@needs_simulation
@each("name", ["box of tensors", "nuclear"])
def test_constraints_serve_a_device_without_float64(name, monkeypatch):
    monkeypatch.setattr(simulated.traits, "has_float64", False)
    assert_alike(play(cm.CSVRG, DEVICE, CONSTRAINTS[name]), play(cm.CSVRG, "cpu", CONSTRAINTS[name]))


def test_a_box_takes_bounds_on_the_device_and_pickles_without_them():
    box = cm.Box(torch.zeros(2, device=DEVICE), 1.0)
    x = torch.tensor([-1.0, 2.0])
    assert box.project(x.to(DEVICE)).tolist() == pickle.loads(pickle.dumps(box)).project(x).tolist() == [0, 1]
    assert DEVICE.type.encode() not in pickle.dumps(box)


def test_augmentation_on_the_device_leaves_the_users_generator_alone():
    class Augmented(TensorDataset):
        def __getitem__(self, index):
            a, b = (field.to(DEVICE) for field in super().__getitem__(index))
            return a + 0.01 * torch.randn_like(a), b

    generators = torch.get_device_module(DEVICE)
    before = generators.get_rng_state(DEVICE)
    play(cm.CSVRG, DEVICE, history=cm.FromDataset(Augmented(*rows(64))))[1].state_dict()
    assert torch.equal(generators.get_rng_state(DEVICE), before)


@needs_compiling
@pytest.mark.usefixtures("traces_run_as_they_are")
def test_a_loss_may_compute_on_the_host():
    class Scaled(nn.Module):
        def forward(self, a):
            return 0.9 * a * (torch.arange(3.0) * 0.5).to(a.device)

    here = play(cm.CSVRG, DEVICE, between=Scaled(), engine="compile")
    assert_alike(here, play(cm.CSVRG, "cpu", between=Scaled()))


@needs_compiling
@pytest.mark.usefixtures("traces_run_as_they_are")
@pytest.mark.parametrize(("method", "name"), [(cm.CSVRE, "l1"), (cm.CSVRG, "nuclear")])
def test_cuda_graphs_follow_the_cpu(method, name, monkeypatch):
    monkeypatch.setenv("CMINIMAX_CUDA_GRAPHS", "1")
    here = play(method, DEVICE, CONSTRAINTS[name], engine="compile")
    assert_alike(here, play(method, "cpu", CONSTRAINTS[name]))


def test_a_network_with_batch_norm_follows_the_cpu():
    states = []
    for device in (DEVICE, "cpu"):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)).to(
            device
        )
        optimizer = cm.ReplayAdam(
            model.parameters(),
            lambda batch, model=model: (model(batch[0])[:, 0] - batch[1]).square().mean(),
            budget=8,
            batch_size=16,
            seed=0,
        )
        stream(optimizer, rows(16), 0, 16, rows_per_stage=8)
        states.append({name: value.cpu() for name, value in model.state_dict().items()})
    torch.testing.assert_close(*states, rtol=0, atol=1e-4)


def tagger(method, engine, device=DEVICE):
    """A model that indexes by each of three fields, all of which go from 0 to 2."""
    torch.manual_seed(0)
    words = nn.Embedding(3, 3).to(device)

    def loss(batch):
        word, label, other = batch
        scores = words(word)
        return cross_entropy(scores, label) + (scores * one_hot(other, 3)).square().mean()

    options = {"budget": 1} if method is cm.ReplayAdam else {"lr": 0.1, "inner_steps": 2}
    return words, method(words.parameters(), loss, engine=engine, seed=0, batch_size=8, **options)


def tagged(count):
    return [torch.arange(count) % 3 for _ in range(3)]


@pytest.mark.usefixtures("traces_run_as_they_are")
@pytest.mark.parametrize(
    ("method", "engine", "field", "stages", "row"),
    [
        pytest.param(
            cm.CSVRG, "compile", 0, 0, 0, marks=needs_compiling
        ),  # The check of the mean takes row 0.
        pytest.param(cm.CSVRG, "compile", 1, 2, 1, marks=needs_compiling),
        (cm.CSVRG, "eager", 2, 0, 1),
        (cm.ReplayAdam, "eager", 0, 2, 17),
        (cm.ReplayAdam, "eager", 1, 1, 19),  # And the last row, when the rows have doubled.
    ],
)
def test_a_bad_index_is_found_before_the_device_uses_it(method, engine, field, stages, row):
    words, optimizer = tagger(method, engine)
    stream(optimizer, tagged(40), 0, 20 * stages, rows_per_stage=20)
    before = words.weight.tolist()
    bad = tagged(20)
    bad[field][row] = 3
    optimizer.observe(tuple(bad))
    for _ in range(2):
        with pytest.raises(IndexError, match="discard_waiting"):
            optimizer.step()
    assert words.weight.tolist() == before
    optimizer.discard_waiting()
    stream(optimizer, tagged(20), 0, 20, rows_per_stage=20)
    expected, unbroken = tagger(method, "eager", "cpu")
    stream(unbroken, tagged(40), 0, 20 * stages, rows_per_stage=20)
    stream(unbroken, tagged(20), 0, 20, rows_per_stage=20)
    torch.testing.assert_close(words.weight.cpu(), expected.weight, rtol=0, atol=1e-4)


@needs_simulation
def test_a_bad_index_would_otherwise_be_the_end_of_the_device(monkeypatch):
    monkeypatch.setattr(simulated.traits, "has_asserted", False)  # So that it is put back.
    monkeypatch.setattr(indices, "_UNCHECKED_DEVICES", {"sim"})
    _, optimizer = tagger(cm.CSVRG, "eager")
    optimizer.observe(tuple(field + 3 for field in tagged(2)))
    with pytest.raises(RuntimeError, match="device-side assert"):
        optimizer.step()


@needs_simulation
def test_the_check_of_indices_waits_once():
    _, optimizer = tagger(cm.ReplayAdam, "eager")
    stream(optimizer, tagged(40), 0, 40, rows_per_stage=40)
    with simulated.traffic() as heard:
        indices.require_valid_indices(optimizer._run.engine._objective, range(40))
    assert sum(kind == "wait" for kind, _ in heard) == 1, heard


def steps_and_traffic(monkeypatch, method, constraint, engine, **settings):
    """The inner steps of a stage, and the waits and uploads that their loop makes."""
    _, optimizer = play(method, DEVICE, constraint, engine=engine)
    for name, value in settings.items():
        setattr(optimizer, name, value)
    loop, heard, steps = optimizer._run.engine.repeat, [], []

    def listening(step, state, count, *others):
        with simulated.traffic() as found:
            result = loop(step, state, count, *others)
        if "probe" not in step.__name__:
            heard.append(Counter(kind for kind, _ in found))
            steps.append(count)
        return result

    monkeypatch.setattr(optimizer._run.engine, "repeat", listening)
    stream(optimizer, rows(64), 17, 18)
    return steps, heard


@needs_simulation
@pytest.mark.usefixtures("traces_run_as_they_are")
@each("engine", ["eager", "compile"])
@each("method", [cm.CSVRG, cm.CSVRE, cm.AutoSaddle, cm.ReplayAdam])
def test_an_inner_step_neither_waits_nor_uploads(method, engine, monkeypatch):
    budgets = {cm.AutoSaddle: (600, 1200), cm.ReplayAdam: (32, 96)}
    setting, amounts = ("budget", budgets[method]) if method in budgets else ("inner_steps", (2, 6))
    (few, heard), (many, heard_in_many) = (
        steps_and_traffic(monkeypatch, method, CONSTRAINTS["box of tensors"], engine, **{setting: amount})
        for amount in amounts
    )
    assert max(many) > max(few)
    assert not any(loop["wait"] for loop in heard + heard_in_many)
    assert max(loop["upload"] for loop in heard_in_many) == max(loop["upload"] for loop in heard)


@needs_simulation
@each("name", CONSTRAINTS)
def test_only_the_nuclear_projection_waits(name, monkeypatch):
    steps, heard = steps_and_traffic(monkeypatch, cm.CSVRG, CONSTRAINTS[name], "eager")
    assert sum(loop["wait"] for loop in heard) == (sum(steps) if name == "nuclear" else 0)


@needs_simulation
def test_a_frank_wolfe_step_does_not_wait():
    waits = []
    for steps in (1, 4):
        _, optimizer = play(cm.SPFW, DEVICE, inner_steps=steps)
        optimizer.step()  # The stages have doubled, so this one checks the loss.
        with simulated.traffic() as heard:
            optimizer.step()
        waits.append(sum(kind == "wait" for kind, _ in heard))
    assert waits[0] == waits[1] > 0
