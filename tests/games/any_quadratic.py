"""Games whose rows are any quadratics, so that one compiled kernel serves bowls, rotations and large rows."""

import torch

SIGNS = torch.tensor([1.0, 1.0, -1.0, -1.0], dtype=torch.float64)


class Game:
    """The loss of a row (H, c) is ½zᵀHz + cᵀz. The first two entries of z minimize and the others maximize."""

    def __init__(self, method, **options):
        self.x, self.y = (torch.nn.Parameter(torch.zeros(2, dtype=torch.float64)) for _ in range(2))
        groups = [{"params": [self.x]}, {"params": [self.y], "maximize": True}]
        self.optimizer = method(groups, self.loss, **{"seed": 0} | options)

    def loss(self, batch):
        hessians, slopes = batch
        z = torch.cat([self.x, self.y])
        return ((hessians @ z / 2 + slopes) @ z).mean()

    def point(self):
        return torch.cat([self.x, self.y]).detach()

    def stages(self, rows, rows_per_stage=1):
        for batch in zip(*(field.split(rows_per_stage) for field in rows), strict=True):
            self.optimizer.observe(batch)
            self.optimizer.step()
            yield self.optimizer

    def follow(self, rows, rows_per_stage=1):
        for _ in self.stages(rows, rows_per_stage):
            pass
        return self

    def error(self, rows):
        """The distance to the saddle point, as a share of its length."""
        exact = torch.linalg.solve(rows[0].mean(0), -rows[1].mean(0))
        return float(torch.dist(self.point(), exact) / exact.norm())


def make_rows(count, bowl=1.0, coupling=0.3):
    """Each player fits a linear model, weighted by ``bowl``, and a noisy bilinear term joins them."""
    generator = torch.Generator().manual_seed(0)
    a, b, slopes = (torch.randn(count, 4, generator=generator, dtype=torch.float64) for _ in range(3))
    hessians = bowl * a[:, :, None] * a[:, None] * (SIGNS[:, None] + SIGNS) / 2
    hessians[:, :2, 2:] = coupling * (torch.eye(2) + b.view(-1, 2, 2) / 2)
    hessians[:, 2:, :2] = hessians[:, :2, 2:].mT
    return hessians, slopes + 1


def with_large_row(rows, row, factor):
    """As if that row's features were ``factor`` times as large."""
    hessians, slopes = (field.clone() for field in rows)
    hessians[row] *= factor**2
    slopes[row] *= factor
    return hessians, slopes


def operator(z, rows, row):
    return SIGNS * (rows[0][row] @ z + rows[1][row])
