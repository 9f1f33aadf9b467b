"""One small stream, a user's own module, and the plain loop that every Trainer run is held against."""

import lightning
import pytest
import torch

import torch_cminimax as cm
from torch_cminimax.lightning import MinimaxModule
from torch_cminimax.problems import RobustRegression

OPTIONS = {"lr": 0.05, "inner_steps": 2, "alpha": 0.3, "seed": 0, "engine": "eager"}

# What Lightning says of a plain DataLoader, and of its own use of torch.
own_loader = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no `val_dataloader`)")


def rows(count=24, seed=0):
    generator = torch.Generator().manual_seed(seed)
    features = torch.randn(count, 3, generator=generator)
    return features, (features[:, 0] + torch.randn(count, generator=generator)).sign()


def trainer(*callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(callback, lightning.pytorch.callbacks.Checkpoint) for callback in callbacks)
    defaults = quiet | {"accelerator": "cpu", "max_epochs": 1, "enable_checkpointing": saves}
    return lightning.Trainer(callbacks=list(callbacks), **defaults | options)


def minimax(method=cm.CSVRG, **options):
    return MinimaxModule(RobustRegression(3), method, optimizer_options=OPTIONS | options)


class OwnModule(lightning.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.model, self.options = RobustRegression(3), OPTIONS | options

    def training_step(self, batch):
        return self.model.loss(batch)

    def configure_optimizers(self):
        return cm.CSVRG(self.model.param_groups(), self.model.loss, **self.options)


def plain_loop(data, size=2, after_step=lambda optimizer: None, **options):
    optimizer = OwnModule(**options).configure_optimizers()
    for batch in zip(*(field.split(size) for field in data), strict=True):
        optimizer.observe(batch)
        optimizer.step()
        after_step(optimizer)
    return optimizer


def outcome(optimizer):
    """Everything that must agree, bit for bit, between two runs of one stream."""
    parameters = [p.tolist() for group in optimizer.param_groups for p in group["params"]]
    return parameters, optimizer.stage, optimizer.samples, optimizer.ifo, optimizer.refreshes


def fit(module, data, *callbacks, ckpt_path=None, **options):
    fitted = trainer(*callbacks, **options)
    fitted.fit(module, datamodule=data, ckpt_path=ckpt_path)
    return fitted


def fitted_outcome(*arguments, **options):
    return outcome(fit(*arguments, **options).optimizers[0])
