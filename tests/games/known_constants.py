"""A quadratic game whose operator, constants and saddle point are known in closed form."""

import torch

import torch_cminimax as cm

SIZE = 2


class QuadraticGame(torch.nn.Module):
    """A row (c, p, q) has the loss ½‖x‖² + c·xᵀy − ½‖y‖² − pᵀx + qᵀy, so μ = 1 and L = √(1 + c²)."""

    def __init__(self, radius=None, start=0.0):
        super().__init__()
        self.x = torch.nn.Parameter(torch.full((SIZE,), start, dtype=torch.float64))
        self.y = torch.nn.Parameter(torch.full((SIZE,), start, dtype=torch.float64))
        self.radius = radius

    def loss(self, batch):
        c, shift = batch
        x, y = self.x, self.y
        return (c * (x @ y) - shift[:, :SIZE] @ x + shift[:, SIZE:] @ y).mean() + (x @ x - y @ y) / 2

    def groups(self):
        ball = self.radius and cm.L2Ball(self.radius)
        return [
            {"params": [self.x], "constraint": ball},
            {"params": [self.y], "constraint": ball, "maximize": True},
        ]

    def point(self):
        return torch.cat([self.x, self.y]).detach()

    def project(self, z):
        return torch.cat([part * min(1, self.radius / part.norm()) for part in z.split(SIZE)])


def rows(count, seed=0):
    """Couplings in [0, 1], and shifts (p, q) of length at most 1."""
    generator = torch.Generator().manual_seed(seed)
    uniform = torch.rand(count, 1 + 2 * SIZE, generator=generator, dtype=torch.float64)
    return uniform[:, 0], uniform[:, 1:] - 0.5


def select(data, chosen):
    return tuple(field[chosen] for field in data)


def _jacobian(c):
    coupling = torch.tensor([[1, c], [-c, 1]], dtype=torch.float64)
    return torch.kron(coupling, torch.eye(SIZE, dtype=torch.float64))


def operator(z, data):
    c, shift = data
    return _jacobian(c.mean()) @ z - shift.mean(0)


def saddle_point(data):
    """Without constraints. It is no longer than the mean shift."""
    c, shift = data
    return torch.linalg.solve(_jacobian(c.mean()), shift.mean(0))
