"""However early or often the loader is asked for, each row is taken once, and the steps are foretold."""

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import IterableDataset

from tests.lightning.helpers import OwnModule, fit, outcome, plain_loop, rows
from torch_cminimax.lightning import RevealBatch, StreamingDataModule

DATA = rows(20)


class Queue(IterableDataset):
    """Each pass goes on where the last one stopped."""

    def __init__(self, items):
        self.items = items

    def __iter__(self):
        while self.items:
            yield self.items.pop(0)


def stream(kind, start=0, **options):
    fields = tuple(field[start:] for field in DATA)
    items = list(zip(*fields, strict=True))
    data = {"tensors": fields, "generator": iter(items), "queue": Queue(items)}[kind]
    return StreamingDataModule(data, samples_per_stage=2, extra_stages=2, **options)


def asking_in(hook):
    def ask(self, *arguments, **options):
        self.estimate = self.trainer.estimated_stepping_batches
        return getattr(OwnModule, hook)(self, *arguments, **options)

    return type("Asking", (OwnModule,), {hook: ask})()


@pytest.fixture(scope="module")
def unbroken():
    optimizer = plain_loop(DATA)
    optimizer.step()
    optimizer.step()
    return outcome(optimizer)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("early") / "four.ckpt"
    fit(OwnModule(), stream("tensors"), RevealBatch(), max_steps=4).save_checkpoint(path)
    return path


HOOKS = pytest.mark.parametrize("hook", ["setup", "configure_optimizers", "on_fit_start"])
KINDS = pytest.mark.parametrize("kind", ["tensors", "generator", "queue"])


@HOOKS
@KINDS
def test_a_fresh_fit(hook, kind, unbroken):
    fitted = fit(module := asking_in(hook), stream(kind), RevealBatch(), max_epochs=5)
    assert outcome(fitted.optimizers[0]) == unbroken
    assert kind != "tensors" or module.estimate == fitted.global_step == 12


@HOOKS
@KINDS
@pytest.mark.parametrize(("start", "first_row"), [(0, 0), (8, 8), (8, "next")])
def test_a_resumed_fit(hook, kind, start, first_row, unbroken, checkpoint):
    module, data = asking_in(hook), stream(kind, start, first_row=first_row)
    fitted = fit(module, data, RevealBatch(), ckpt_path=checkpoint, max_epochs=-1)
    assert (outcome(fitted.optimizers[0]), fitted.global_step) == (unbroken, 12)
    if kind == "tensors" and (hook != "setup" or not start):  # Lightning opens the checkpoint after setup.
        assert module.estimate == 12


@KINDS
@pytest.mark.parametrize("foretells", [True, False], ids=["now", "as release 0.1.0 saved it"])
def test_a_resumed_fit_whose_last_stage_failed(kind, foretells, unbroken, tmp_path):
    fitted = fit(OwnModule(), stream(kind), RevealBatch(), max_steps=4)
    fitted.optimizers[0].observe(tuple(field[8:10] for field in DATA))
    fitted.save_checkpoint(path := tmp_path / "cut.ckpt")
    if not foretells:
        del (saved := torch.load(path))["StreamingDataModule"]["place"]
        torch.save(saved, path)
    fitted = fit(asking_in("configure_optimizers"), stream(kind), RevealBatch(), ckpt_path=path)
    assert outcome(fitted.optimizers[0]) == unbroken


@KINDS
def test_looking_at_a_batch_takes_nothing_from_the_fit(kind, unbroken):
    data = stream(kind)

    def look(*_):
        next(iter(data.train_dataloader()), None)

    look()
    looking = LambdaCallback(on_fit_start=look, on_train_start=look, on_train_batch_end=look)
    fitted = fit(OwnModule(), data, RevealBatch(), looking, reload_dataloaders_every_n_epochs=1)
    assert outcome(fitted.optimizers[0]) == unbroken


def test_a_second_pass_over_the_trainers_loader_changes_nothing(unbroken):
    reading = LambdaCallback(on_train_batch_end=lambda fitted, *_: list(fitted.train_dataloader))
    assert outcome(fit(OwnModule(), stream("tensors"), RevealBatch(), reading).optimizers[0]) == unbroken
