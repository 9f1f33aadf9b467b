"""Steps on a ``State`` act in the order written though they wait, and mistakes in them are named."""

import numpy as np
import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, same_state, stream
from tests.streams.helpers import HeavyBall, assert_like_the_loop, game_of
from torch_cminimax.optim import PerGroup, PerStep, State


def scale_step(oracle, state, *, by):
    state.z = by * state.z


def drawn_step(oracle, state, *, drawn, lr):
    state.z = state.z - lr * oracle(state.z, drawn)


def two_draws_step(oracle, state, *, first, second):
    state.z = state.z - 0.01 * (oracle(state.z, first) + oracle(state.z, second))


def reads_a_field(self, stage, state):
    stage.apply(scale_step, state, by=0.9)
    stage.apply(scale_step, state, by=1 / (1 + float(state.z.norm())))


def sets_a_field_that_a_waiting_step_reads(self, stage, state):
    if stage.number % 7 == 0:
        state.decay = state.z.new_tensor(1 / stage.number)


def changes_a_fields_shape(self, stage, state):
    if stage.number == 12:
        state.decay = torch.linspace(0.1, 0.6, 6, dtype=torch.float64)


def edits_the_memory(self, stage, state):
    if stage.number % 7 == 0:
        stage.memory["direction"] = -stage.memory["direction"]


def draws_in_turn(self, stage, state):
    stage.repeat(drawn_step, state, 2, drawn=stage.draw(stage.rows, 1), lr=0.01)
    stage.repeat(drawn_step, state, 1, drawn=stage.draw(stage.new, 2), lr=PerGroup([0.01, 0.02]))
    stage.repeat(two_draws_step, state, 2, first=stage.draw(stage.rows, 1), second=stage.draw(stage.rows, 1))


def uses_the_generator(self, stage, state):
    stage.repeat(drawn_step, state, 2, drawn=stage.draw(stage.rows, 1), lr=np.float64(0.01))
    if stage.number % 7 == 0:
        stage.apply(scale_step, state, by=float(torch.rand((), generator=stage.generator)))


def gives_a_tensor(self, stage, state):
    stage.apply(scale_step, state, by=torch.full((6,), 1 - 0.1 / stage.number, dtype=torch.float64))


def noisy_step(oracle, state, *, drawn, noise):
    state.z = state.z - 0.01 * oracle(state.z, drawn) + 0.01 * noise


def draws_noise(self, stage, state):
    noise = PerStep(lambda start, stop: torch.randn(stop - start, 6, generator=stage.generator))
    stage.repeat(noisy_step, state, 2, drawn=stage.draw(stage.rows, 1), noise=noise)


def adding_step(oracle, state, *, rows, count):
    state.direction = state.direction + 0.01 * count * oracle(state.decay.expand(6), rows)


def sweeps_every_other_row(self, stage, state):
    stage.sweep(adding_step, state, stage.rows[::-2])


def pulls_now_and_then(self, stage, state):
    if stage.number % 7 == 0:
        stage.pull_toward(torch.ones(6, dtype=torch.float64), [1.0, 1.0])
        stage.repeat(drawn_step, state, 1, drawn=stage.new, lr=0.1)


def changes_a_setting(self, stage, state):
    self.window = 30 if stage.number < 20 else 5
    stage.apply(scale_step, state, by=1 - len(stage.rows) / 300)


@pytest.mark.parametrize(
    "more",
    [
        reads_a_field,
        sets_a_field_that_a_waiting_step_reads,
        changes_a_fields_shape,
        edits_the_memory,
        draws_in_turn,
        uses_the_generator,
        gives_a_tensor,
        draws_noise,
        sweeps_every_other_row,
        pulls_now_and_then,
        changes_a_setting,
    ],
)
def test_steps_that_wait_give_what_they_would_have_given_at_once(more):
    class Varied(HeavyBall):
        def update_state(self, stage, state):
            super().update_state(stage, state)
            more(self, stage, state)

    data = rows(40, dtype=torch.float64)
    queued = assert_like_the_loop(game_of(Varied, engine="native"), data)
    at_once = game_of(Varied)()[1]
    at_once.stream(data)
    for mine, theirs in zip(queued.param_groups, at_once.param_groups, strict=True):
        torch.testing.assert_close(mine["params"], theirs["params"], rtol=0, atol=1e-12)


def in_place(oracle, state):
    state.z += 1


def returns_its_result(oracle, state):
    return state.z + 1


def reshapes(oracle, state):
    state.z = state.z[:2]


def reads_a_number(oracle, state):
    state.z = state.stages * state.z


@pytest.mark.parametrize("engine", ["native", "eager"])
@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda stage, state: stage.apply(in_place, state), "in place"),
        (lambda stage, state: stage.repeat(returns_its_result, state, 1), "returned a value"),
        (lambda stage, state: stage.apply(lambda oracle, state: None, state), "assigned none"),
        (lambda stage, state: stage.apply(lambda oracle, state: state.exists, state), "no field"),
        (lambda stage, state: stage.sweep(adding_step, state, range(4)), r"holds range\(0, 3\)"),
        (lambda stage, state: stage.repeat(drawn_step, state, 1, drawn=range(-1, 0), lr=0.1), "holds"),
        (
            lambda stage, state: stage.repeat(drawn_step, state, 1, drawn=stage.draw(range(0), 1), lr=0.1),
            "no rows",
        ),
        (lambda stage, state: state.z, "update_state returned"),
        (lambda stage, state: stage.apply(reshapes, state), "shape that it had"),
        (lambda stage, state: stage.apply(reads_a_number, state), "as inputs"),
        (lambda stage, state: setattr(state, "directoin", 0), "no field 'directoin'"),
        (lambda stage, state: delattr(state, "direction") or state.direction, "prepare_state"),
    ],
)
def test_a_mistake_in_a_method_is_named_and_changes_nothing(mistake, words, engine):
    class Mistaken(HeavyBall):
        def update_state(self, stage, state):
            super().update_state(stage, state)
            return mistake(stage, state) if stage.number == 3 else None

    game, data = Game(Mistaken), rows(3)
    optimizer = game.optimizer(engine=engine)
    stream(optimizer, data, 0, 2)
    before = game.point(), optimizer.state_dict()
    with pytest.raises((TypeError, AttributeError, IndexError, ValueError), match=words):
        stream(optimizer, data, 2, 3)
    optimizer.discard_waiting()
    assert same_state((game.point(), optimizer.state_dict()), before)


@pytest.mark.parametrize("name", ["_direction", "exists", "alarm"])
def test_a_field_whose_name_is_taken_is_refused(name):
    def declare():
        class Method(cm.ContinualOptimizer):
            state_type = type("Record", (State,), {"__annotations__": {name: float}})

    with pytest.raises(TypeError, match=f"field '{name}'"):
        declare()
