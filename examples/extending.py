"""A method, a problem and a constraint from outside the package. All three run on the native engine.

From this folder, the command line takes the first two by their import paths:

    python -m torch_cminimax fit --optimizer extending.HeavyBall --problem extending.RobustHuber
"""

import torch
from torch.nn.functional import huber_loss

import torch_cminimax as cm
from torch_cminimax.problems import Problem


class ZeroMean(cm.Constraint):
    """Vectors whose entries sum to zero."""

    def project(self, x):
        return x - x.mean()


class RobustHuber(Problem):
    """Huber regression against an adversary who shifts weight from some features to others."""

    def __init__(self, features: int, *, penalty: float = 1.0):
        super().__init__()
        self.penalty = penalty
        self.weight = torch.nn.Parameter(torch.zeros(features))
        self.shift = torch.nn.Parameter(torch.zeros(features))

    def predict(self, features):
        return features @ self.weight

    def loss(self, batch):
        a, b = batch
        fit = huber_loss(self.predict(a + self.shift), b)
        return fit + self.penalty * (self.weight.square().sum() - self.shift.square().sum())

    def param_groups(self):
        return [
            {"params": [self.weight]},
            {"params": [self.shift], "maximize": True, "constraint": ZeroMean()},
        ]


class Momentum(cm.optim.State):
    direction: torch.Tensor


def heavy_ball_step(oracle, state, *, lr, rows):
    state.direction = 0.9 * state.direction + 0.1 * oracle(state.z, rows)
    state.z = oracle.project(state.z - lr * state.direction)


class HeavyBall(cm.ContinualOptimizer):
    """Stochastic gradient descent-ascent with momentum, which lasts from stage to stage."""

    state_type = Momentum

    def prepare_state(self, stage, state):
        if not state.exists:
            state.direction = torch.zeros_like(state.z)

    def update_state(self, stage, state):
        rows = stage.draw(stage.rows, self.batch_size)
        stage.repeat(heavy_ball_step, state, self.steps_in(stage), lr=self.rates(stage, state), rows=rows)


if __name__ == "__main__":
    torch.manual_seed(0)
    features = torch.randn(500, 8)
    targets = features @ torch.arange(8.0) / 8 + 0.1 * torch.randn(500)
    problem = RobustHuber(8)
    optimizer = HeavyBall(problem.param_groups(), problem.loss, lr=1e-3, inner_steps=1000)
    for batch in zip(features.split(10), targets.split(10), strict=True):
        optimizer.observe(batch)
        optimizer.step()
    print(f"gradient mapping {cm.gradient_mapping(optimizer):.1e} on the {optimizer.engine} engine")
