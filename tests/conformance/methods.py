"""Every exported optimizer, and a small game on which each can run."""

from functools import cache

import torch

import torch_cminimax as cm
from torch_cminimax import optim
from torch_cminimax._lookup import keywords

METHODS = [
    method
    for method in (getattr(optim, name) for name in optim.__all__)
    if isinstance(method, type)
    and issubclass(method, cm.ContinualOptimizer)
    and method is not cm.ContinualOptimizer
]
# One for each way in which a stage is run: in steps, on a budget, by Newton, for a network, and without projections.
KINDS = [cm.CSVRG, cm.AutoSaddle, cm.ContinualNewton, cm.ReplayAdam, cm.SPFW]

# What keeps a method's stage short, where its defaults do not. Any other method needs no entry.
OPTIONS = {
    "AutoSaddle": {"budget": 24},
    "MPSCGS": {"batch_size": 2, "ascent_steps": 2},
    "ReplayAdam": {"budget": 12, "batch_size": 4},
    "SVRG": {"outer_steps": 2},
    "ALSVRE": {"outer_steps": 2},
    "Katyusha": {"outer_steps": 2},
    "VRAGDA": {"outer_steps": 2},
}
ONLY_MINIMIZE = {"Katyusha"}

FEATURES = 3


def takes(method, argument):
    return argument in keywords(method)


def rows(count, seed=0, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)
    a = torch.randn(count, FEATURES, generator=generator)
    return a.to(dtype), (a.sum(1) + torch.randn(count, generator=generator)).to(dtype)


class Game(torch.nn.Module):
    """Robust regression, with a hook for whatever else a test wants the loss to do."""

    def __init__(self, method, between=None, dtype=torch.float32):
        super().__init__()
        self.method, self.between = method, between or torch.nn.Identity()
        self.minimizes = method.__name__ in ONLY_MINIMIZE
        self.x = torch.nn.Parameter(torch.full((FEATURES,), 0.1, dtype=dtype))
        self.y = torch.nn.Parameter(torch.full((FEATURES,), 0.05, dtype=dtype))
        self.penalty = 1.0

    def row_losses(self, batch):
        a, b = batch
        fit = 0.5 * (torch.nn.functional.linear(self.between(a + self.y), self.x[None])[:, 0] - b).square()
        return (
            fit + self.penalty * self.x.square().sum() + (3 if self.minimizes else -3) * self.y.square().sum()
        )

    def loss(self, batch):
        return self.row_losses(batch).mean()

    def groups(self):
        return [
            {"params": [self.x], "constraint": cm.L2Ball(1.0)},
            {"params": [self.y], "constraint": cm.L2Ball(0.5), "maximize": not self.minimizes},
        ]

    def optimizer(self, loss=None, groups=None, **options):
        short = {
            name: value for name, value in {"lr": 0.02, "inner_steps": 3}.items() if takes(self.method, name)
        }
        options = {"seed": 0, "engine": "eager"} | short | OPTIONS.get(self.method.__name__, {}) | options
        return self.method(groups or self.groups(), loss or self.loss, **options)

    def point(self):
        return torch.cat([self.x, self.y]).detach().clone()


def stream(optimizer, data, start, stop, rows_per_stage=1):
    for first in range(start, stop, rows_per_stage):
        optimizer.observe(tuple(field[first : first + rows_per_stage] for field in data))
        optimizer.step()


def unbroken(method, stages, data=None, **options):
    game = Game(method)
    optimizer = game.optimizer(**options)
    stream(optimizer, data or rows(64), 0, stages)
    return game, optimizer


@cache
def unbroken_point(method, stages):
    return unbroken(method, stages)[0].point()


def same_state(a, b):
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same_state(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same_state, a, b))
    return a.dtype == b.dtype and torch.equal(a, b) if isinstance(a, torch.Tensor) else a == b
