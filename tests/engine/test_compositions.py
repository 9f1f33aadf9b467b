"""Random losses, with broadcasting and dimensions of size one, on the native engine against eager."""

import math
import os
import random

import pytest
import torch
from torch.nn import functional as F

import torch_cminimax as cm
from tests.conformance.methods import stream
from tests.engine.harness import Probe, autograd

SEEDS = range(int(os.environ.get("CMINIMAX_COMPOSITIONS", "7")))

# Each works within a row. Dimension 0 counts the rows, and two more follow.
# The exact ones do not round small multiples of a half, so both engines meet the same kinks and ties.
EXACT_UNARY = [
    lambda x: x.mT,
    lambda x: x.flip(1),
    lambda x: x.cumsum(2),
    lambda x: x.sum(1, keepdim=True),
    lambda x: x.amax(1, keepdim=True),
    lambda x: x[:, :, ::2],
    lambda x: x[:, -1:],
    lambda x: x.reshape(len(x), x.shape[2], x.shape[1]),
    lambda x: x.reshape(len(x), 1, -1)[..., :5],
]
UNARY = [
    *EXACT_UNARY,
    torch.tanh,
    torch.sin,
    torch.sigmoid,
    F.softplus,
    lambda x: F.leaky_relu(x, 0.2),
    lambda x: x.clamp(-0.8, 0.9),
    lambda x: 0.3 * x.square(),
    lambda x: x.softmax(1),
    lambda x: x.mean(2, keepdim=True),
    lambda x: x.logsumexp(2, keepdim=True),
    lambda x: F.layer_norm(x, x.shape[-1:], eps=0.1),
]
KINKED_UNARY = [
    torch.relu,
    torch.abs,
    lambda x: x * x.sign(),
    lambda x: F.leaky_relu(x, 0.25),
    lambda x: x.clamp(min=0),
    lambda x: x.clamp(-0.5, 1),
    lambda x: x.clamp_max(0.5),
    lambda x: x.min(2, keepdim=True).values,
    lambda x: x.gather(1, x.argmax(1, keepdim=True)),
    lambda x: x.norm(1, 2, keepdim=True),
    lambda x: x.norm(math.inf, 1, keepdim=True),
    lambda x: x.sort(1).values,
    lambda x: x.flatten(1).sort(descending=True).values.view(x.shape),
    lambda x: x.topk(2).values,
    lambda x: x.topk(2, 1, largest=False).values,
]
EXACT_BINARY = [
    torch.add,
    torch.mul,
    torch.matmul,
    lambda a, b: torch.cat([a, b], 1),
    lambda a, b: torch.cat([a, b], 2),
    lambda a, b: torch.einsum("nij,nik->njk", a, b),
]
BINARY = [
    *EXACT_BINARY,
    torch.sub,  # Regrouping may cancel a NaN against itself.
    lambda a, b: a / (2 + b.square()),
    lambda a, b: torch.where(a > 0.123, a, b),
    lambda a, b: torch.stack([a, b], 1).logsumexp(1),
]
KINKED_BINARY = [
    torch.maximum,
    torch.minimum,
    lambda a, b: a.clamp(min=b),
    lambda a, b: torch.where(a >= b, a, 0.5 * b),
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


def random_recipe(chance, values, unary=UNARY, binary=BINARY, length=9):
    """Steps of (operator, places of its operands) that fit the shapes of ``values``."""
    recipe = []
    while len(recipe) < length:
        arity = chance.choice([1, 2, 2])
        operator = chance.choice(unary if arity == 1 else binary)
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


def followed(recipe, values):
    for operator, places in recipe:
        values.append(operator(*(values[place] for place in places)))
    return values


@pytest.mark.filterwarnings("ignore:CSVRE's eta")  # Some losses are too steep for the step size.
@pytest.mark.parametrize("seed", SEEDS)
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
            values = followed(recipe, leaves(params, batch[0]))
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


@pytest.mark.parametrize("seed", SEEDS)
def test_native_follows_eager_at_kinks_ties_and_nan(seed):
    chance = random.Random(seed)
    generator = torch.Generator().manual_seed(seed)
    height, width = chance.randint(2, 5), chance.randint(2, 5)
    shapes = [(8, height, width), (8, 1, width), (8, height, width)]
    points = [torch.randint(-2, 3, shape, generator=generator, dtype=torch.float64) / 2 for shape in shapes]
    points[0][0, 0, 0] = points[2][1, -1, 0] = math.nan
    recipe = random_recipe(chance, list(points), EXACT_UNARY + 3 * KINKED_UNARY, EXACT_BINARY + KINKED_BINARY)
    shifts = [torch.zeros_like(point, requires_grad=True) for point in points]

    def loss(rows):
        values = followed(recipe, list(map(torch.add, points, shifts)))
        # Unequal weights tell which of two tied entries went where.
        return rows.mean() + sum((x.flatten() * (1 + torch.arange(x.numel()) % 7)).sum() for x in values)

    rows = torch.ones(1, dtype=torch.float64)
    found = Probe(shifts, loss, engine="native").gradient(rows)
    torch.testing.assert_close(found, autograd(loss, shifts, rows), equal_nan=True)
