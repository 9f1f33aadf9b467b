"""A stream of three tasks, and a module whose output layer grows along it."""

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import torch_cminimax as cm
from tests.lightning.helpers import fit, outcome
from torch_cminimax.lightning import RevealBatch, StreamingDataModule, TaskMonitor


class Points(torch.utils.data.Dataset):
    """Six classes in order, with int labels and noise drawn anew at each reading, as torchvision gives them."""

    def __init__(self, each=5, noise=0.0):
        self.targets = [label for label in range(6) for _ in range(each)]
        self.noise = noise
        self.reads = 0

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        self.reads += 1
        return torch.eye(6)[self.targets[row]] + row / 100 + self.noise * torch.randn(6), self.targets[row]


class Growing(lightning.LightningModule):
    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Linear(6, 4)
        self.head = nn.Linear(4, 2)
        self.options = {"engine": "eager", "budget": 8, "batch_size": 8, "lr": 0.1, "seed": 0} | options

    def rows_to_observe(self, batch):
        cm.grow_outputs(self.head, int(batch[1].max()) + 1)
        return batch

    def loss(self, batch):
        return nn.functional.cross_entropy(self.head(self.body(batch[0])), batch[1])

    def training_step(self, batch):
        return self.loss(batch)

    def score(self, batch):
        assert not self.training
        return self.head(self.body(batch[0])).softmax(1)[:, 0].mean()

    def configure_optimizers(self):
        return cm.ReplayAdam(self.parameters(), self.loss, **self.options)


def stream(noise=0.0, **options):
    defaults = {"classes_per_task": 2, "held_out": Points(2), "samples_per_stage": 3}
    return StreamingDataModule(Points(noise=noise), **defaults | options)


def run(data, *callbacks, module=None, tasks=None, **options):
    """The matrix, and all that two runs must agree on."""
    module = module or Growing()
    monitor = TaskMonitor(tasks or data.held_out_tasks, module.score)
    fitted = fit(module, data, RevealBatch(), monitor, *callbacks, **options)
    return monitor.scores.records, outcome(fitted.optimizers[0])


def checkpoints(folder):
    return ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)


def run_on_two_ranks(folder):
    ranks = {"devices": 2, "strategy": "ddp"}
    whole = run(stream(), checkpoints(folder), **ranks)
    resumed = run(stream(), checkpoints(folder), ckpt_path=folder / "step=6.ckpt", **ranks)
    torch.save((whole, resumed), folder / f"{torch.distributed.get_rank()}.pt")
