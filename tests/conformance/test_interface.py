"""What every optimizer does in an ordinary loop."""

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream, takes, unbroken, unbroken_point
from torch_cminimax.problems import FairClassification


def test_it_runs_with_no_arguments_but_the_loss(method):
    game = Game(method)
    optimizer = method(game.groups(), game.loss)
    assert isinstance(optimizer, torch.optim.Optimizer)
    optimizer.observe(rows(40))
    start = cm.gradient_mapping(optimizer)
    for _ in range(3):
        optimizer.step()
    assert cm.gradient_mapping(optimizer) < 0.7 * start
    assert (optimizer.stage, optimizer.samples, optimizer.engine) == (3, 40, "native")
    assert {type(count) for count in (optimizer.ifo, optimizer.stage, optimizer.samples)} == {int}


def test_native_follows_eager(method):
    results = []
    for engine in ("eager", "native"):
        game, data = Game(method, dtype=torch.float64), rows(64, dtype=torch.float64)
        optimizer = game.optimizer(engine=engine)
        stream(optimizer, data, 0, 6)
        stream(optimizer, data, 6, 26, rows_per_stage=20)
        optimizer.step()
        results.append((game.point(), optimizer.ifo))
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=1e-9)


def test_ifo_is_the_gradients_really_evaluated(method):
    game, evaluated = Game(method), []

    def loss(batch):
        value = game.loss(batch)
        if value.requires_grad:
            # A graph of the gradient is kept only for a Jacobian, which counts once for each of six parameters.
            value.register_hook(lambda _: evaluated.append(len(batch[0]) * (1 + 6 * torch.is_grad_enabled())))
        return value

    optimizer = game.optimizer(loss, **{"lr": "auto"} if takes(method, "lr") else {})
    stream(optimizer, rows(64), 0, 2)
    stream(optimizer, rows(64), 2, 5, rows_per_stage=3)
    stream(optimizer, rows(64), 5, 45, rows_per_stage=20)
    optimizer.step()
    assert optimizer.ifo == sum(evaluated) > 0
    before = optimizer.ifo
    cm.gradient_mapping(optimizer)
    assert optimizer.ifo == before


def test_the_closure_is_called_once_and_first(kind):
    game, optimizer = unbroken(kind, 1)
    point, seen = game.point(), []
    with torch.no_grad():
        value = optimizer.step(lambda: seen.append((game.point(), torch.is_grad_enabled())) or "value")
    assert value == "value"
    assert [(torch.equal(then, point), enabled) for then, enabled in seen] == [(True, True)]


def test_step_hooks_are_called_once_a_stage(kind):
    optimizer, calls = Game(kind).optimizer(), []
    optimizer.register_step_pre_hook(lambda *_: calls.append(("before", optimizer.stage)))
    optimizer.register_step_post_hook(lambda *_: calls.append(("after", optimizer.stage)))
    stream(optimizer, rows(2), 0, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    stream(optimizer, rows(2), 1, 2)
    assert calls == [("before", 0), ("after", 1), ("before", 1), ("after", 2)]


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_makes_no_difference(kind, context):
    if kind is cm.ReplayAdam and isinstance(context(), torch.autocast):
        pytest.skip("This method follows the caller's autocast.")
    game = Game(kind)
    optimizer = game.optimizer()
    with context():
        stream(optimizer, rows(64), 0, 3)
        mapping = cm.gradient_mapping(optimizer)
    assert mapping == cm.gradient_mapping(optimizer)
    stream(optimizer, rows(64), 3, 4)
    assert torch.equal(game.point(), unbroken_point(kind, 4))


def test_the_history_is_a_copy(kind):
    game, data = Game(kind), rows(64)

    def careless_loss(batch):
        value = game.loss(tuple(field.clone() for field in batch))
        batch[0].zero_()
        return value

    optimizer, reused = game.optimizer(careless_loss), tuple(field[:1].clone() for field in data)
    for k in range(5):
        for buffer, field in zip(reused, data, strict=True):
            buffer.copy_(field[k : k + 1])
        optimizer.observe(reused)
        reused[0].fill_(99)
        optimizer.step()
    assert torch.equal(game.point(), unbroken_point(kind, 5))


def test_float64_rows_serve_a_float32_model(kind):
    data = tuple(field.double() for field in rows(64))
    assert torch.equal(unbroken(kind, 4, data)[0].point(), unbroken_point(kind, 4))


def test_a_seed_decides_the_run_and_the_global_generator_is_left_alone(method):
    points = []
    for outside in (1, 2):
        torch.manual_seed(outside)
        game = Game(method, torch.nn.Dropout(0.3))
        before = torch.get_rng_state()
        stream(game.optimizer(), rows(64), 0, 5)
        assert torch.equal(torch.get_rng_state(), before)
        points.append(game.point())
    assert torch.equal(*points)


def test_frozen_and_unused_parameters_stay_put(method):
    game = Game(method)
    frozen, unused = torch.ones(2), torch.nn.Parameter(torch.zeros(2))
    groups = game.groups()
    groups[0]["params"] += [frozen, unused]
    stream(game.optimizer(groups=groups), rows(64), 0, 3)
    assert (frozen.tolist(), unused.abs().max().item()) == ([1, 1], 0)
    assert not torch.equal(game.point(), Game(method).point())


def test_a_tied_parameter_is_one_variable(kind):
    game = Game(kind)
    groups = game.groups()
    groups[0]["params"] *= 2
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = game.optimizer(groups=groups)
    stream(optimizer, rows(64), 0, 3)
    assert torch.equal(game.point(), unbroken_point(kind, 3))


def test_the_model_can_be_added_to_frozen_and_cast_later(method):
    game, data = Game(method), rows(64)
    extra = torch.nn.Parameter(torch.zeros(()))
    optimizer = game.optimizer(lambda batch: game.loss(batch) + (extra - 1).square())
    stream(optimizer, data, 0, 2)
    optimizer.add_param_group({"params": [extra], "constraint": cm.Box(-2, 2)})
    stream(optimizer, data, 2, 6, rows_per_stage=4)
    assert extra > 0

    game.x.requires_grad_(False)
    x, y = game.x.clone(), game.y.detach().clone()
    stream(optimizer, data, 6, 12, rows_per_stage=6)
    assert (torch.equal(game.x, x), torch.equal(game.y, y)) == (True, False)

    game.double()
    with pytest.raises(ValueError, match="one dtype and device"):
        optimizer.step()
    extra.data = extra.data.double()
    stream(optimizer, data, 12, 24, rows_per_stage=12)
    assert optimizer.stage == 5


def test_one_class_so_far_gives_finite_results(method):
    problem = FairClassification(3)
    groups = [group | {"constraint": cm.L2Ball(5.0)} for group in problem.param_groups()]
    if Game(method).minimizes:
        groups = groups[:1]
    optimizer = Game(method).optimizer(problem.loss, groups)
    stream(optimizer, (rows(8)[0], torch.ones(8), torch.ones(8)), 0, 8)
    assert problem.weight.isfinite().all()
    assert problem.weight.any()


def test_a_stage_starts_from_what_the_parameters_hold(method):
    game, optimizer = unbroken(method, 3)
    with torch.no_grad():
        game.x.copy_(torch.tensor([-0.5, 0.5, -0.5]))
    stream(optimizer, rows(64), 3, 6, rows_per_stage=3)
    other, expected = unbroken(method, 3)
    stream(expected, rows(64), 3, 6, rows_per_stage=3)
    assert not torch.equal(game.point(), other.point())
