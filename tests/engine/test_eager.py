"""Random losses, autocast, devices and interrupts."""

import random
import signal
import threading

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream, unbroken

NOISES = {
    "dropout": torch.nn.Dropout(0.5),
    "torch": lambda a: a + 0.1 * torch.randn_like(a),
    "python": lambda a: a * random.random(),
    "numpy": lambda a: a * np.random.rand(),  # noqa: NPY002
}


def _correction_at_the_snapshot(oracle, z, *, rows):
    return oracle.difference(z, z.clone(), rows)


class Correction(cm.ContinualOptimizer):
    def run_stage(self, stage, z):
        self.found = stage.repeat(_correction_at_the_snapshot, z, 1, rows=stage.rows)
        return z


@pytest.mark.parametrize("noise", NOISES)
def test_both_points_share_one_draw(noise):
    game = Game(Correction, NOISES[noise])
    assert game.loss(rows(8)) != game.loss(rows(8))
    optimizer = Correction(game.groups(), game.loss, engine="eager")
    stream(optimizer, rows(8), 0, 8, rows_per_stage=8)
    assert not optimizer.found.any()


def test_a_penalty_on_the_batch_that_is_flat_at_the_start_is_refused_later():
    x, (a, b) = torch.zeros(3, requires_grad=True), rows(64)

    def loss(batch):
        scores = batch[0] @ x
        return (scores - batch[1]).square().mean() + scores.var(correction=0)

    optimizer = cm.CSVRG([x], loss, lr=0.02, inner_steps=20, engine="eager")
    with pytest.raises(ValueError, match="statistics of the batch"):
        stream(optimizer, (a, 30 * b), 0, 64, rows_per_stage=16)


def test_autocast_inside_the_loss_never_serves_another_points_weights():
    points = []
    for cached in (True, False):
        torch.manual_seed(0)
        model = torch.nn.Linear(3, 1)

        def loss(batch, model=model, cached=cached):
            with torch.autocast("cpu", cache_enabled=cached):
                return (model(batch[0]).float().squeeze(1) - batch[1]).square().mean()

        with torch.autocast("cpu"):  # The cache lives until the outermost context ends.
            stream(cm.CSVRG(model.parameters(), loss, lr=0.05, inner_steps=5, engine="eager"), rows(8), 0, 6)
        points.append(model.weight)
    assert torch.equal(*points)


def test_a_mean_whose_large_terms_cancel_is_not_refused_for_its_rounding():
    x = torch.zeros(3, requires_grad=True)

    def loss(batch):
        return ((batch[0] @ x - batch[1]).square() + 1e6).mean() - 1e6

    optimizer = cm.SGDA([x], loss, lr=0.02, inner_steps=3, engine="eager")
    stream(optimizer, rows(64), 0, 64, rows_per_stage=8)
    assert (x > 0).all()


def test_a_half_precision_model_keeps_its_state_in_float32_or_better():
    game = Game(cm.CSVRG, dtype=torch.bfloat16)
    optimizer = game.optimizer()
    stream(optimizer, rows(64), 0, 6)
    assert optimizer.snapshot[0].dtype == torch.float32
    torch.testing.assert_close(game.point().float(), unbroken(cm.CSVRG, 6)[0].point(), rtol=0, atol=0.02)


class Devices(TorchFunctionMode):
    """Meta tensors hold no values, so reading one raises. This also catches tensors of mixed devices."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__.strip("_") in ("add", "sub", "mul", "lerp", "linear"):
            assert len({x.device for x in args if isinstance(x, torch.Tensor) and x.ndim}) <= 1
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("method", "options", "rows_on"), [(cm.CSVRG, {}, None), (cm.CSVRE, {"eta": 0.9}, "cpu")]
)
def test_everything_stays_on_the_models_device_and_no_value_comes_back(method, options, rows_on):
    game = Game(method).to("meta")
    optimizer = game.optimizer(history=cm.InMemory(rows_on), **options)
    with Devices():
        stream(optimizer, rows(64), 0, 14)
        stream(optimizer, rows(64), 14, 34, rows_per_stage=20)
        optimizer.refresh()
    run = optimizer._run
    assert {value.device.type for value in run.progress.memory.values() if torch.is_tensor(value)} == {"meta"}
    assert {field.device.type for field in run.history.shard.arrays()} == {rows_on or "meta"}


def test_the_native_engine_refuses_another_device():
    with pytest.raises(cm.EngineError, match="CPU"):
        stream(Game(cm.CSVRG).to("meta").optimizer(engine="native"), rows(1), 0, 1)


def test_ctrl_c_ends_a_native_stage_that_would_run_for_minutes(request):
    # A shell's background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    game, optimizer = unbroken(cm.CSVRG, 2, engine="native")
    point, optimizer.inner_steps = game.point(), 10**10
    optimizer.observe(rows(1))
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        optimizer.step()
    assert torch.equal(game.point(), point)
    assert (optimizer.stage, optimizer.samples) == (2, 3)
