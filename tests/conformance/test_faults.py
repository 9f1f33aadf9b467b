"""Whatever goes wrong, the error says what, and nothing is lost."""

import math

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, same_state, stream, takes, unbroken, unbroken_point


class Fuse(torch.nn.Module):
    """Raises at its n-th call from now."""

    def __init__(self):
        super().__init__()
        self.calls, self.blows_at, self.error = 0, None, None

    def forward(self, a):
        self.calls += 1
        if self.calls == self.blows_at:
            raise self.error
        return a


@pytest.mark.parametrize(("error", "done"), [(ZeroDivisionError, 0), (KeyboardInterrupt, 4)])
def test_a_stage_that_is_cut_short_leaves_no_trace(method, error, done):
    data = rows(64)
    reference = Game(method, Fuse())
    expected = reference.optimizer()
    stream(expected, data, 0, done)
    calls_before = reference.between.calls
    stream(expected, data, done, done + 1)
    last_call = reference.between.calls
    if last_call == calls_before:
        pytest.skip("This method rests in this stage.")
    stream(expected, data, done + 1, 7)

    game = Game(method, Fuse())
    game.between.blows_at, game.between.error = last_call, error
    optimizer = game.optimizer()
    stream(optimizer, data, 0, done)
    optimizer.observe(tuple(field[done : done + 1] for field in data))
    point, state = game.point(), optimizer.state_dict()
    with pytest.raises(error):
        optimizer.step()
    assert torch.equal(game.point(), point)
    assert same_state(optimizer.state_dict(), state)

    optimizer.step()
    stream(optimizer, data, done + 1, 7)
    assert torch.equal(game.point(), reference.point())
    assert optimizer.ifo == expected.ifo


def test_a_stage_that_goes_non_finite_is_undone(method):
    game = Game(method)
    optimizer, data = game.optimizer(), rows(64)
    stream(optimizer, data, 0, 1)
    optimizer.observe(tuple(field[1:4] for field in data))
    point, game.penalty = game.point(), math.nan
    with pytest.raises(cm.DivergenceError, match=r"[Ss]tage 2"):
        optimizer.step()
    assert torch.equal(game.point(), point)
    game.penalty = 1.0
    optimizer.step()
    assert (optimizer.stage, optimizer.samples) == (2, 4)


def with_nan():
    a, b = rows(3)
    a[2, 1] = math.nan
    return a, b


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (with_nan(), "Field 0 .* row 2"),
        ((rows(2)[0], torch.tensor([0, math.inf])), "Field 1 .* row 1"),
        (rows(0), "no rows"),
        ((torch.zeros(2, 4), torch.zeros(2)), r"Field 0 .* shape \(4,\)"),
        (rows(2, dtype=torch.float64), "Field 0 .*float64"),
        ((torch.zeros(2, 3), torch.zeros(3)), "Field 1 .* 3 rows"),
        ({"a": rows(2)[0], "b": rows(2)[1]}, "dict"),
        (rows(2)[:1], "1 tensors"),
        ((rows(2)[0].numpy(), rows(2)[1]), "Field 0 .* not a tensor"),
        ((torch.zeros(1, 3), torch.tensor(1.0)), "Field 1 .* no row dimension"),
    ],
)
def test_a_bad_batch_is_refused_whole(kind, batch, message):
    optimizer = Game(kind).optimizer()
    optimizer.observe(rows(2))
    state = optimizer.state_dict()
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.observe(batch)
    assert same_state(optimizer.state_dict(), state)


def test_a_step_before_any_rows_says_what_is_missing(kind):
    with pytest.raises(RuntimeError, match=r"observe.*RevealBatch"):
        Game(kind).optimizer().step()


@pytest.mark.parametrize(
    ("reduce", "message"), [(torch.sum, "sums over the rows"), (torch.clone, "not a scalar")]
)
def test_a_loss_that_is_no_mean_is_refused(method, reduce, message):
    if method is cm.ReplayAdam and reduce is torch.sum:
        pytest.skip("This method takes any scalar.")
    game = Game(method)
    optimizer = game.optimizer(lambda batch: reduce(game.row_losses(batch)))
    optimizer.observe(rows(1))
    with pytest.raises(ValueError, match=message):
        optimizer.step()
    assert optimizer.stage == 0


def test_rows_that_the_loss_cannot_take_can_be_discarded(kind):
    game, data = Game(kind), rows(64)
    optimizer = game.optimizer()
    optimizer.observe((torch.zeros(2, 5), torch.zeros(2)))
    with pytest.raises(RuntimeError, match="discard_waiting"):
        optimizer.step()
    assert optimizer.discard_waiting() == 2
    stream(optimizer, data, 0, 3)
    optimizer.observe(rows(4, seed=1))
    assert optimizer.discard_waiting() == 4
    stream(optimizer, data, 3, 6)
    assert torch.equal(game.point(), unbroken_point(kind, 6))


@pytest.mark.parametrize("engine", ["eager", "auto"])
def test_batch_norm_works_in_eval_mode_only(kind, engine):
    if kind is cm.ReplayAdam:
        pytest.skip("This method trains BatchNorm.")
    game = Game(kind, torch.nn.BatchNorm1d(3).requires_grad_(False))
    optimizer = game.optimizer(engine=engine)
    optimizer.observe(rows(4))
    with pytest.raises(ValueError, match=r"BatchNorm.*ReplayAdam.*eval"):
        optimizer.step()
    assert not game.between.running_mean.any()
    if engine == "eager":
        game.eval()
        optimizer.step()
        game.train()
        optimizer.observe(rows(4, seed=1))
        with pytest.raises(ValueError, match=r"BatchNorm.*eval"):
            optimizer.step()


def test_a_grad_scaler_is_refused(kind):
    game, optimizer = unbroken(kind, 1)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(game.loss(rows(1))).backward()
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(optimizer)
    optimizer.step()
    assert optimizer.stage == 2


@pytest.mark.parametrize(
    "bad",
    [{"lr": -1.0}, {"lr": "fast"}, {"inner_steps": 0}, {"batch_size": 1.5}, {"engine": "gpu"}, {"seed": "a"}],
)
def test_a_bad_argument_is_named(method, bad):
    (name,) = bad
    with pytest.raises(ValueError if takes(method, name) else TypeError, match=name):
        Game(method).optimizer(**bad)
