"""A small table with three unequal groups, and a linear model under each module."""

import math

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_cminimax as cm
from torch_cminimax import losses

PENALTY = 1e-3


def table(rows=3000, shares=(0.6, 0.3, 0.1), seed=0):
    """Features with a column of ones, a real target, a label and the group, which shifts the first two columns."""
    random = np.random.default_rng(seed)
    group = random.choice(len(shares), rows, p=shares)
    features = np.c_[random.normal(size=(rows, 5)), np.ones(rows)]
    features[:, :2] += 0.8 * random.normal(size=(len(shares), 2))[group]
    weights = np.array([1.0, 0.8, -1.0, 0.7, 0.5, -0.5]) + 0.3 * random.normal(size=(len(shares), 6))
    target = (features * weights[group]).sum(1) + random.standard_t(5, rows)
    return features, target, (target > 0).astype(float), group


class Model(torch.nn.Module):
    def __init__(self, term, dtype=torch.float64):
        super().__init__()
        self.term, self.weight = term, torch.nn.Parameter(torch.zeros(6))
        self.to(dtype)

    def loss(self, batch):
        features, target, label, group = batch
        term, score = self.term, features @ self.weight
        errors, penalty = (score - target).square(), PENALTY * self.weight.square().sum()
        match term:
            case losses.Fairness():
                return binary_cross_entropy_with_logits(score, label) + term(score, label, group) + penalty
            case losses.MeanAtMost():
                return errors.mean() + term(errors * (group == 2))
            case losses.MeanAtLeast():
                return errors.mean() + term(-errors, where=group[:, None] == torch.arange(3).to(group))
            case losses.CVaR():
                return term(errors)
            case losses.AUC():
                return term(score, label) + penalty
        return term(errors, group)

    def optimizer(self, method=cm.AutoSaddle, **options):
        return method(
            [{"params": [self.weight]}, *self.term.param_groups()], self.loss, **{"seed": 0} | options
        )

    def quick_optimizer(self, **options):
        return self.optimizer(cm.CSVRG, **{"lr": 0.02, "inner_steps": 4, "engine": "eager"} | options)

    @property
    def w(self):
        return self.weight.detach().double().numpy()

    def state(self):
        return {name: value.tolist() for name, value in self.state_dict().items()}


def batches(data, size):
    return list(zip(*(torch.as_tensor(field).split(size) for field in data), strict=True))


def feed(optimizer, batches):
    for batch in batches:
        optimizer.observe(batch)
        optimizer.step()
    return optimizer


TERMS = {
    "fairness": lambda: losses.Fairness("equalized_odds", groups=3),
    "mean_at_most": lambda: losses.MeanAtMost(0.3),
    "mean_at_least": lambda: losses.MeanAtLeast([-1.5, -math.inf, -2.0]),
    "group_dro": lambda: losses.GroupDRO(3),
    "balanced": lambda: losses.Balanced(3),
    "cvar": lambda: losses.CVaR(0.2),
    "auc": losses.AUC,
}
