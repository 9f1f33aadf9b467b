"""What the native engine cannot run goes elsewhere, with one message."""

import inspect
import itertools
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.nn import functional as F

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream, unbroken
from tests.engine.harness import Probe
from torch_cminimax import _torch_internals
from torch_cminimax._engine import choice

COUNTER = torch.zeros(())

BEYOND_NATIVE = {
    "bool": lambda a: a if a.sum() > -99 else -a,
    "item": lambda a: a + 0 * a.sum().item(),
    "dlpack": lambda a: a + 0 * torch.from_numpy(np.from_dlpack(a.detach()).copy()),
    "conv1d": lambda a: F.conv1d(a[:, None], torch.ones(1, 1, 1))[:, 0],
    "dropout": lambda a: F.dropout(a, 0.1),
    "randn_like": lambda a: a + 0.01 * torch.randn_like(a),
    "getitem": lambda a: a + 0 * a[a > 0].sum(),
    "add": lambda a: a + 0 * COUNTER.add_(1),
}


@pytest.mark.parametrize("operator", BEYOND_NATIVE)
def test_auto_names_the_operator_and_the_line_once(operator):
    between = BEYOND_NATIVE[operator]
    place = rf"{operator} at .*test_choice\.py:{inspect.getsourcelines(between)[1]}\b"
    games = [Game(cm.CSVRG, between) for _ in range(3)]
    optimizer = games[0].optimizer(engine="auto")
    with pytest.warns(cm.EngineWarning, match=place) as caught:
        stream(optimizer, rows(8), 0, 5)
    stream(games[1].optimizer(), rows(8), 0, 5)
    assert (len(caught), optimizer.engine) == (1, "eager")
    assert torch.equal(games[0].point(), games[1].point())
    with pytest.raises(cm.EngineError, match=place):
        stream(games[2].optimizer(engine="native"), rows(8), 0, 1)


def test_a_draw_made_in_python_is_not_frozen():
    optimizer = Game(cm.CSVRG, lambda a: a * random.random()).optimizer(engine="auto")
    with pytest.warns(cm.EngineWarning, match="differs from call to call"):
        stream(optimizer, rows(8), 0, 2)


def test_dropout_that_is_switched_on_later_is_noticed():
    game = Game(cm.CSVRG, torch.nn.Dropout(0.1)).eval()
    optimizer = game.optimizer(engine="auto")
    stream(optimizer, rows(8), 0, 3)
    assert optimizer.engine == "native"
    game.train()
    with pytest.warns(cm.EngineWarning, match="dropout"):
        stream(optimizer, rows(8), 3, 4)


def test_autocast_that_is_switched_on_later_is_noticed():
    game, enabled = Game(cm.CSVRG), False

    def loss(batch):
        with torch.autocast("cpu", enabled=enabled):
            return game.loss(batch)

    optimizer = game.optimizer(loss, engine="auto")
    stream(optimizer, rows(8), 0, 3)
    enabled = True
    with pytest.warns(cm.EngineWarning, match="bfloat16"):
        stream(optimizer, rows(8), 3, 4)


def test_a_loss_that_would_be_compiled_at_every_stage_is_not(monkeypatch):
    monkeypatch.setattr("torch_cminimax._engine.tracing.engine._MOST_VARIANTS", 2)
    x = torch.ones(3, requires_grad=True)
    probe = Probe([x], lambda a: (a * x)[:, probe.stage % 3].mean())
    with pytest.warns(cm.EngineWarning, match="keep changing"):
        found = [probe.gradient(torch.ones(1, 3)) for _ in range(3)]
    assert torch.equal(torch.stack(found), torch.eye(3))


@pytest.mark.parametrize(
    ("engine", "steps", "every", "ends_on"),
    [
        ("auto", 2, 1, "eager"),
        ("auto", 200, 1, "native"),
        ("auto", 20, 6, "native"),
        ("native", 2, 1, "native"),
    ],
)
def test_auto_gives_up_tracing_that_costs_more_than_it_saves(engine, steps, every, ends_on, recwarn):
    game = Game(cm.CSVRG, lambda a: a.tanh() * (2 + a.cos()) ** (0.11 + optimizer.stage // every / 99))
    optimizer = game.optimizer(engine=engine, inner_steps=steps)
    stream(optimizer, rows(64), 0, 1 + 6 * every)
    assert optimizer.engine == ends_on
    assert ["traced again so often" in str(w.message) for w in recwarn] == [True] * (ends_on == "eager")


def test_an_error_of_the_losss_own_is_no_reason_to_change_engines():
    def between(a):
        nonlocal calls
        calls += 1
        if calls == fails_at:
            raise ZeroDivisionError
        return a

    calls, fails_at = 0, None
    stream(Game(cm.CSVRG, between).optimizer(engine="auto"), rows(8), 0, 1)
    for fails_at in range(calls, 0, -1):  # noqa: B007
        calls, optimizer = 0, Game(cm.CSVRG, between).optimizer(engine="auto")
        with pytest.raises(ZeroDivisionError):
            stream(optimizer, rows(8), 0, 1)
    optimizer.step()
    assert optimizer.engine == "native"


def test_when_torchs_private_interfaces_fail_the_run_goes_on(monkeypatch):
    monkeypatch.delattr("torch.utils._python_dispatch.TorchDispatchMode")
    with pytest.raises(ImportError):
        _torch_internals.dispatch_mode(print)
    with pytest.warns(cm.EngineWarning, match="ImportError"):
        game, optimizer = unbroken(cm.CSVRG, 3, engine="auto")
    assert optimizer.engine == "eager"
    assert torch.equal(game.point(), unbroken(cm.CSVRG, 3)[0].point())


def test_when_a_private_operator_is_gone_the_package_still_imports():
    script = """
import torch
lookup = type(torch.ops.aten).__getattr__
def without(namespace, name):
    if name == "_trilinear":
        raise AttributeError(name)
    return lookup(namespace, name)
type(torch.ops.aten).__getattr__ = without
vars(torch.ops.aten).pop("_trilinear", None)
import torch_cminimax as cm
print(cm.SGDA.__name__)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "SGDA"


def test_a_compiler_that_fails_is_never_taken_for_the_users_code(monkeypatch):
    monkeypatch.setattr("torch_cminimax._engine.native.loop.kernel_for", lambda source: 1 / 0)
    with pytest.warns(cm.EngineWarning, match=r"compiling it failed \(ZeroDivisionError"):
        game, _ = unbroken(cm.CSVRG, 3, engine="auto")
    assert torch.equal(game.point(), unbroken(cm.CSVRG, 3)[0].point())


def test_a_compiler_that_fails_in_the_middle_of_a_stage_loses_nothing(monkeypatch):
    def compiled(function, **_):
        return lambda *tensors: function(*tensors) if next(calls) < 6 else 1 / 0

    calls = itertools.count()
    monkeypatch.setattr(torch, "compile", compiled)
    monkeypatch.setattr(choice, "_MOST_NATIVE_WORK", 0)
    with pytest.warns(cm.EngineWarning) as caught:
        game, optimizer = unbroken(cm.CSAGA, 4, engine="auto")
    assert "compile engine cannot run" in str(caught[-1].message)
    expected, reference = unbroken(cm.CSAGA, 4)
    assert (optimizer.engine, optimizer.ifo) == ("eager", reference.ifo)
    torch.testing.assert_close(game.point(), expected.point())


def test_a_fault_that_the_eager_engine_meets_too_does_not_cost_the_fast_one():
    game = Game(cm.CSVRG, lambda a: a @ torch.eye(width))
    optimizer, width = game.optimizer(engine="auto"), 3
    stream(optimizer, rows(8), 0, 4)
    width = 4
    with pytest.warns(cm.EngineWarning), pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        stream(optimizer, rows(8), 4, 5)
    width = 3
    optimizer.step()
    assert (optimizer.engine, optimizer.stage) == ("native", 5)


class DoubledInNumPy(torch.autograd.Function):
    @staticmethod
    def forward(context, a):
        return 2 * a

    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(2 * gradient.numpy())


def hooked(a):
    if a.requires_grad:
        a.register_hook(lambda gradient: gradient * float(gradient.tolist()[0][0] > 0))
    return a


@pytest.mark.parametrize("between", [DoubledInNumPy.apply, hooked])
def test_a_backward_pass_that_reads_values_into_python_is_not_frozen(between):
    games = [Game(cm.CSVRG, between) for _ in range(2)]
    with pytest.warns(cm.EngineWarning, match=r"(numpy|tolist) at .*test_choice"):
        stream(games[0].optimizer(engine="auto"), rows(8), 0, 5)
    stream(games[1].optimizer(), rows(8), 0, 5)
    assert torch.equal(games[0].point(), games[1].point())


@pytest.mark.parametrize("engine", ["eager", "native"])
def test_a_loss_of_one_row_under_vmap_is_like_any_other(engine):
    game, (a, b) = Game(cm.CSVRG), rows(8)
    of_row = torch.vmap(
        lambda a, b: 0.5 * ((a + game.y) @ game.x - b) ** 2 + game.x @ game.x - 3 * game.y @ game.y
    )
    stream(game.optimizer(lambda batch: of_row(*batch).mean(), engine=engine), (a, b), 0, 5)
    torch.testing.assert_close(game.point(), unbroken(cm.CSVRG, 5, (a, b))[0].point())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From within torch.compile.
def test_a_large_model_goes_to_the_compile_engine_which_follows_eager(monkeypatch):
    monkeypatch.setattr(choice, "_MOST_NATIVE_WORK", 5)
    points = []
    for engine in ("auto", "eager"):
        game, data = Game(cm.CSVRG), rows(64)
        optimizer = game.optimizer(engine=engine)
        if engine == "auto":
            with pytest.warns(cm.EngineWarning, match="compile engine: 6 parameters"):
                stream(optimizer, data, 0, 20, rows_per_stage=20)
            assert optimizer.engine == "compile"
        else:
            stream(optimizer, data, 0, 20, rows_per_stage=20)
        game.penalty = 2.0
        stream(optimizer, data, 20, 60, rows_per_stage=20)
        points.append((game.point(), optimizer.ifo))
    torch.testing.assert_close(*points)
