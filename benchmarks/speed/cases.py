"""The losses, each written once for torch and JAX alike, and the stage that every contender repeats."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

import torch_cminimax as cm

ROWS = 13_000
HIDDEN = 32
LR = 1e-3
TORCH = SimpleNamespace(softplus=torch.nn.functional.softplus, tanh=torch.tanh)


def robust(ops: Any, params: Any, a: Any, b: Any, c: Any) -> Any:
    x, y = params
    return 0.5 * (((a + y) @ x - b) ** 2).mean() + 2 * (x**2).sum() - 2 * (y**2).sum()


def fairness(ops: Any, params: Any, a: Any, b: Any, c: Any) -> Any:
    x, y = params
    score = a @ x
    fit = ops.softplus(-b * score) - 0.5 * ops.softplus(-c * y * score)
    return fit.mean() + 1e-4 * (x**2).sum() - 1e-4 * (y**2).sum()


def mlp(ops: Any, params: Any, a: Any, b: Any, c: Any) -> Any:
    first, second, y = params
    return 0.5 * ((ops.tanh((a + y) @ first.T) @ second - b) ** 2).mean() - 2 * (y**2).sum()


@dataclass
class Case:
    """The last parameter is the max player. ``radii`` has each parameter's L2 ball, or None."""

    loss: Callable[..., Any]
    features: int

    def __post_init__(self) -> None:
        n = self.features
        self.name = f"{self.loss.__name__} {n}"
        self.shapes, self.radii = {
            robust: ([(n,), (n,)], [1.0, 0.1]),
            fairness: ([(n,), (1,)], [None, None]),
            mlp: ([(HIDDEN, n), (HIDDEN,), (n,)], [None, None, 0.1]),
        }[self.loss]

    def data(self, rows: int = ROWS) -> tuple[Tensor, ...]:
        """Rows about as long as a9a's, whatever their width."""
        generator = torch.Generator().manual_seed(0)
        a = torch.randn(rows, self.features, generator=generator) * (14 / self.features) ** 0.5
        b, c = (a[:, :2].T + 0.3 * torch.randn(2, rows, generator=generator)).sign()
        return a, b.contiguous(), c.contiguous()

    def optimizer(self, **options: Any) -> tuple[cm.CSVRG, list[Tensor]]:
        generator = torch.Generator().manual_seed(1)
        params = [(0.05 * torch.randn(shape, generator=generator)).requires_grad_() for shape in self.shapes]
        groups = [
            {"params": [p], "constraint": radius and cm.L2Ball(radius), "maximize": p is params[-1]}
            for p, radius in zip(params, self.radii, strict=True)
        ]
        return cm.CSVRG(
            groups, lambda batch: self.loss(TORCH, params, *batch), lr=LR, seed=0, **options
        ), params


@dataclass
class Work:
    """What a stage starts from: the last row is the new one, and ``g`` is the others' mean operator at ``w``."""

    case: Case
    data: tuple[Tensor, ...]
    w: list[Tensor]
    g: list[Tensor]

    @property
    def rho(self) -> float:
        return 1 / len(self.data[0])


Contender = Callable[[Tensor], Any]
"""Takes one step from ``w`` on for each drawn row, and returns the parameters."""
