"""Each operator's value and gradient on the native engine, against autograd.

A case maps x, of shape (rows, 4) and depending on the parameters, and a batch's other fields to anything
with a leading row dimension. A family shares one kernel, and each case has parameters of its own.
"""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.engine.harness import Probe, assert_follows_autograd, autograd

W = torch.linspace(-1, 1, 12).view(3, 4).double()


def assigned(x, r):
    out = torch.zeros_like(x)
    out[:, 1] = x[:, 0] * 2
    out[:, 2:] += x[:, :2]
    out[x > 0.5] = 0.25
    return out.mul_(x)


FAMILIES = {
    "arithmetic": {
        "add, sub": lambda x, r: torch.add(x, r["t"], alpha=2.5) - (1.5 - x) + torch.sub(x, x * x, alpha=0.3),
        "div": lambda x, r: x / (2 + r["t"] ** 2) + 1 / (1 + x * x) + x.exp().reciprocal(),
        "pow": lambda x, r: x**2 + x**3 + x.abs() ** 1.7 + 2**x + x.exp() ** x + x.exp() ** -0.5,
        "roots": lambda x, r: x.exp().sqrt() + x.exp().rsqrt(),
        "logs": lambda x, r: x.abs().log() + x.abs().log1p() + x.expm1() + x.abs().log2() + x.abs().log10(),
        "trigonometry": lambda x, r: x.sin() + x.cos() + x.atan() + x.sinh() + x.cosh() + x.erf(),
        "rounding": lambda x, r: x * (x.floor() + x.ceil() + x.sign() + x.trunc()) + x % 0.7,
        "more": lambda x, r: torch.atan2(x, r["t"]) + x.exp2() + x * x.round() + x * x.round(decimals=1),
        "lerp": lambda x, r: torch.lerp(x, x * x, 0.3) + torch.addcmul(x, x, r["t"], value=0.2),
    },
    "activations": {
        name: lambda x, r, name=name: getattr(F, name)(2 * x)
        for name in [
            "relu",
            "relu6",
            "leaky_relu",
            "elu",
            "selu",
            "celu",
            "gelu",
            "silu",
            "mish",
            "tanh",
            "sigmoid",
            "softplus",
            "logsigmoid",
            "hardtanh",
            "hardswish",
            "hardsigmoid",
            "softsign",
            "tanhshrink",
            "glu",
        ]
    }
    | {
        "gelu by tanh": lambda x, r: F.gelu(x, approximate="tanh"),
        "in place": lambda x, r: F.relu(x * 2, True),
    },
    "losses": {
        "mse": lambda x, r: F.mse_loss(x, r["t"]) + F.mse_loss(x, r["t"], reduction="none"),
        "l1, huber": lambda x, r: F.l1_loss(x, r["t"]) + F.huber_loss(x, r["t"], delta=0.7),
        "smooth l1": lambda x, r: F.smooth_l1_loss(x, r["t"]),
        "hinge": lambda x, r: F.relu(1 - x * r["t"]) + F.hinge_embedding_loss(x, r["t"].sign()),
        "margins": lambda x, r: (
            F.soft_margin_loss(x, r["t"].sign()) + F.margin_ranking_loss(x, x * x, r["t"].sign())
        ),
        "multi-class hinge": lambda x, r: F.multi_margin_loss(x, r["label"], p=2, margin=0.8, weight=W[2]),
        "bce": lambda x, r: F.binary_cross_entropy(x.sigmoid(), r["mask"].double()),
        "bce with logits": lambda x, r: F.binary_cross_entropy_with_logits(
            x, r["t"].sigmoid(), pos_weight=W[2]
        ),
        "cross-entropy": lambda x, r: F.cross_entropy(x, r["label"]),
        "smoothed": lambda x, r: F.cross_entropy(x, r["label"], label_smoothing=0.1, reduction="none"),
        "soft labels": lambda x, r: F.cross_entropy(x, r["t"].softmax(1)),
        "kl": lambda x, r: F.kl_div(x.log_softmax(1), r["t"].softmax(1), reduction="batchmean"),
    },
    "reductions": {
        "sums": lambda x, r: x.sum(1, keepdim=True) * x.mean(-1)[:, None] + x.cumsum(1),
        "softmax": lambda x, r: x.softmax(1) + x.logsumexp(1, keepdim=True) + torch.logaddexp(x, r["t"]),
        "norms": lambda x, r: (
            x.norm(dim=1) + x.norm(p=1, dim=1) + x.norm(p=3, dim=1) + x.norm(p=torch.inf, dim=1)
        ),
        "normalize": lambda x, r: F.normalize(x) * F.cosine_similarity(x, r["t"])[:, None],
        "extremes": lambda x, r: x.max(1).values * x.min(1).values + x.amax(1) + x.amin(1),
        "argmax": lambda x, r: x.gather(1, x.argmax(1, keepdim=True)) * x.argmin(1, keepdim=True),
        "sort": lambda x, r: x.sort(1).values * W[0] + x.topk(2).values.prod(1, keepdim=True),
        "moments": lambda x, r: x.var(1) + x.std(1, correction=0),
        "any, all": lambda x, r: x * (r["mask"].any(1, keepdim=True) & ~r["mask"].all(1, keepdim=True)),
    },
    "products": {
        "matmul": lambda x, r: (x @ W.T) * (x @ W[0])[:, None],
        "bmm": lambda x, r: x.view(-1, 2, 2) @ x.view(-1, 2, 2).mT,
        "einsum": lambda x, r: torch.einsum("ni,ki,nj->nkj", x, W, x),
        "diagonal": lambda x, r: (
            torch.einsum("nii->n", x[:, :, None] * x[:, None]) + x.diag_embed().sum((1, 2))
        ),
        "addmm": lambda x, r: torch.addmm(W[:, 0], x, W.T, beta=0.3, alpha=2),
    },
    "shapes": {
        "cat": lambda x, r: torch.cat([x, r["t"], x[:, :1] ** 2], 1),
        "stack": lambda x, r: torch.stack([x, x * x], -1).flatten(1)[:, 1:6],
        "slices": lambda x, r: x[:, ::2] * x[:, -2:] * x[:, -1, None],
        "reshape": lambda x, r: x.view(-1, 2, 2).transpose(1, 2).reshape(-1, 4) * x,
        "split": lambda x, r: x.chunk(2, 1)[1] * x.split([1, 3], 1)[0] * x.unbind(1)[2][:, None],
        "flip, roll": lambda x, r: x.flip(1) * x.roll(1, 1),
        "repeat, pad": lambda x, r: x.repeat(1, 2) * F.pad(x, (1, 3), value=0.3),
        "assignment": assigned,
    },
    "choices": {
        "where": lambda x, r: torch.where(r["mask"], x, x * x) + torch.where(x > 0.1, x, 0.4),
        "clamp": lambda x, r: x.clamp(-0.3, 0.4) + x.clamp(min=r["t"]) + x.clamp_max(0.2),
        "maximum": lambda x, r: torch.maximum(x, r["t"]) * torch.min(x, x * x),
        "masked_fill": lambda x, r: x.masked_fill(r["mask"], 0.3) * (r["label"] == 1)[:, None],
        "by label": lambda x, r: x[torch.arange(len(x)), r["label"]] + x.gather(1, r["label"][:, None])[:, 0],
        "from the end": lambda x, r: x[torch.arange(len(x)), -1 - r["label"]],
        "by list": lambda x, r: x[:, [3, 0, 0]],
        "whole division": lambda x, r: x * torch.div(49 * r["label"], 49, rounding_mode="trunc")[:, None],
        "one_hot": lambda x, r: x * F.one_hot(r["label"], 4),
        "integers": lambda x, r: (
            x * (r["byte"] + 200)[:, None] / 255 * (r["label"] // 2 + r["label"] % 2)[:, None]
        ),
    },
}


def batch(rows, dtype=torch.float64):
    generator = torch.Generator().manual_seed(rows)
    return {
        "a": torch.randn(rows, 4, generator=generator).to(dtype),
        "t": torch.randn(rows, 4, generator=generator).to(dtype),
        "label": torch.randint(4, (rows,), generator=generator),
        "mask": torch.rand(rows, 4, generator=generator) < 0.5,
        "byte": torch.randint(256, (rows,), generator=generator, dtype=torch.uint8),
    }


@pytest.mark.parametrize(
    ("family", "rows"), [(family, 3) for family in FAMILIES] + [("losses", 1), ("shapes", 1)]
)
def test_operators(family, rows):
    torch.manual_seed(0)
    cases = FAMILIES[family]
    params = [torch.randn(4, dtype=torch.float64, requires_grad=True) for _ in cases]

    def loss(r):
        outputs = (case(r["a"] * p, r) for case, p in zip(cases.values(), params, strict=True))
        # Squaring brings each value into the gradient. A case that gives a scalar is a mean already.
        return sum(
            out if out.ndim == 0 else (out + 0.3).square().mean() if family != "losses" else out.mean()
            for out in outputs
        )

    found = Probe(params, loss, engine="native").gradient(batch(rows)).split(4)
    expected = autograd(loss, params, batch(rows)).split(4)
    torch.testing.assert_close(
        *(dict(zip(cases, g, strict=True)) for g in (found, expected)), rtol=1e-7, atol=1e-9
    )


@pytest.mark.parametrize("dtype", [torch.int8, torch.int64])
def test_whole_numbers_keep_every_digit_and_overflow_as_in_torch(dtype):
    least, most = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    pairs = torch.tensor([[most, 10], [least + 3, 7], [most - 1, -3], [least + 1, -1], [-7, 2]], dtype=dtype)
    x = torch.zeros(8, len(pairs), dtype=torch.float64, requires_grad=True)

    def loss(rows):
        a, b = rows[:, :, 0], rows[:, :, 1]
        truncated = torch.div(a, b, rounding_mode="trunc")
        found = torch.stack([a.fmod(b), a % b, a // b, truncated, a**5, a * b, (a - 1).abs(), -(a - 1)], 1)
        return (x * (found % 101)).mean()  # The last digits, which a float would lose.

    assert_follows_autograd(loss, [x], pairs[None])


@pytest.mark.parametrize(("rows", "dtype"), [(1, torch.float32), (3, torch.float64)])
def test_layers(rows, dtype):
    torch.manual_seed(0)
    norm = nn.BatchNorm1d(5).eval()
    norm.running_mean.normal_()
    norm.running_var.uniform_(1, 2)
    first = nn.Sequential(nn.Linear(4, 5), norm, nn.PReLU(), nn.LayerNorm(5), nn.Dropout().eval())
    model = nn.ModuleList(
        [first, nn.Embedding(4, 2, padding_idx=1), nn.Bilinear(5, 2, 3), nn.Embedding(256, 1)]
    ).to(dtype)

    def loss(r):
        per_row = model[3].weight[r["byte"].long(), 0]
        return (per_row * model[2](model[0](r["a"]), model[1](r["label"])).tanh().sum(1)).mean()

    assert_follows_autograd(loss, model.parameters(), batch(rows, dtype))


def test_stable_forms_stay_stable():
    x = torch.tensor([100.0, -100.0, 0.0, 100.0], requires_grad=True)

    def loss(r):
        logits = x * r["a"].sign()
        terms = [
            F.softplus(logits),
            F.logsigmoid(logits),
            logits.sigmoid(),
            logits.tanh(),
            (1 - logits.sigmoid() + 1e-8).log(),
            F.silu(logits),
            logits.softmax(1),
            logits.logsumexp(1),
            torch.logaddexp(logits, r["t"]),
            F.cross_entropy(logits, r["label"], reduction="none"),
            F.binary_cross_entropy_with_logits(logits, r["mask"].float(), reduction="none"),
        ]
        return sum((0.1 * term + 1).square().mean() for term in terms)

    assert_follows_autograd(loss, [x], batch(3, torch.float32))


@pytest.mark.parametrize("label", [4, -1])
def test_an_index_out_of_range_is_an_error(label):
    x = torch.ones(4, requires_grad=True)
    probe = Probe([x], lambda labels: F.embedding(labels, x[:, None]).square().mean(), engine="native")
    for _ in range(8):
        probe.gradient(torch.tensor([0]))
    with pytest.raises(IndexError, match="out of range"):
        probe.gradient(torch.tensor([label]))
