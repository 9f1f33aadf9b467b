"""A step that has been lowered serves later optimizers, and never one for which it would differ."""

import sys
import types

import pytest
import torch

import torch_cminimax as cm
from torch_cminimax._engine.native import engine
from torch_cminimax._engine.tracing.fingerprint import _versions, fingerprint

SCALE = 1.0
ROWS = torch.tensor([[1.0, 2.0], [3.0, 5.0]], dtype=torch.float64)


def scaled(h):
    return SCALE * h


def step(oracle, z, *, rows, power=1):
    return oracle.project(z - scaled(oracle(z, rows)) ** power)


def after_one_step(loss=lambda x, a: (a @ x).mean(), step=step, constraint=None, rows=ROWS, **inputs):
    class OneStep(cm.ContinualOptimizer):
        def run_stage(self, stage, z):
            return stage.repeat(step, z, 1, rows=stage.new, **inputs)

    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    optimizer = OneStep([{"params": [x], "constraint": constraint}], lambda a: loss(x, a), engine="native")
    optimizer.stream(rows, samples_per_stage=2)
    assert optimizer.ifo == len(rows)
    return x.tolist()


@pytest.fixture
def lowered(tmp_path, monkeypatch):
    def counted(*given):
        steps.append(given)
        return blueprint_of(*given)

    steps, blueprint_of = [], engine.blueprint_of
    monkeypatch.setenv("CMINIMAX_CACHE", str(tmp_path))
    monkeypatch.setattr(engine, "blueprint_of", counted)
    return steps


def test_another_optimizer_with_other_numbers_lowers_nothing(lowered):
    assert after_one_step(lambda x, a: 2.5 * (a @ x).mean()) == [-4.0, -7.75]
    assert after_one_step(lambda x, a: 4.0 * (a @ x).mean(), rows=2 * ROWS) == [-15.0, -27.0]
    assert len(lowered) == 1


def test_another_torch_lowers_the_step_again(lowered, monkeypatch, request):
    after_one_step()
    monkeypatch.setattr(torch, "__version__", f"{torch.__version__}.post1")
    request.addfinalizer(_versions.cache_clear)
    _versions.cache_clear()
    after_one_step()
    assert len(lowered) == 2


def test_whatever_the_step_or_the_loss_depends_on_is_heeded(lowered, monkeypatch):
    assert after_one_step() == [-1.0, -2.5]
    assert after_one_step(power=2) == [-3.0, -11.25]
    assert after_one_step(lambda x, a: (a @ x**4).mean()) == [-7.0, -13.0]
    assert after_one_step(lambda x, a: (a @ x**5).mean()) == [-9.0, -16.5]
    assert after_one_step(constraint=cm.Box(-2.0, 2.0)) == [-1.0, -2.0]
    assert after_one_step(rows=ROWS[:1]) == [0.0, -1.0]
    monkeypatch.setattr(sys.modules[__name__], "SCALE", 2.0)
    assert after_one_step() == [-3.0, -6.0]


def test_a_step_that_reads_anything_unknown_is_lowered_every_time(lowered):
    settings = types.SimpleNamespace()

    def reading(oracle, z, *, rows):
        return z - settings.rate * oracle(z, rows)

    for settings.rate, expected in ((1.0, [-1.0, -2.5]), (2.0, [-3.0, -6.0]), (2.0, [-3.0, -6.0])):
        assert after_one_step(step=reading) == expected
    assert len(lowered) == 3


def test_a_damaged_entry_is_lowered_again(lowered, tmp_path):
    after_one_step()
    (entry,) = tmp_path.glob("kernels/*.step")
    entry.write_bytes(entry.read_bytes().replace(b" * ", b" + "))
    assert after_one_step() == [-1.0, -2.5]
    assert len(lowered) == 2


def closing_over(value):
    return lambda: value


def importing():
    import helpers

    return helpers.rate


def test_a_fingerprint_tells_closures_and_defaults_apart_and_gives_up_on_what_it_cannot_see():
    known = [
        closing_over(1),
        closing_over(1.0),
        closing_over([1]),
        lambda a=1: a,
        lambda a=2: a,
        torch.sin,
        torch.cos,
    ]
    assert len({fingerprint(function) for function in known} - {None}) == len(known)
    assert fingerprint(closing_over(1)) == fingerprint(closing_over(1))
    unknown = [
        closing_over(torch.ones(1)),
        closing_over(pytest),
        importing,
        lambda: globals()["SCALE"],
        torch.nn.ReLU(),
        ROWS.add,
    ]
    assert [fingerprint(function) for function in unknown] == [None] * len(unknown)
