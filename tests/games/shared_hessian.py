"""A quadratic game whose rows differ only in their linear terms.

A variance-reduced estimate is then exact whichever row is drawn, so a test can write a run out by hand.
"""

import torch

import torch_cminimax as cm

HESSIAN = torch.tensor([[2.0, 0.5, 1.0], [0.5, 1.0, -1.5], [1.0, -1.5, -3.0]], dtype=torch.float64)
ROWS = torch.randn(6, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
START = torch.tensor([0.3, -0.2, 0.1], dtype=torch.float64)
IS_X = torch.tensor([1.0, 1.0, 0.0], dtype=torch.float64)
LR = torch.tensor([0.1, 0.1, 0.2], dtype=torch.float64)
BOUND = 0.32


class Game:
    def __init__(self):
        self.x, self.y = (torch.nn.Parameter(part.clone()) for part in START.split(2))

    def loss(self, rows):
        z = torch.cat([self.x, self.y])
        return 0.5 * z @ HESSIAN @ z + (rows @ z).mean()

    def groups(self):
        box = cm.Box(-BOUND, BOUND)
        return [
            {"params": [self.x], "constraint": box, "lr": 0.1},
            {"params": [self.y], "constraint": box, "lr": 0.2, "maximize": True},
        ]

    def point(self):
        return torch.cat([self.x, self.y]).detach()


def operator(z, rows=ROWS):
    return (2 * IS_X - 1) * (HESSIAN @ z + rows.mean(0))


def project(z):
    return z.clamp(-BOUND, BOUND)


def solve(optimizer, rows, stages):
    optimizer.observe(rows)
    for _ in range(stages):
        optimizer.step()
    return optimizer
