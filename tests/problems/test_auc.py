"""The AUC problem against the pairwise loss that it stands for, and against scikit-learn."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

import torch_cminimax as cm
from torch_cminimax.problems import AUCMaximization


def drifting(count=120):
    """No positives in the first ten rows, and ever more after them."""
    generator = torch.Generator().manual_seed(0)
    positive = torch.rand(count, generator=generator) < (torch.arange(count) - 10) / count
    a = torch.randn(count, 3, generator=generator) * (1 + positive[:, None]) / 2 + positive[:, None] / 2
    return a.double(), positive.double() * 2 - 1


def pairwise_optimum(a, b):
    differences = (a[b > 0, None] - a[None, b < 0]).flatten(0, 1)
    return torch.linalg.lstsq(differences, torch.ones_like(differences[:, :1])).solution[:, 0]


def stream(problem, data, **options):
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, seed=0, **options)
    for batch in zip(*(field.split(1) for field in data), strict=True):
        optimizer.observe(batch)
        optimizer.step()
        yield optimizer


@pytest.mark.parametrize("fixed", [False, True])
def test_the_saddle_point_minimizes_the_pairwise_loss(fixed):
    a, b = drifting()
    share = (b > 0).double().mean().item()
    problem = AUCMaximization(3, positive_share=share if fixed else None).double()
    *_, optimizer = stream(problem, (a, b), lr=0.01, inner_steps=1000)
    for _ in range(15):
        optimizer.step()
    assert_close(problem.weight.detach(), pairwise_optimum(a, b), atol=1e-6, rtol=0)


def test_the_snapshots_mean_stays_true_as_the_share_drifts():
    a, b = drifting()
    problem, at_snapshot = AUCMaximization(3).double(), AUCMaximization(3).double()
    params = [p for group in at_snapshot.param_groups() for p in group["params"]]
    for seen, optimizer in enumerate(stream(problem, (a, b), lr=0.01, inner_steps=1000, alpha=0.5), start=1):
        for param, value in zip(params, optimizer.snapshot, strict=True):
            param.detach().copy_(value)
        *descent, ascent = torch.autograd.grad(at_snapshot.loss((a[:seen], b[:seen])), params)
        mean = optimizer.state_dict()["continual"]["progress"]["memory"]["mean"]
        assert_close(mean, torch.hstack([*descent, -ascent]))
        assert problem.share.item() == pytest.approx((b[:seen] > 0).double().mean().item(), abs=0.01)


@pytest.mark.parametrize("label", [-1.0, 1.0])
def test_one_class_alone_stays_finite(label):
    a, _ = drifting(30)
    problem = AUCMaximization(3).double()
    *_, optimizer = stream(problem, (a, torch.full_like(a[:, 0], label)), lr=0.01, inner_steps=1000)
    assert cm.gradient_mapping(optimizer) < 1e-3
    assert problem.weight.norm() < 10


def test_its_score_matches_logistic_regression():
    a, b = load_breast_cancer(return_X_y=True)
    a = (a - a.mean(0)) / a.std(0)
    problem = AUCMaximization(30)
    rows = torch.tensor(a[::2], dtype=torch.float32), torch.tensor(2.0 * b[::2] - 1, dtype=torch.float32)
    list(stream(problem, rows, lr=1e-3, inner_steps=1000))
    scores = problem(torch.tensor(a[1::2], dtype=torch.float32)).detach().numpy()
    reference = LogisticRegression().fit(a[::2], b[::2]).decision_function(a[1::2])
    assert roc_auc_score(b[1::2], scores) > roc_auc_score(b[1::2], reference) - 0.01
    assert np.mean((scores > 0) == b[1::2]) > 0.93


@pytest.mark.parametrize("share", [0, 1, 1.2])
def test_an_impossible_share_is_refused(share):
    with pytest.raises(ValueError, match="positive_share must be"):
        AUCMaximization(3, positive_share=share)
