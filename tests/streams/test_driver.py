"""What the driver promises to a method that is written over a ``State``, built in or not."""

import functools
import gc
import weakref

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream
from tests.streams.helpers import HeavyBall, assert_like_the_loop, game_of


def heavy_ball_by_hand(data):
    game, direction = Game(HeavyBall, dtype=torch.float64), 0
    for row in zip(*(field.split(1) for field in data), strict=True):
        for _ in range(3):
            dx, dy = torch.autograd.grad(game.loss(row), [game.x, game.y])
            direction = 0.5 * direction + torch.cat([dx, -dy])
            x, y = (game.point() - 0.02 * direction).chunk(2)
            game.x.data, game.y.data = x / x.norm().clamp(min=1), y / (2 * y.norm()).clamp(min=1)
    return game.point()


@pytest.mark.parametrize("engine", ["native", "eager"])
def test_a_method_from_outside_takes_its_steps_and_resumes(engine):
    (a, b), game = rows(40, dtype=torch.float64), Game(HeavyBall, dtype=torch.float64)
    first, second = (game.optimizer(engine=engine) for _ in range(2))
    first.stream((a[:25], b[:25]))
    second.load_state_dict(first.state_dict())
    second.stream((a[25:], b[25:]))
    torch.testing.assert_close(game.point(), heavy_ball_by_hand((a, b)), rtol=0, atol=1e-12)
    memory = second.state_dict()["continual"]["progress"]["memory"]
    assert (memory.keys(), memory["stages"], second.ifo) == ({"direction", "stages"}, 40, 120)


@pytest.mark.parametrize("method", [HeavyBall, type("Subclass", (cm.AutoSaddle,), {}), cm.SGDA])
def test_any_method_over_a_state_shares_native_calls(method, native_calls):
    options = {"budget": 24} if issubclass(method, cm.AutoSaddle) else {}
    game_of(method, engine="native", **options)()[1].stream(rows(1000, dtype=torch.float64))
    assert len(native_calls) < 100


def test_the_state_is_prepared_again_only_after_a_change_from_outside():
    data, game = rows(20), Game(HeavyBall)
    optimizer, counts = game.optimizer(engine="native"), []
    changes = [
        lambda: None,
        lambda: None,
        lambda: game.x.data.mul_(0.5),
        lambda: setattr(optimizer, "inner_steps", 2),
        lambda: optimizer.param_groups[0].update(lr=0.01),
        lambda: optimizer.forget([0]),
        lambda: optimizer.load_state_dict(optimizer.state_dict()),
        optimizer.state_dict,
    ]
    for k, change in enumerate(changes):
        change()
        stream(optimizer, data, 2 * k, 2 * k + 2)
        counts.append(optimizer.prepared)
    assert counts == [1, 1, 2, 3, 4, 5, 6, 6]


@pytest.mark.parametrize("method", [cm.AutoSaddle, cm.CSVRE, HeavyBall])
@pytest.mark.parametrize("live", [False, True])
def test_a_failure_after_the_steps_have_run_leaves_no_trace_in_later_stages(method, live, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    (a, b), games = rows(60), [Game(method) for _ in range(2)]
    broken, unbroken = (game.optimizer(engine="native", window=20) for game in games)
    broken.stream((a[:40], b[:40]))
    with monkeypatch.context() as patch:
        patch.setattr("torch_cminimax.optim._driver.driver.require_finite", interrupted)
        with pytest.raises(KeyboardInterrupt):
            stream(broken, (a, b), 40, 41) if live else broken.stream((a[40:], b[40:]))
    broken.discard_waiting()
    broken.stream((a[40:], b[40:]))
    unbroken.stream((a, b))
    assert torch.equal(games[0].point(), games[1].point())
    assert (broken.ifo, broken.refreshes) == (unbroken.ifo, unbroken.refreshes)


class ReadsItsCalls(cm.CSVRG):
    def steps_in(self, stage):
        return 1 + self.ifo % 3


class ReadsItsStage(cm.CSVRG):
    def automatic_lr(self, stage, z):
        return 0.02 / (1 + self.stage)


@pytest.mark.parametrize("method", [ReadsItsCalls, ReadsItsStage])
def test_a_subclass_that_chooses_steps_or_rates_finds_the_optimizer_current(method):
    assert_like_the_loop(game_of(method, engine="native", lr="auto"), rows(40, dtype=torch.float64))


def test_a_run_stage_that_is_wrapped_is_called():
    class Still(cm.CSVRG):
        @functools.wraps(cm.CSVRG.run_stage)
        def run_stage(self, stage, z):
            return z

    optimizer = Game(Still).optimizer()
    optimizer.stream(rows(3))
    assert (optimizer.stage, optimizer.ifo) == (3, 0)


def test_undoings_are_called_last_first_and_a_saved_field_must_be_finite():
    class Spoiling(HeavyBall):
        def update_state(self, stage, state):
            for number in range(3):
                stage.on_failure(functools.partial(undone.append, number))
            state.z += 1
            state.direction = state.direction / 0

    undone, game = [], Game(Spoiling)
    with pytest.raises(cm.DivergenceError):
        stream(game.optimizer(), rows(1), 0, 1)
    assert torch.equal(game.point(), Game(Spoiling).point())
    assert undone == [2, 1, 0]


def test_a_stream_whose_engine_gives_way_in_the_middle_of_a_call_loses_and_repeats_nothing():
    def unlowered_step(oracle, state):
        state.z = state.z + 1e-3 * torch.special.bessel_j0(state.z)

    class Late(HeavyBall):
        def update_state(self, stage, state):
            super().update_state(stage, state)
            stage.counts["refreshes"] += 1
            if stage.number >= 20:
                stage.repeat(unlowered_step, state, 1)

    with pytest.warns(cm.EngineWarning, match="bessel_j0"):
        optimizer = assert_like_the_loop(
            game_of(Late, engine="auto", window=9), rows(30, dtype=torch.float64)
        )
    assert (optimizer.engine, optimizer.stage) == ("eager", 30)


@pytest.mark.parametrize("change", ["freeze", "edit a strided tensor", "forget a row that waits"])
def test_a_live_feed_heeds_changes_that_leave_z_and_the_settings_alone(change):
    points, data = [], rows(12, dtype=torch.float64)
    for is_reloaded in (False, True):
        game, table = Game(cm.CSVRG, dtype=torch.float64), torch.ones(3, 2, dtype=torch.float64)
        scale = table[:, 0]
        optimizer = game.optimizer(
            lambda b, game=game, scale=scale: game.loss((scale * b[0], b[1])), engine="native", window=4
        )
        stream(optimizer, data, 0, 5)
        optimizer.observe(tuple(field[5:11] for field in data))
        match change:
            case "freeze":
                game.y.requires_grad_(False)
            case "edit a strided tensor":
                optimizer.step()
                table.mul_(2)
            case "forget a row that waits":
                optimizer.forget(5)
        if is_reloaded:
            optimizer.load_state_dict(optimizer.state_dict())
        stream(optimizer, data, 11, 12)
        points.append(game.point())
    assert torch.equal(*points)


def test_a_pull_ends_with_its_stage():
    class Pulled(cm.ContinualOptimizer):
        def update_state(self, stage, state):
            if stage.number == 1:
                stage.pull_toward(torch.ones(1), [2.0])
            operators.append(float(stage.operator(state.z, stage.rows)))

    x, operators = torch.zeros(1, requires_grad=True), []
    Pulled([x], lambda a: (x * a).mean(), engine="eager").stream(torch.ones(2))
    assert operators == [-1.0, 1.0]


def test_stages_larger_than_the_window_are_the_loops():
    assert_like_the_loop(game_of(HeavyBall, engine="native", window=2), rows(30, dtype=torch.float64), size=3)


def test_a_subclass_that_defines_step_sees_every_stage():
    class Logging(cm.CSVRG):
        def step(self, closure=None):
            seen.append(self.stage)
            return super().step(closure)

    seen = []
    Game(Logging).optimizer(engine="native").stream(rows(30))
    assert seen == list(range(30))


def test_a_scheduler_counts_a_stream_as_a_step():
    optimizer, (a, b) = Game(cm.CSVRG).optimizer(engine="native"), rows(30)
    optimizer.stream((a[:10], b[:10]))
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    optimizer.stream((a[10:], b[10:]))
    scheduler.step()  # Its warning would fail the test.
    assert optimizer.param_groups[0]["lr"] == 0.01


def test_a_live_stage_writes_the_parameters_as_autograd_expects():
    game, data = Game(cm.CSVRG), rows(4)
    optimizer = game.optimizer(engine="native")
    stream(optimizer, data, 0, 2)
    game.x.data = game.x.data.clone()  # Other memory, with the same values.
    before, loss = game.point(), game.loss(data)
    stream(optimizer, data, 2, 3)
    assert not torch.equal(game.x, before[:3])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_the_last_stage_goes_with_its_optimizer_without_the_collector():
    class Noting(cm.AutoSaddle):
        def settle_state(self, stage, state):
            super().settle_state(stage, state)
            held.extend(map(weakref.ref, (stage, state, stage.queue)))

    held, optimizer = [], Game(Noting).optimizer(engine="native", budget=24)
    optimizer.stream(rows(20))
    gc.collect()
    gc.disable()
    try:
        del optimizer
        assert not any(reference() for reference in held)
    finally:
        gc.enable()
