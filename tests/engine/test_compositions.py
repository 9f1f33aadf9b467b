"""Random losses, with broadcasting and dimensions of size one, on the native engine against eager."""

import os
import random

import pytest
import torch
from torch.nn import functional as F

import torch_cminimax as cm
from tests.conformance.methods import stream

# Each works within a row. Dimension 0 counts the rows, and two more follow.
UNARY = [
    torch.tanh,
    torch.sin,
    torch.sigmoid,
    F.softplus,
    lambda x: F.leaky_relu(x, 0.2),
    lambda x: x.clamp(-0.8, 0.9),
    lambda x: 0.3 * x.square(),
    lambda x: x.mT,
    lambda x: x.flip(1),
    lambda x: x.cumsum(2),
    lambda x: x.softmax(1),
    lambda x: x.sum(1, keepdim=True),
    lambda x: x.mean(2, keepdim=True),
    lambda x: x.logsumexp(2, keepdim=True),
    lambda x: x.amax(1, keepdim=True),
    lambda x: x[:, :, ::2],
    lambda x: x[:, -1:],
    lambda x: x.reshape(len(x), x.shape[2], x.shape[1]),
    lambda x: x.reshape(len(x), 1, -1)[..., :5],
    lambda x: F.layer_norm(x, x.shape[-1:], eps=0.1),
]
BINARY = [
    torch.add,
    torch.sub,
    torch.mul,
    torch.matmul,
    lambda a, b: a / (2 + b.square()),
    lambda a, b: torch.where(a > 0.123, a, b),
    lambda a, b: torch.cat([a, b], 1),
    lambda a, b: torch.cat([a, b], 2),
    lambda a, b: torch.stack([a, b], 1).logsumexp(1),
    lambda a, b: torch.einsum("nij,nik->njk", a, b),
]
CONSTRAINTS = [
    None,
    cm.L2Ball(0.5),
    cm.Box(-0.4, 0.3),
    cm.Simplex(),
    cm.L1Ball(0.7),
    cm.NonNegativeBall(0.5),
    cm.NuclearBall(0.6),
]


def random_recipe(chance, values, length=9):
    """Steps of (operator, places of its operands) that fit the shapes of ``values``."""
    recipe = []
    while len(recipe) < length:
        arity = chance.choice([1, 2, 2])
        operator = chance.choice(UNARY if arity == 1 else BINARY)
        places = [len(values) - 1, chance.randrange(len(values))][:arity]
        chance.shuffle(places)
        try:
            result = operator(*(values[place] for place in places))
        except RuntimeError:
            continue
        if result[0].numel() <= 40:
            values.append(result)
            recipe.append((operator, places))
    return recipe


@pytest.mark.parametrize("seed", range(int(os.environ.get("CMINIMAX_COMPOSITIONS", "7"))))
def test_native_follows_eager(seed):
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    height, width = chance.randint(2, 4), chance.randint(1, 4)
    shapes = [(height, width), chance.choice([(1, width), (height, 1), (width, height)]), (1, 1)]
    starts = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]
    data = (torch.randn(40, height, width, generator=generator, dtype=torch.float64),)

    def leaves(params, a):
        return [*(p.expand(len(a), -1, -1) for p in params), a * params[0]]

    recipe, batch_size = random_recipe(chance, leaves(starts, data[0][:2])), chance.choice([1, 1, 3])
    method, results = chance.choice([cm.CSVRG, cm.CSVRE]), []
    for engine in ("eager", "native"):
        params = [start.clone().requires_grad_() for start in starts]

        def loss(batch, params=params):
            values = leaves(params, batch[0])
            for operator, places in recipe:
                values.append(operator(*(values[place] for place in places)))
            return values[-1].sin().mean() + values[-4].cos().mean()

        groups = [
            {"params": params[:1], "constraint": CONSTRAINTS[seed % len(CONSTRAINTS)]},
            {"params": params[1:], "constraint": CONSTRAINTS[(seed + 2) % 6], "maximize": True},
        ]
        optimizer = method(
            groups, loss, lr=0.1, inner_steps=4, batch_size=batch_size, engine=engine, seed=seed
        )
        stream(optimizer, data, 0, 40, rows_per_stage=20)
        results.append(params)
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)
