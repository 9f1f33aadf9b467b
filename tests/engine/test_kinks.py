"""Values and gradients at kinks, at ties and on NaN, on the native engine against the installed torch's autograd.

A case maps x and y to anything. Along their rows, they hold every pair of some special numbers.
"""

import math
from functools import partial

import pytest
import torch
from torch.nn import functional as F

from tests.engine.harness import Probe, assert_follows_autograd, autograd

NUMBERS = [-3.0, -1.0, -0.5, 0.0, 0.5, 1.0, 3.0, 6.0, math.nan, math.inf, -math.inf]


def of_x(function, *args, **kwargs):
    return lambda x, y: function(x, *args, **kwargs)


def without_nan(function):
    """torch's own gradient at a NaN differs between its vector and its scalar loops."""
    return lambda x, y: (function(torch.where(x.isnan(), 0, x)), function(x.detach()))


def of_rows(function, *args, **kwargs):
    """Each row has a tie."""
    return lambda x, y: function(torch.stack([x, y, x.detach(), y.roll(13)], 1), *args, **kwargs)


FAMILIES = {
    "clamps": {
        "min": of_x(torch.clamp, min=0),
        "max": of_x(torch.clamp, max=0.5),
        "both": of_x(torch.Tensor.clamp, -1, 0.5),
        "clip": of_x(torch.clip, None, 1),
        "equal bounds": of_x(torch.clamp, 0.5, 0.5),
        "crossed bounds": of_x(torch.clamp, 1, -1),
        "infinite bounds": of_x(torch.clamp, -math.inf, math.inf),
        "clamp_min": of_x(torch.clamp_min, 0.5),
        "clamp_max": of_x(torch.Tensor.clamp_max, max=0.5),
        "in place": lambda x, y: (x * 1).clamp_(0, 1),
        "in place, unassigned": lambda x, y: ((out := x * 1).clamp_min_(0), out)[1],
        "by keyword": lambda x, y: torch.clamp(input=x, min=0),
        "by a tensor": lambda x, y: x.clamp(min=y),
        "by two": lambda x, y: x.clamp(y, y.roll(13)),
    },
    "activations": {
        name: of_x(getattr(F, name))
        for name in ("relu", "leaky_relu", "hardsigmoid", "softsign", "gelu", "silu", "mish", "logsigmoid")
    }
    | {
        name: without_nan(getattr(F, name))
        for name in ("hardtanh", "relu6", "elu", "selu", "celu", "hardswish")
    }
    | {
        "softplus": of_x(F.softplus, threshold=3),
        "threshold": of_x(F.threshold, 0.5, 2.0),
        "prelu": lambda x, y: F.prelu(x[None], y),
    },
    "pointwise": {name: of_x(getattr(torch, name)) for name in ("abs", "sign", "sgn", "nan_to_num")}
    | {name: of_x(getattr(torch, name)) for name in ("round", "floor", "frac", "logit", "acos")}
    | {name: of_x(getattr(torch, name)) for name in ("sqrt", "rsqrt", "reciprocal", "log", "log1p")}
    | {f"to the {power}": of_x(torch.pow, power) for power in (0, 0.5, -0.5, 1, 1.5, 2)}
    | {name: getattr(torch, name) for name in ("maximum", "minimum", "remainder", "fmod")}
    | {name: getattr(torch, name) for name in ("atan2", "pow", "xlogy", "logaddexp")}
    | {
        "where": lambda x, y: torch.where(x >= 0.5, x, y) + torch.where(x < y, 2.0, y),
        "heaviside": lambda x, y: torch.heaviside(x.detach(), y.detach()),
        "lerp": lambda x, y: torch.lerp(x, y, 1.0),
    },
    "losses": {
        name: partial(getattr(F, name), reduction="none")
        for name in ["l1_loss", "smooth_l1_loss", "huber_loss", "kl_div"]
    }
    | {
        "bce": lambda x, y: F.binary_cross_entropy(
            *(v.nan_to_num().clamp(0, 1) for v in (x, y)), reduction="none"
        ),
        # With infinite terms, regrouping decides between infinity and NaN.
        "bce with logits": lambda x, y: F.binary_cross_entropy_with_logits(
            x.nan_to_num(math.nan, 50, -50), y.sigmoid(), reduction="none"
        ),
        "mean smooth l1": lambda x, y: F.smooth_l1_loss(x[:8], y[:8], beta=0.5),
        "hinge": lambda x, y: F.hinge_embedding_loss(x, y.detach(), reduction="none"),
        "ranking": lambda x, y: F.margin_ranking_loss(x, y, torch.ones_like(x), 0.5, reduction="none"),
        "multi-class hinge": of_rows(
            F.multi_margin_loss, torch.arange(len(NUMBERS) ** 2) % 4, reduction="none"
        ),
    },
    "reductions": {
        name: of_rows(getattr(torch, name), 1) for name in ("amax", "amin", "max", "min", "argmax", "argmin")
    }
    | {name: of_rows(getattr(torch, name), 1) for name in ("logsumexp", "softmax", "var", "std", "cumsum")}
    | {f"norm {order}": of_rows(torch.norm, order, 1) for order in (0, 0.5, 1, 2, 3, math.inf, -math.inf)}
    | {
        "norm of a pair": lambda x, y: torch.stack([x, y]).norm(dim=0),
        "deviation of a pair": lambda x, y: torch.stack([x, y]).std(0),
        "normalize": lambda x, y: F.normalize(torch.stack([x, y], 1)),
        "cosine": lambda x, y: F.cosine_similarity(torch.stack([x, y], 1), torch.stack([y, x], 1)),
        "max of all": lambda x, y: x.max() + y.nan_to_num(0, 0, 0).max(),
        "aminmax": lambda x, y: torch.stack([x, y]).detach().aminmax(dim=0),
    },
    "orders": {
        "sort": of_rows(torch.sort),
        "descending": of_rows(torch.sort, descending=True),
        "stable": of_rows(torch.sort, stable=True, descending=True),
        "argsort": of_rows(torch.argsort),
        "long": lambda x, y: x.sort(),
        "long, descending": lambda x, y: y.sort(descending=True),
        "top": of_rows(torch.topk, 2),
        "bottom": of_rows(torch.topk, 3, largest=False),
        "unsorted": of_rows(torch.topk, 3, sorted=False),
        "top of many": lambda x, y: x.topk(30),
        "top one of many": lambda x, y: x.topk(1),
        "top of columns": lambda x, y: (x + y).view(11, 11).topk(4, dim=0),
        "none": lambda x, y: (x, *x.topk(0)),
        "of one": lambda x, y: x[:, None].sort(),
        "no tie": lambda x, y: y[:11].sort(descending=True) + y[:11].topk(3, largest=False),
        "a tie at the cut": lambda x, y: torch.cat([y[:8], y[6:7], y[6:7]]).topk(2),
        "of integers": lambda x, y: (x > y).sort() + ((x > 0).long() + (y > 0) + 2**60).topk(40),
    },
}


def flat(result):
    parts = result if isinstance(result, tuple) else [result]
    return torch.cat([part.flatten().double() for part in parts])


def compared(cases, dtype=torch.float64):
    """By each case's name, its gradients and values: on the native engine, and by autograd."""
    pairs = torch.cartesian_prod(*[torch.tensor(NUMBERS, dtype=dtype)] * 2).T.contiguous()
    shifts = [torch.zeros_like(pairs, requires_grad=True) for _ in cases]
    readers = [
        torch.zeros(len(flat(case(*pairs))), dtype=dtype, requires_grad=True) for case in cases.values()
    ]

    def loss(rows):
        total = rows.mean()
        for case, shift, reader in zip(cases.values(), shifts, readers, strict=True):
            values = flat(case(*(pairs + shift)))
            # A reader's gradient is the values. Unequal weights tell which of two tied entries went where.
            terms = values * (1 + torch.arange(len(values)) % 7) + reader * values.detach()
            total = total + terms.sum()
        return total

    params = shifts + readers
    names = [f"{name}: {part}" for part in ("gradient", "value") for name in cases]
    found = Probe(params, loss, engine="native").gradient(torch.ones(1, dtype=dtype))
    expected = autograd(loss, params, torch.ones(1, dtype=dtype))
    return [dict(zip(names, g.split([p.numel() for p in params]), strict=True)) for g in (found, expected)]


@pytest.mark.parametrize(
    ("family", "dtype"), [*((family, torch.float64) for family in FAMILIES), ("orders", torch.float32)]
)
def test_special_points(family, dtype):
    torch.testing.assert_close(*compared(FAMILIES[family], dtype), equal_nan=True)


def test_a_clamps_edge_is_torchs_wherever_its_bound_moves():
    x = torch.tensor([0.0, 0.5, 1.0], requires_grad=True)
    bounds = [0.0, 1.0]

    def loss(rows):
        return (rows * x).clamp(*bounds).mean()

    probe = Probe([x], loss, engine="native")
    for bounds[:] in ([0.0, 1.0], [0.5, 0.5], [0.5, 2.0], [1.0, 0.0]):
        assert_follows_autograd(loss, [x], torch.ones(1, 3), probe)


@pytest.mark.parametrize(
    "extreme",
    [
        lambda a, x, b: (a * x + b).amax(1) + (a * x).sum(1),
        lambda a, x, b: (a * x + b).max(1).values + (a * x).sum(1),
        lambda a, x, b: (a * x + b).norm(math.inf, 1) + (a * x).sum(1),
        lambda a, x, b: (
            torch.stack([a[:, k] * x[k] + b[k] for k in range(3)]).amin(0) + (a * x)[:, :3].sum(1)
        ),
    ],
)
def test_an_extreme_is_found_again_however_its_arithmetic_is_rounded(extreme):
    torch.manual_seed(0)
    params = [torch.randn(37, dtype=torch.float64, requires_grad=True) for _ in range(2)]

    def loss(rows):
        return extreme(rows, *params).square().mean()

    probe = Probe(params, loss, engine="native")
    for row in torch.randn(30, 1, 37, dtype=torch.float64):
        assert_follows_autograd(loss, params, row, probe)
