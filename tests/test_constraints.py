"""Projections, linear oracles and diameters, against each set's definition and its support function."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torch_cminimax as cm

SHAPES = [(1, 1), (1, 5), (3, 7), (7, 3), (4, 4)]


@dataclass
class Case:
    """``excess`` is above zero only outside the set, and ``support(g)`` is the largest ⟨g, u⟩ on it."""

    constraint: cm.Constraint
    excess: Callable
    support: Callable


def singular_values(x):
    return np.linalg.svd(x, compute_uv=False)


CASES = [
    Case(cm.L2Ball(2.0), lambda x: np.linalg.norm(x) - 2, lambda g: 2 * np.linalg.norm(g)),
    Case(cm.L1Ball(2.0), lambda x: abs(x).sum() - 2, lambda g: 2 * abs(g).max()),
    Case(cm.NuclearBall(2.0), lambda x: singular_values(x).sum() - 2, lambda g: 2 * singular_values(g)[0]),
    Case(cm.Simplex(2.0), lambda x: max(-x.min(), abs(x.sum() - 2)), lambda g: 2 * g.max()),
    Case(
        cm.Box(-0.5, 2.0),
        lambda x: max(-0.5 - x.min(), x.max() - 2),
        lambda g: np.maximum(-0.5 * g, 2 * g).sum(),
    ),
    Case(
        cm.NonNegativeBall(2.0),
        lambda x: max(-x.min(), np.linalg.norm(x) - 2),
        lambda g: 2 * np.linalg.norm(g.clip(min=0)),
    ),
]


@pytest.fixture(params=CASES, ids=lambda case: type(case.constraint).__name__)
def case(request):
    return request.param


@pytest.fixture(params=[(torch.float32, 2e-5), (torch.float64, 1e-12)], ids=["float32", "float64"])
def precision(request):
    return request.param


def points(dtype, scales=(1e-3, 0.3, 1.0, 1e3)):
    """Zero, and at each scale: random, one-signed, tied, equal, rank-one and mostly zero entries."""
    generator = torch.Generator().manual_seed(0)
    for shape in SHAPES:
        yield torch.zeros(shape, dtype=dtype)
        for scale in scales:
            x = torch.randn(shape, generator=generator, dtype=dtype)
            for kind in (x, x.abs(), -x.abs(), x.round(), x * 0 + 1, x[:, :1] * x[:1], torch.eye(*shape)):
                yield scale * kind.to(dtype)


def array(x):
    return x.double().numpy()


def test_a_projection_is_feasible_idempotent_and_nearest(case, precision):
    dtype, tolerance = precision
    for x in points(dtype):
        given, p = x.clone(), case.constraint.project(x)
        assert (p.shape, p.dtype, torch.equal(x, given)) == (x.shape, dtype, True)
        assert case.excess(array(p)) <= tolerance
        torch.testing.assert_close(case.constraint.project(p), p, rtol=0, atol=tolerance)
        # p is nearest exactly if no point of the set lies farther than p in the direction x − p.
        away = array(x) - array(p)
        assert case.support(away) - (away * array(p)).sum() <= tolerance * max(1.0, float(x.norm()))


def test_points_inside_and_on_the_boundary_stay_put(case, precision):
    dtype, tolerance = precision
    for g in points(dtype, scales=[1.0]):
        vertex, other = case.constraint.linear_minimizer(g), case.constraint.linear_minimizer(g.roll(1) - 1)
        for x in (vertex, vertex.lerp(other, 0.3)):
            torch.testing.assert_close(case.constraint.project(x), x, rtol=0, atol=tolerance)
            assert case.constraint.contains(x)


def test_a_linear_minimizer_is_feasible_and_optimal_at_any_scale(case, precision):
    dtype, tolerance = precision
    for g in points(dtype, scales=(1e-30, 1e-9, 1.0, 1e30)):
        given, vertex = g.clone(), case.constraint.linear_minimizer(g)
        assert (vertex.shape, vertex.dtype, torch.equal(g, given)) == (g.shape, dtype, True)
        assert case.excess(array(vertex)) <= tolerance
        least = -case.support(-array(g))
        assert (array(g) * array(vertex)).sum() - least <= tolerance * np.linalg.norm(array(g))


def test_contains_agrees_with_the_definition(case):
    judged = set()
    for x in points(torch.float64):
        edge = case.constraint.project(x)
        for point in (x, edge, edge.lerp(x, 1e-3)):
            excess = case.excess(array(point))
            if not 0 < excess < 1e-4:
                assert case.constraint.contains(point) == (excess <= 0)
                judged.add(bool(excess <= 0))
    assert judged == {False, True}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_diameter_is_reached_and_not_passed(case, shape):
    directions = [g for g in points(torch.float64, scales=[1.0]) if g.shape == shape]
    directions += list(torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape))
    vertices = [case.constraint.linear_minimizer(sign * g).flatten() for g in directions for sign in (1, -1)]
    widest = torch.pdist(torch.stack(vertices)).max()
    assert case.constraint.diameter(torch.empty(shape, device="meta")) == pytest.approx(float(widest))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_projection_does_not_hide_nan(case, dtype):
    x = torch.ones(3, 4, dtype=dtype)
    x[1, 2] = math.nan
    assert case.constraint.project(x).isnan().any()


def test_a_box_takes_a_bound_for_each_entry():
    box = cm.Box(torch.tensor([0.0, -1.0, 2.0]), torch.tensor([3.0, 3.0, 2.0]))
    assert box.project(torch.tensor([-5.0, 0.5, 5.0])).tolist() == [0, 0.5, 2]
    assert box.linear_minimizer(torch.tensor([-1.0, 1.0, 0.0])).tolist() == [3, -1, 2]
    assert box.diameter(torch.empty(3)) == 5


def test_an_open_box_projects_but_has_no_linear_minimizer():
    box, x = cm.Box(0, math.inf), torch.tensor([-1.0, 1e30])
    assert torch.equal(box.project(x), x.relu())
    assert box.diameter(x) == math.inf
    with pytest.raises(ValueError, match="finite bounds"):
        box.linear_minimizer(x)


@pytest.mark.parametrize("shape", [(20, 500), (300, 300), (400, 260)])
@pytest.mark.parametrize("spectrum", ["random", "flat", "rank one", "zero"])
def test_the_nuclear_oracle_needs_no_full_decomposition(shape, spectrum, precision, monkeypatch):
    dtype, tolerance = precision
    x = 1e-8 * torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)
    g = {"random": x, "flat": torch.eye(*shape, dtype=dtype), "rank one": x[:, :1] * x[:1], "zero": 0 * x}[
        spectrum
    ]
    top = singular_values(array(g))[0]
    for name in ("svd", "svdvals", "eigh"):
        monkeypatch.delattr(torch.linalg, name)
    vertex, again = (cm.NuclearBall(2.0).linear_minimizer(g) for _ in range(2))
    assert torch.equal(vertex, again)
    assert (array(g) * array(vertex)).sum() == pytest.approx(-2 * top, rel=tolerance, abs=0)
    assert singular_values(array(vertex)).sum() <= 2 + tolerance


def test_the_nuclear_projection_keeps_small_singular_values_in_float32():
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(n, 4, generator=generator)).Q for n in (4, 50))
    x = left * torch.tensor([10, 1, 1e-2, 2e-3]) @ right.T
    projected = cm.NuclearBall(11.008).project(x)
    np.testing.assert_allclose(
        singular_values(array(projected)), [9.999, 0.999, 9e-3, 1e-3], rtol=0, atol=1e-5
    )


@pytest.mark.parametrize("kind", [cm.L2Ball, cm.L1Ball, cm.NuclearBall, cm.NonNegativeBall, cm.Simplex])
@pytest.mark.parametrize("size", [0, -1.0, math.inf, math.nan, "1"])
def test_a_bad_size_is_refused(kind, size):
    with pytest.raises(ValueError, match="above 0"):
        kind(size)


def test_other_misuse_is_named():
    with pytest.raises(ValueError, match="low <= high"):
        cm.Box(1, 0)
    for method in ("project", "linear_minimizer", "contains"):
        with pytest.raises(ValueError, match="one matrix"):
            getattr(cm.NuclearBall(1.0), method)(torch.ones(3))
    with pytest.raises(NotImplementedError, match="linear_minimizer"):
        cm.Constraint().linear_minimizer(torch.ones(3))
