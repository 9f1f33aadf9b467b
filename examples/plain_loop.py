"""Robust regression on a stream, one row at a time, in a loop of your own.

Run it with python, or on two processes that share the history with: torchrun --nproc-per-node 2
"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import torch_cminimax as cm

if dist.is_torchelastic_launched():
    dist.init_process_group("gloo")

features, targets = (torch.tensor(scale(x), dtype=torch.float32) for x in load_diabetes(return_X_y=True))

torch.manual_seed(0)
model = torch.nn.Linear(10, 1, bias=False)
noise = torch.nn.Parameter(torch.zeros(10))


def loss_fn(batch):
    a, b = batch
    fit = 0.5 * (model(a + noise).squeeze(-1) - b).square().mean()
    return fit + 2 * model.weight.square().sum() - 2 * noise.square().sum()


optimizer = cm.CSVRE(
    [
        {"params": model.parameters(), "constraint": cm.L2Ball(1.0)},
        {"params": [noise], "maximize": True, "constraint": cm.L2Ball(0.1)},
    ],
    loss_fn,
)

for batch in zip(features.split(1), targets.split(1), strict=True):
    optimizer.observe(batch)
    optimizer.step()
    if optimizer.stage % 100 == 0:
        distance = cm.gradient_mapping(optimizer)
        print(
            f"stage {optimizer.stage}: gradient mapping {distance:.1e} after {optimizer.ifo:,} gradient calls"
        )

if dist.is_initialized():
    dist.destroy_process_group()
