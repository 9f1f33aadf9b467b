import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game
from torch_cminimax._history.sparse import slice_rows

COUNTERS = ("stage", "samples", "held", "waiting", "ifo", "refreshes")


def by_loop(optimizer, data, size, predict):
    found = []
    for start in range(0, len(data[0]), size):
        batch = tuple(slice_rows(field, start, start + size) for field in data)
        with torch.no_grad():
            found.append(predict(batch).clone())
        optimizer.observe(batch)
        optimizer.step()
    return torch.cat(found)


def assert_like_the_loop(build, data, size=1):
    """``build`` gives a model, its optimizer and what to predict."""
    (looped, slow, predict), (streamed, fast, predict_again) = build(), build()
    expected = by_loop(slow, data, size, predict)
    found = fast.stream(data, samples_per_stage=size, predict=predict_again)
    assert [getattr(fast, name) for name in COUNTERS] == [getattr(slow, name) for name in COUNTERS]
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(streamed.state_dict(), looped.state_dict(), rtol=0, atol=1e-9)
    assert fast.step_sizes == pytest.approx(slow.step_sizes)
    return fast


def game_of(method, **options):
    def build():
        game = Game(method, dtype=torch.float64)
        return game, game.optimizer(**options), lambda batch: batch[0] @ game.x

    return build


class Momentum(cm.optim.State):
    direction: torch.Tensor
    decay: torch.Tensor = cm.optim.State.unsaved()
    stages: int = 0


def heavy_ball_step(oracle, state, *, lr, rows):
    state.direction = state.decay * state.direction + oracle(state.z, rows)
    state.z = oracle.project(state.z - lr * state.direction)


class HeavyBall(cm.ContinualOptimizer):
    """Every step is on the new rows, so that it can be written out by hand."""

    state_type = Momentum
    prepared = 0

    def prepare_state(self, stage, state):
        self.prepared += 1
        state.decay = state.z.new_tensor(0.5)
        if not state.exists:
            state.direction = torch.zeros_like(state.z)

    def update_state(self, stage, state):
        state.stages += 1
        stage.repeat(
            heavy_ball_step, state, self.steps_in(stage), lr=self.rates(stage, state), rows=stage.new
        )
