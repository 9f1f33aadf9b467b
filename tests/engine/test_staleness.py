"""Whatever changes between stages reaches the native engine, and without needless compiling."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream
from tests.engine.harness import Probe, assert_follows_autograd
from torch_cminimax._engine.native.cache import kernel_for


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, strength):
        ctx.strength = strength
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        return -ctx.strength * gradient, None


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.tensor([0.3, -0.2, 0.5], dtype=torch.float64))
        self.register_buffer("scale", torch.ones(3, dtype=torch.float64))
        self.first = self.second = torch.ones(3, dtype=torch.float64)
        self.number, self.count, self.columns, self.array = 0.7, 1, [0, 1], np.ones(3)


def grow(model):
    model.number *= 1.1
    model.count += 1


def edit_array(model):
    model.array += 1


# By name: a term of the loss, what changes between stages, and how many kernels all stages may need.
CHANGES = {
    "number": (lambda m, x: m.number * x + x / m.count + x.clamp(max=m.number - 0.6), grow, 1),
    "tiny change": (lambda m, x: m.number * x, lambda m: setattr(m, "number", m.number + 1e-7), 1),
    "keyword": (lambda m, x: F.huber_loss(9 * x, 0 * x, delta=m.number, reduction="none"), grow, 1),
    "exponent": (lambda m, x: x.abs() ** m.number, grow, 1),
    "made into a tensor": (lambda m, x: torch.tensor([m.number, 1, 2], dtype=x.dtype) * x, grow, 1),
    "buffer": (lambda m, x: m.scale * x, lambda m: m.scale.mul_(1.5), 1),
    "rebound buffer": (lambda m, x: m.scale * x, lambda m: setattr(m, "scale", m.scale + 1), 1),
    "one of two names": (lambda m, x: m.first * x + m.second, lambda m: setattr(m, "first", m.first + 1), 2),
    "array": (lambda m, x: torch.from_numpy(m.array.copy()) * x, edit_array, 1),
    "list": (lambda m, x: x[:, m.columns], lambda m: m.columns.__setitem__(0, (m.columns[0] + 1) % 3), 1),
    "mode": (lambda m, x: x.exp() if m.training else x, lambda m: m.train(not m.training), 2),
    "custom backward": (lambda m, x: Reverse.apply(x, m.number), grow, 1),
    "hook": (lambda m, x: x, lambda m: m.count == 1 and (grow(m), m.x.register_hook(lambda g: 7 * g)), 2),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen_at_the_next_stage(name):
    term, change, most_kernels = CHANGES[name]
    model, batch = Model(), rows(1, dtype=torch.float64)[0]

    def loss(a):
        return (term(model, a * model.x) + 1).square().mean()

    probe, compiled_before, seen = Probe([model.x], loss, engine="native"), kernel_for.cache_info().misses, []
    for _ in range(4):
        assert_follows_autograd(loss, [model.x], batch, probe)
        seen.append(probe.found)
        change(model)
    assert not torch.equal(seen[0], seen[1])
    assert kernel_for.cache_info().misses - compiled_before <= most_kernels


def test_a_number_in_a_custom_backward_pass_needs_no_new_step():
    model, batch = Model(), rows(1, dtype=torch.float64)[0]

    def loss(a):
        return Reverse.apply(a * model.x, model.number).square().mean()

    probe, loops = Probe([model.x], loss, engine="native"), []
    for model.number in (0, 0.5, 1.0):
        assert_follows_autograd(loss, [model.x], batch, probe)
        loops += probe._run.engine._loops.values()
    assert all(loop is loops[0] for loop in loops)


class Shrinking(cm.Constraint):
    bound = 0.3

    def project(self, x):
        return x.clamp(-self.bound, self.bound)


def test_changed_rates_and_constraints_are_seen():
    points = []
    for engine in ("eager", "native"):
        game, custom = Game(cm.CSVRG, dtype=torch.float64), Shrinking()
        groups = game.groups()
        groups[1]["constraint"] = custom
        optimizer = game.optimizer(groups=groups, engine=engine)
        for stage in range(6):
            compiled = kernel_for.cache_info().misses
            stream(optimizer, rows(8, dtype=torch.float64), stage, stage + 1)
            optimizer.param_groups[0].update(lr=0.1 / (stage + 1), constraint=cm.L2Ball(0.1 / (stage + 1)))
            custom.bound = 0.01 / (stage + 1)
        assert kernel_for.cache_info().misses == compiled
        points.append(game.point())
    torch.testing.assert_close(*points, rtol=0, atol=1e-12)
