"""An ordinary LightningModule keeps its training_step and its DataLoader."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

import torch_cminimax as cm
from tests.lightning.helpers import fit, outcome, own_loader, rows, trainer
from torch_cminimax.lightning import RevealBatch, SaddleMonitor, StreamingDataModule, training_loss

pytestmark = own_loader

FEATURES, SIGNS = rows()
TABLE = TensorDataset(FEATURES, (SIGNS > 0).long())
TEXTS = [{"tokens": [1 + (row + k) % 7 for k in range(1 + row % 5)], "label": row % 2} for row in range(24)]
ADAM = {"budget": 4, "batch_size": 4, "lr": 0.05}


def pad(texts):
    labels = torch.tensor([text.pop("label") for text in texts])  # As Hugging Face's collators do.
    return pad_sequence([torch.tensor(text["tokens"]) for text in texts], batch_first=True), labels


class Classifier(lightning.LightningModule):
    def __init__(self, method=cm.ReplayAdam, **options):
        super().__init__()
        torch.manual_seed(0)
        self.model = nn.EmbeddingBag(8, 2, padding_idx=0) if "collate_fn" in options else nn.Linear(3, 2)
        self.accuracy = MulticlassAccuracy(2, average="micro")
        self.method = method
        self.options = {"seed": 0, "engine": "eager"} | (ADAM if method is cm.ReplayAdam else {}) | options

    def training_step(self, batch, batch_idx):
        scores = self.model(batch[0])
        loss = cross_entropy(scores, batch[1])
        self.accuracy(scores, batch[1])
        self.log("rows", float(len(scores)), on_step=False, on_epoch=True, reduce_fx="sum")
        self.log_dict({"train_loss": loss, "accuracy": self.accuracy}, on_step=False, on_epoch=True)
        return {"loss": loss, "scores": scores}

    def validation_step(self, batch):
        self.log("val_loss", cross_entropy(self.model(batch[0]), batch[1]))

    def configure_optimizers(self):
        optimizer = self.method(self.parameters(), training_loss(self), **self.options)
        self.trainer.estimated_stepping_batches  # noqa: B018 (It asks for the loader early, as schedules do.)
        return [optimizer], [{"scheduler": decay(optimizer), "interval": "step"}]


def decay(optimizer):
    return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)


def by_hand(batches, method=cm.ReplayAdam, autocast=False, **options):
    """The optimizer of a plain loop, and how many rows were predicted rightly as they arrived."""
    module = Classifier(method, **options)

    def loss_fn(batch):
        with torch.autocast("cpu", enabled=autocast):
            return cross_entropy(module.model(batch[0]), batch[1])

    optimizer = method(module.parameters(), loss_fn, **module.options)
    scheduler = decay(optimizer)
    right = 0
    for batch in batches:
        if "collate_fn" not in options:
            right += (module.model(batch[0]).argmax(1) == batch[1]).sum().item()
        optimizer.observe(batch)
        optimizer.step()
        scheduler.step()
    return outcome(optimizer), right


def fitted_on(module, loader, *callbacks, **options):
    fitted = trainer(RevealBatch(), *callbacks, **options)
    fitted.fit(module, loader)
    return fitted


def shuffled():
    return DataLoader(TABLE, 4, shuffle=True, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (cm.ReplayAdam, {}),
        (cm.CSVRG, {"lr": 0.1, "inner_steps": 3}),
        (cm.CSVRG, {"lr": 0.1, "inner_steps": 3, "engine": "native"}),
    ],
)
def test_it_trains_as_a_plain_loop_and_counts_each_row_once(method, options, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val_loss")
    fitted = trainer(RevealBatch(), saver, val_check_interval=2)
    module = Classifier(method, **options)
    arrived = []
    module.on_train_batch_start = lambda batch, _: arrived.append(batch)
    fitted.fit(module, shuffled(), DataLoader(TABLE, 8))
    expected, right = by_hand(arrived, method, **options)
    assert outcome(fitted.optimizers[0]) == expected
    assert fitted.callback_metrics["rows"] == 24
    assert fitted.callback_metrics["accuracy"] == pytest.approx(right / 24)
    assert torch.load(saver.best_model_path, weights_only=True)["optimizer_states"]


@pytest.mark.parametrize(("method", "options"), [(cm.ReplayAdam, {}), (cm.CSVRG, {"inner_steps": 3})])
def test_replayed_rows_get_the_trainers_precision(method, options):
    loader = DataLoader(TABLE, 4)
    fitted = fitted_on(Classifier(method, **options), loader, precision="bf16-mixed")
    assert outcome(fitted.optimizers[0]) == by_hand(loader, method, autocast=True, **options)[0]
    assert outcome(fitted.optimizers[0]) != by_hand(loader, method, **options)[0]


def test_a_step_may_lack_the_index_but_not_the_loss():
    class Bare(Classifier):
        def training_step(self, batch):
            return cross_entropy(self.model(batch[0]), batch[1]) if self.global_step < 2 else None

    module = Bare()
    with pytest.raises(TypeError, match="training_step gave None"), pytest.warns(match="returned `None`"):
        fitted_on(module, shuffled())
    assert module.trainer.optimizers[0].stage == 2
    module.automatic_optimization = False
    with pytest.raises(ValueError, match="automatic optimization"):
        training_loss(module)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_trainers_clipping_is_the_optimizers(precision):
    loader = DataLoader(TABLE, 4)
    fitted = fitted_on(Classifier(), loader, gradient_clip_val=0.01, precision=precision)
    autocast = precision == "bf16-mixed"
    assert outcome(fitted.optimizers[0]) == by_hand(loader, autocast=autocast, max_grad_norm=0.01)[0]
    assert outcome(fitted.optimizers[0]) != by_hand(loader, autocast=autocast)[0]
    assert fitted.gradient_clip_val == 0.01


def test_clipping_that_cannot_be_honoured_is_refused():
    with pytest.raises(ValueError, match="by norm"):
        fitted_on(Classifier(), shuffled(), gradient_clip_val=1.0, gradient_clip_algorithm="value")
    with pytest.raises(ValueError, match="differs from the optimizer's max_grad_norm"):
        fitted_on(Classifier(max_grad_norm=2.0), shuffled(), gradient_clip_val=1.0)


def texts_by_hand():
    return by_hand([TEXTS[start : start + 4] for start in range(0, 24, 4)], collate_fn=pad)[0]


@pytest.mark.parametrize("collate_fn", [pad, list])
def test_a_loader_that_pads_needs_no_change(collate_fn):
    loader = DataLoader(TEXTS, 4, collate_fn=collate_fn)
    fitted = fitted_on(Classifier(collate_fn=pad), loader)
    assert outcome(fitted.optimizers[0]) == texts_by_hand()
    assert fitted.callback_metrics["rows"] == 24
    assert loader.collate_fn is collate_fn


def test_batches_that_hide_their_rows_are_refused():
    with pytest.raises(TypeError, match="list of rows"):
        fitted_on(Classifier(collate_fn=pad), [pad([dict(text) for text in TEXTS])])


def test_replayed_rows_pass_the_modules_batch_hooks():
    class Shifting(Classifier):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], 1 - batch[1]

    flipped = [text | {"label": 1 - text["label"]} for text in TEXTS]
    fitted = fitted_on(Shifting(collate_fn=pad), DataLoader(flipped, 4))
    assert outcome(fitted.optimizers[0]) == texts_by_hand()


class Copies(torch.utils.data.Dataset):
    def __len__(self):
        return len(TEXTS)

    def __getitem__(self, row):
        return dict(TEXTS[row])


class Unsized(torch.utils.data.IterableDataset):
    def __iter__(self):
        return iter(TEXTS)


@pytest.mark.parametrize(
    ("data", "size"), [(TEXTS, 4), (Unsized(), 4), (DataLoader(Copies(), 4, collate_fn=pad), None)]
)
def test_a_stream_of_texts_resumes(data, size, tmp_path):
    def run(**options):
        stream = StreamingDataModule(data, samples_per_stage=size)
        return fit(Classifier(collate_fn=pad), stream, RevealBatch(), **options)

    run(max_steps=2).save_checkpoint(tmp_path / "two.ckpt")
    assert outcome(run(ckpt_path=tmp_path / "two.ckpt").optimizers[0]) == texts_by_hand()


def test_held_out_texts_are_collated_and_a_step_may_hold_many_stages():
    module = Classifier(collate_fn=pad)
    monitor = SaddleMonitor(every=100)
    data = StreamingDataModule(torch.utils.data.ConcatDataset([Copies()] * 3), held_out=4, stages_per_step=5)
    fitted = fit(module, data, RevealBatch(), monitor)
    tokens, labels = pad([dict(text) for text in TEXTS[-4:]])
    expected = cross_entropy(module.model(tokens), labels).item()
    assert monitor.records[-1]["held_out_loss"] == pytest.approx(expected)
    assert fitted.callback_metrics["val_loss"] == pytest.approx(expected)
    assert fitted.global_step < fitted.optimizers[0].stage == fitted.optimizers[0].samples == 68
