"""``stream`` against the loop that it stands for."""

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import METHODS, Game, rows, same_state, takes
from tests.streams.helpers import assert_like_the_loop, by_loop, game_of
from torch_cminimax import problems
from torch_cminimax._engine.native import tape


def uneven_rows(count):
    """With rows so large that they are probed, and drawn more often."""
    a, b = rows(count, dtype=torch.float64)
    a[17::41] *= 4
    a[150] *= 15
    return a, b


@pytest.mark.parametrize("method", METHODS)
def test_every_method_streams(method):
    data, (game, _, _) = rows(7, dtype=torch.float64), game_of(method)()
    optimizer = assert_like_the_loop(game_of(method), data, size=2)
    assert (optimizer.stage, optimizer.samples, optimizer.waiting) == (4, 7, 0)
    # The loop shares most of its code, so the two could agree in learning nothing, or the wrong rows.
    game.x.data, game.y.data = (group["params"][0].data for group in optimizer.param_groups)
    assert cm.mean_loss(optimizer) == pytest.approx(game.loss(data).item())
    untrained = game_of(method)()[1]
    untrained.observe(data)
    assert cm.gradient_mapping(optimizer) < 0.95 * cm.gradient_mapping(untrained)


@pytest.mark.parametrize(
    ("method", "size", "window", "options"),
    [
        (cm.AutoSaddle, 1, 90, {}),
        (cm.AutoSaddle, 3, None, {"budget": 300, "batch_size": 2}),
        (cm.AutoSaddle, 3, 90, {"budget": 300, "batch_size": 2}),
        (cm.CSVRG, 1, None, {"lr": "auto"}),
        (
            cm.CSVRG,
            3,
            90,
            {"averaging": 2.0, "lr": 0.002, "lr_schedule": lambda t, stage: 1 / (1 + t + 1 / stage)},
        ),
        (cm.CSVRE, 1, None, {"lr": "auto", "inner_steps": 5}),
        (cm.CSVRE, 17, 90, {"lr": 0.002, "eta": 0.9}),
    ],
)
def test_many_stages_in_one_native_call_are_the_loops(method, size, options, window, native_calls):
    build, data = game_of(method, engine="native", window=window, **options), uneven_rows(700)
    optimizer = assert_like_the_loop(build, data, size)
    assert len(native_calls) < 1.5 * optimizer.stage  # The loop made one a stage.


@pytest.mark.parametrize(
    ("options", "window"),
    [({}, 300), ({"fairness": "equalized_odds"}, None), ({"objective": "worst_group"}, 400)],
)
def test_the_statistics_of_a_loss_change_at_the_same_stages(options, window, native_calls):
    a, b = rows(600, dtype=torch.float64)
    group = (a[:, 0] > 0).long()
    group[400::50] = 2

    def build():
        problem = problems.Classification(3, groups=3, **options).double()
        optimizer = cm.AutoSaddle(problem.param_groups(), problem.loss, budget=30, seed=0, window=window)
        return problem, optimizer, lambda batch: problem(batch[0])

    assert_like_the_loop(build, (a, (b > 0).long(), group)[: 2 + bool(options)])
    assert len(native_calls) < 1.9 * 600


@pytest.mark.parametrize("method", [cm.AutoSaddle, cm.CSVRE])
def test_the_native_queue_and_the_eager_engine_agree(method):
    a, b = uneven_rows(160)
    options = {"lr": "auto"} if takes(method, "lr") else {}
    runs = [game_of(method, engine=engine, window=100, **options)() for engine in ("native", "eager")]
    for _, optimizer, _ in runs:
        optimizer.stream((a, b), samples_per_stage=2)
    assert runs[0][1].ifo == runs[1][1].ifo
    torch.testing.assert_close(runs[0][0].point(), runs[1][0].point(), rtol=0, atol=1e-7)


@pytest.mark.parametrize("method", [cm.AutoSaddle, cm.CSVRG])
def test_resuming_anywhere_is_bit_for_bit(method):
    a, b = (field.float() for field in uneven_rows(400))
    games = [Game(method) for _ in range(2)]
    whole, first = (game.optimizer(engine="native", window=120) for game in games)
    whole.stream((a, b))
    first.stream((a[:233], b[:233]))
    second = games[1].optimizer(engine="native")
    second.load_state_dict(first.state_dict())
    second.stream((a[233:], b[233:]))
    assert same_state(games[0].state_dict(), games[1].state_dict())


@pytest.mark.parametrize(("bad", "error"), [(float("nan"), ValueError), (-1.0, cm.DivergenceError)])
def test_a_failure_leaves_the_finished_stages_and_says_where_to_go_on(bad, error):
    def build():
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)

        def loss(batch):
            return (batch[0] @ x - batch[1].sqrt()).square().mean()

        return x, cm.CSVRG([x], loss, lr=0.01, inner_steps=3, seed=0)

    a, b = rows(300, dtype=torch.float64)
    b, spoiled = b.abs(), b.abs()
    spoiled[211] = bad
    (x, optimizer), (y, unbroken) = build(), build()
    with pytest.raises(error, match="first 211 rows") as caught:
        optimizer.stream((a, spoiled), predict=lambda batch: batch[0] @ x)
    assert (optimizer.samples, optimizer.stage, optimizer.waiting) == (211, 211, 0)
    optimizer.stream((a[211:], b[211:]))
    expected = unbroken.stream((a, b), predict=lambda batch: batch[0] @ y)
    assert torch.equal(x, y)
    torch.testing.assert_close(caught.value.predictions, expected[:211], rtol=0, atol=1e-9)


def test_ctrl_c_inside_the_native_call_loses_no_finished_stage(monkeypatch):
    def interrupted(*given):
        tape.run_tape(*given)
        if optimizer.samples > 200:
            raise KeyboardInterrupt

    build, (a, b) = game_of(cm.AutoSaddle, engine="native", window=150), rows(400, dtype=torch.float64)
    (game, optimizer, _), (other, unbroken, _) = build(), build()
    with monkeypatch.context() as patch:
        patch.setattr("torch_cminimax.optim._core.queue.run_tape", interrupted)
        with pytest.raises(KeyboardInterrupt):
            optimizer.stream((a, b))
    done = optimizer.samples
    assert 100 < done == optimizer.stage <= 200
    optimizer.stream((a[done:], b[done:]))
    unbroken.stream((a, b))
    assert torch.equal(game.point(), other.point())


@pytest.mark.parametrize("method", [cm.AutoSaddle, cm.CSVRE])
def test_a_live_feed_heeds_every_change_though_it_keeps_its_state(method):
    class Afresh(method):
        def run_stage(self, stage, z):
            return super().run_stage(stage, z)

    Afresh.__name__ = method.__name__  # By which a game chooses its options.
    changes = {
        40: lambda game, _: setattr(game, "penalty", 4.0),
        43: lambda game, _: game.x.data.mul_(0.5),
        46: lambda _, optimizer: optimizer.param_groups[0].update(lr=0.3 * optimizer.param_groups[0]["lr"]),
        49: lambda _, optimizer: optimizer.param_groups[1].update(constraint=cm.L2Ball(0.01)),
        52: lambda _, optimizer: setattr(optimizer, "batch_size", 2),
        55: lambda _, optimizer: setattr(optimizer, "window", 30),
        58: lambda _, optimizer: optimizer.forget([50]),
        61: lambda _, optimizer: optimizer.refresh(),
    }
    (a, b), points = rows(66, dtype=torch.float64), []
    for kind in (method, Afresh):
        game, optimizer, _ = game_of(kind, engine="native")()
        for row in range(66):
            changes.get(row, lambda *_: None)(game, optimizer)
            optimizer.observe((a[row : row + 1], b[row : row + 1]))
            optimizer.step()
        points.append(game.point())
    assert torch.equal(*points)


def test_rows_that_wait_join_the_first_stage():
    (a, b), (_, optimizer, _) = rows(9, dtype=torch.float64), game_of(cm.CSVRG, engine="native")()
    optimizer.observe((a[:2], b[:2]))
    with pytest.raises(ValueError, match="same width"):
        optimizer.stream((a[:, :2], b))
    assert optimizer.waiting == 2
    assert optimizer.stream((a[2:], b[2:]), samples_per_stage=3) is None
    assert (optimizer.stage, optimizer.samples) == (3, 9)


def test_hooks_and_subclasses_see_every_stage():
    class Counting(cm.CSVRG):
        def run_stage(self, stage, z):
            seen.append(stage.number)
            return super().run_stage(stage, z)

    seen, data = [], rows(30, dtype=torch.float64)
    game_of(Counting, engine="native")()[1].stream(data)
    hooked = game_of(cm.CSVRG, engine="native")()[1]
    hooked.register_step_post_hook(lambda optimizer, *_: seen.append(optimizer.stage))
    hooked.stream(data)
    assert seen == 2 * list(range(1, 31))


@pytest.mark.parametrize("kind", ["tuple", "number"])
def test_a_prediction_that_cannot_be_compiled_is_still_made_and_reported(kind):
    data, build = rows(20, dtype=torch.float64), game_of(cm.CSVRG, engine="native")
    (_, optimizer, predict), (_, other, expected) = build(), build()
    odd = {"tuple": lambda batch: (predict(batch), batch[1]), "number": lambda batch: predict(batch).item()}
    with pytest.warns(cm.EngineWarning, match="one at a time"):
        found = optimizer.stream(data, predict=odd[kind])
    found = found[0] if kind == "tuple" else found
    torch.testing.assert_close(found.double(), other.stream(data, predict=expected))


def test_a_change_in_the_loss_or_in_predict_takes_effect_at_the_next_call():
    (a, b), build = rows(80, dtype=torch.float64), game_of(cm.AutoSaddle, engine="native")
    (game, optimizer, _), (looped, slow, _) = build(), build()
    for part, penalty, power in ((slice(40), 1.0, 1), (slice(40, 80), 5.0, 2)):
        game.penalty = looped.penalty = penalty
        found = optimizer.stream((a[part], b[part]), predict=lambda batch, k=power: game.x[None] ** k)
        expected = by_loop(slow, (a[part], b[part]), 1, lambda batch, k=power: looped.x[None] ** k)
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-12)
