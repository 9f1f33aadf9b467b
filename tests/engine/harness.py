"""Compares an engine's gradient of a loss with autograd's."""

import torch

import torch_cminimax as cm


def _operator_step(oracle, z, *, rows):
    return oracle(z, rows)


class Probe(cm.ContinualOptimizer):
    """Keeps the operator of the new rows, as the engine computes it, and moves nothing."""

    def run_stage(self, stage, z):
        self.found = stage.repeat(_operator_step, z, 1, rows=stage.new)
        return z

    def gradient(self, batch):
        self.observe(batch)
        self.step()
        return self.found


def autograd(loss, params, batch):
    gradients = torch.autograd.grad(loss(batch), params, allow_unused=True, materialize_grads=True)
    return torch.cat([gradient.reshape(-1) for gradient in gradients])


def assert_follows_autograd(loss, params, batch, probe=None, engine="native"):
    params = list(params)
    found = (probe or Probe(params, loss, engine=engine)).gradient(batch)
    tolerance = 1e-10 if found.dtype == torch.float64 else 2e-5
    assert found.isfinite().all()
    torch.testing.assert_close(found, autograd(loss, params, batch), rtol=tolerance, atol=tolerance)
