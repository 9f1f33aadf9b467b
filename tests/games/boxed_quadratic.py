"""A quadratic game in a box. Each row has a curvature of its own, so a run depends on every draw."""

import torch

import torch_cminimax as cm

HESSIAN = torch.tensor([[2.0, 0.5, 1.0], [0.5, 1.0, -1.5], [1.0, -1.5, -3.0]], dtype=torch.float64)
SLOPES = torch.randn(6, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64) / 4
ROWS = torch.cat([SLOPES, torch.linspace(0.3, 1.7, 6, dtype=torch.float64)[:, None]], dim=1)
"""Each row's slopes, and the factor of its Hessian."""
START = torch.tensor([0.3, -0.2, 0.1], dtype=torch.float64)
IS_X = torch.tensor([1.0, 1.0, 0.0], dtype=torch.float64)
LR = torch.tensor([0.1, 0.1, 0.2], dtype=torch.float64)
BOUND = 0.32


class Game:
    def __init__(self):
        self.x, self.y = (torch.nn.Parameter(part.clone()) for part in START.split(2))

    def loss(self, rows):
        z = torch.cat([self.x, self.y])
        return (rows[:, 3] / 2 * (z @ HESSIAN @ z) + rows[:, :3] @ z).mean()

    def groups(self):
        box = cm.Box(-BOUND, BOUND)
        return [
            {"params": [self.x], "constraint": box, "lr": 0.1},
            {"params": [self.y], "constraint": box, "lr": 0.2, "maximize": True},
        ]

    def point(self):
        return torch.cat([self.x, self.y]).detach()


def operator(z, rows=ROWS):
    return (2 * IS_X - 1) * (rows[:, 3].mean() * HESSIAN @ z + rows[:, :3].mean(0))


def decay(t, stage=None):
    return 4 / (t + 4)


def project(z):
    return z.clamp(-BOUND, BOUND)


class Draws:
    """The random numbers of an optimizer with the seed 0, in the order in which it takes them."""

    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def rows(self, rows, steps, batch_size=1):
        return rows[torch.randint(len(rows), (steps, batch_size), generator=self.generator)]

    def tosses(self, p):
        """Up to and with the first heads."""
        return (
            1 if p == 1 else int(torch.empty((), dtype=torch.float64).geometric_(p, generator=self.generator))
        )


def solve(optimizer, rows, stages):
    optimizer.observe(rows)
    for _ in range(stages):
        optimizer.step()
    return optimizer
