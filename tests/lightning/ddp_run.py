"""``python -m tests.lightning.ddp_run FOLDER``: a run on two ranks, whole and then resumed."""

import sys
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import Subset, TensorDataset

from tests.lightning.helpers import OwnModule, fit, minimax, outcome, rows
from tests.lightning.task_run import run_on_two_ranks
from torch_cminimax.lightning import RevealBatch, StreamingDataModule


class Report(lightning.Callback):
    def __init__(self, path):
        self.path = path

    def on_train_end(self, trainer, module):
        records = module.monitor.records if hasattr(module, "monitor") else None
        torch.save((outcome(trainer.optimizers[0]), records), f"{self.path}{trainer.global_rank}.pt")


def stream():
    return StreamingDataModule(Subset(TensorDataset(*rows(30)), range(30)), samples_per_stage=3, held_out=6)


def fit_on_two_ranks(report, module, *callbacks, strategy="ddp", **options):
    fit(module, stream(), Report(report), *callbacks, devices=2, strategy=strategy, **options)


def checkpoints(folder):
    return ModelCheckpoint(folder, "{step}", every_n_train_steps=5, save_top_k=-1)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    fit_on_two_ranks(folder / "whole", minimax(), checkpoints(folder))
    fit_on_two_ranks(folder / "resumed", minimax(), checkpoints(folder), ckpt_path=folder / "step=5.ckpt")
    fit_on_two_ranks(folder / "own", OwnModule(), RevealBatch())
    assert "torch_cminimax.data" not in sys.modules, "The readers were imported, though no file was read."
    run_on_two_ranks(folder / "tasks")
