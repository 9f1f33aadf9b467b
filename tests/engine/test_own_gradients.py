"""A loss may take gradients of its own, on the native engine too."""

import pytest
import torch

from tests.engine.harness import Probe, assert_follows_autograd


def penalty(fit, a):
    (slope,) = torch.autograd.grad(fit(a).sum(), a, create_graph=True)
    return fit(a).mean() + slope.square().sum(1).mean()


def attack_by_backward(fit, a):
    fit(a).mean().backward(inputs=[a])
    return fit(a.detach() + 0.1 * a.grad.sign()).mean()


@pytest.mark.parametrize("term", [penalty, attack_by_backward])
def test_it_follows_autograd_from_stage_to_stage(term):
    torch.manual_seed(0)
    x = torch.randn(3, dtype=torch.float64, requires_grad=True)

    def loss(a):
        return term(lambda a: (a @ x).sin(), a.detach().requires_grad_())

    probe = Probe([x], loss, engine="native")
    for batch in torch.randn(5, 2, 3, dtype=torch.float64):
        assert_follows_autograd(loss, [x], batch, probe)
        x.data.neg_()
