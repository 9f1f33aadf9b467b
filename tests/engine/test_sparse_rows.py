"""Sparse rows in the native loop, against autograd on their dense form."""

import pytest
import torch
from torch.nn.functional import linear

import torch_cminimax as cm
from tests.engine.harness import Probe, autograd
from torch_cminimax._history.sparse import as_csr


def wide(rows, width, entries, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(rows, width, generator=generator, dtype=dtype) / entries**0.5
    a *= torch.rand(rows, width, generator=generator) < entries / width
    a[1] = 0
    return a


LOSSES = {
    "vector": lambda a, w: (a @ w[0]).sigmoid().mean(),
    "layer": lambda a, w: linear(a, w, w[:, 0]).logsumexp(1).mean(),
    "two uses": lambda a, w: ((a @ w[:2].T) * (a @ w[2:4].tanh().T)).mean(),
    "cast twice": lambda a, w: (a.bool().double() @ w[0]).sigmoid().mean(),
    "made dense": lambda a, w: ((a.to_dense() + w[0]) @ w[1]).square().mean(),
    "dense only": lambda a, w: (a[:, 3:] * w[0, 3:]).sum(1).cos().mean(),
}


@pytest.mark.parametrize("rows", [1, 5])
@pytest.mark.parametrize("name", LOSSES)
def test_the_gradient_is_autograds(name, rows):
    a = wide(5, 30, 6)[:rows]
    w = torch.randn(7, 30, generator=torch.Generator().manual_seed(1), dtype=a.dtype).requires_grad_()
    probe = Probe([w], lambda a: LOSSES[name](a, w), engine="native")
    torch.testing.assert_close(probe.gradient(as_csr(a)), autograd(lambda a: LOSSES[name](a, w), [w], a))


@pytest.mark.parametrize("on_disk", [False, True])
def test_auto_saddle_takes_batches_of_wide_rows_to_the_optimum_and_never_makes_them_dense(on_disk, tmp_path):
    a, penalty = wide(300, 6000, 10), 1e-3
    b, w = a[:, ::2].sum(1), torch.zeros(6000, dtype=a.dtype, requires_grad=True)
    optimizer = cm.AutoSaddle(
        [w],
        lambda batch: (batch[0] @ w - batch[1]).square().mean() + penalty * w @ w,
        seed=0,
        history=cm.OnDisk(tmp_path) if on_disk else None,
    )
    optimizer.observe((as_csr(a), b))
    optimizer.step()
    best = a.T @ torch.linalg.solve(a @ a.T + 300 * penalty * torch.eye(300), b)
    assert torch.dist(w, best) < 1e-3 * best.norm()
    assert "range(64)" in optimizer.native_source()
    assert f"range({64 * 6000})" not in optimizer.native_source()


def test_auto_saddle_takes_smaller_batches_of_fuller_rows():
    w = torch.zeros(6000, dtype=torch.float64, requires_grad=True)
    optimizer = cm.AutoSaddle([w], lambda a: (a @ w - 1).square().mean(), seed=0)
    optimizer.observe(as_csr(wide(20, 6000, 40)))
    optimizer.step()
    assert "range(16)" in optimizer.native_source()  # 6,000 parameters cost as much as 19 such rows.


def test_a_column_past_the_width_is_refused():
    rows = as_csr(wide(5, 30, 6))
    rows.col_indices()[-1] = 30
    with pytest.raises(ValueError, match="outside 0 to 29"):
        cm.AutoSaddle([torch.zeros(30, requires_grad=True)], torch.sum).observe(rows)
