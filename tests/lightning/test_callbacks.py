"""Every callback that Lightning ships either does its job on a stream or is refused at the start."""

import re
from pathlib import Path

import pytest
import torch
from lightning.fabric.utilities.spike import TrainingSpikeException
from lightning.pytorch import callbacks
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner

import torch_cminimax as cm
from tests.lightning.helpers import OPTIONS, OwnModule, fit, minimax, outcome, plain_loop, rows, trainer
from torch_cminimax.lightning import RevealBatch, StreamingDataModule

DATA = rows()

needs_averaging = pytest.mark.skipif(
    not hasattr(callbacks, "WeightAveraging"), reason="New in Lightning 2.6."
)


def stream(**options):
    return StreamingDataModule(DATA, samples_per_stage=2, **options)


class Network(OwnModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.backbone, self.model = torch.nn.Linear(3, 4), torch.nn.Linear(4, 1)

    def training_step(self, batch):
        return (self.model(self.backbone(batch[0])).squeeze(1) - batch[1]).square().mean()

    def configure_optimizers(self):
        return cm.CSVRG(self.parameters(), self.training_step, **OPTIONS)


class Freezing(callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.backbone)

    def finetune_function(self, module, epoch, optimizer):
        pass


class Unfreezing(Freezing):
    def finetune_function(self, module, number, optimizer):
        if number == 3:
            self.make_trainable(module.backbone)


def test_the_manual_lists_them_all():
    page = (Path(__file__).parents[2] / "docs" / "lightning.md").read_text("utf-8")
    assert set(callbacks.__all__) - {"Callback", "Checkpoint"} <= set(re.findall(r"`(\w+)", page))


@pytest.mark.parametrize(
    ("callback", "remedy"),
    [
        (lambda: callbacks.StochasticWeightAveraging(swa_lrs=0.05), "Use WeightAveraging"),
        (lambda: callbacks.ModelPruning("l1_unstructured"), "use_lottery_ticket_hypothesis=False"),
        (callbacks.BackboneFinetuning, "requires_grad_"),
        (Unfreezing, "requires_grad_"),
        (callbacks.LearningRateFinder, "lr='auto'"),
        (callbacks.BatchSizeFinder, "samples_per_stage"),
        (lambda: callbacks.ModelCheckpoint(every_n_epochs=2), "every_n_train_steps"),
        (lambda: callbacks.Timer({"hours": 1}, interval="epoch"), "interval='step'"),
    ],
)
def test_one_that_needs_epochs_is_refused(callback, remedy, tmp_path):
    callback = callback()
    with pytest.raises(ValueError, match=f"{type(callback).__name__}.*{remedy}"):
        fit(Network(), stream(), callback, RevealBatch(), default_root_dir=tmp_path)


@pytest.mark.parametrize("method", ["lr_find", "scale_batch_size"])
def test_a_tuner_is_refused_and_the_trainer_still_fits(method, tmp_path):
    fitted = trainer(RevealBatch(), default_root_dir=tmp_path)
    data = StreamingDataModule(zip(*DATA, strict=True), samples_per_stage=2)
    with pytest.raises(ValueError, match=method):
        getattr(Tuner(fitted), method)(OwnModule(), datamodule=data)
    fitted.fit(OwnModule(), datamodule=data)
    assert outcome(fitted.optimizers[0]) == outcome(plain_loop(DATA))


def test_a_schedule_or_validation_by_the_epoch_is_refused():
    class ByEpoch(OwnModule):
        def configure_optimizers(self):
            return [optimizer := super().configure_optimizers()], [
                torch.optim.lr_scheduler.StepLR(optimizer, 1)
            ]

    with pytest.raises(ValueError, match=r"StepLR.*'interval': 'step'"):
        fit(ByEpoch(), stream(), RevealBatch())
    with pytest.raises(ValueError, match="val_check_interval"):
        fit(minimax(), stream(held_out=4), check_val_every_n_epoch=2)


@pytest.mark.parametrize("hook", ["on_after_backward", "on_before_optimizer_step"])
def test_a_hook_may_read_grad_but_not_clip_it(hook):
    def module(action):
        return type("Hooked", (OwnModule,), {hook: lambda self, *_: action(self.model.weight)})()

    assert fit(module(lambda p: p.grad.norm()), stream(), RevealBatch()).global_step == 12
    with pytest.raises(ValueError, match="clip_grad_norm_"):
        fit(module(lambda p: torch.nn.utils.clip_grad_norm_(p, 0.01)), stream(), RevealBatch())


@needs_averaging
@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize("decay", [None, 0.7])
def test_weight_averaging_averages_the_stages_across_a_resume(decay, tmp_path):
    def averaging():
        return callbacks.EMAWeightAveraging(decay=decay) if decay else callbacks.WeightAveraging()

    points = []
    plain_loop(
        DATA, after_step=lambda optimizer: points.append(optimizer.param_groups[0]["params"][0].clone())
    )
    expected = points[0]
    for done, point in enumerate(points[1:], 1):
        expected = expected.lerp(point, 1 - decay if decay else 1 / (done + 1))
    saving = callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=5, save_top_k=-1)
    fit(whole := minimax(), stream(held_out=rows(4)), averaging(), saving, val_check_interval=3)
    fit(resumed := minimax(), stream(), averaging(), saving, ckpt_path=tmp_path / "step=5.ckpt")
    for module in (whole, resumed):
        torch.testing.assert_close(module.problem.weight, expected)


@needs_averaging
def test_weight_averaging_that_would_never_begin_is_refused():
    with pytest.raises(ValueError, match="untrained"):
        fit(minimax(), stream(), callbacks.EMAWeightAveraging(update_starting_at_step=12))


def test_pruning_keeps_the_largest_trained_weights():
    fit(whole := Network(), stream(), RevealBatch())
    pruning = callbacks.ModelPruning(
        "l1_unstructured", parameter_names=["weight"], use_lottery_ticket_hypothesis=False
    )
    fit(pruned := Network(), stream(), RevealBatch(), pruning)
    before, after = (
        torch.cat([m.backbone.weight.flatten(), m.model.weight.flatten()]) for m in (whole, pruned)
    )
    assert torch.equal(after, before * (before.abs() > before.abs().median()))


def test_finetuning_that_only_freezes_works():
    fit(module := Network(), stream(), RevealBatch(), Freezing())
    assert torch.equal(module.backbone.weight, Network().backbone.weight)
    assert not torch.equal(module.model.weight, Network().model.weight)


def test_spike_detection_needs_a_loss_from_training_step(tmp_path):
    target = DATA[1].index_fill(0, torch.tensor(16), 1e3)
    data, detection = (
        StreamingDataModule((DATA[0], target), samples_per_stage=2),
        callbacks.SpikeDetection(atol=1e3),
    )
    with pytest.raises(TrainingSpikeException, match="batch 8"):
        fit(OwnModule(lr=1e-4), data, RevealBatch(), detection, default_root_dir=tmp_path)
    with pytest.raises(ValueError, match="SpikeDetection"):
        fit(minimax(), data, detection)


def test_early_stopping_that_looks_only_at_the_end_says_so(caplog):
    fit(minimax(), stream(held_out=4), callbacks.EarlyStopping("loss"), val_check_interval=2)
    assert "val_check_interval" not in caplog.text
    fit(minimax(), stream(held_out=4), callbacks.EarlyStopping("loss"))
    assert "val_check_interval" in caplog.text


def test_a_timer_stops_the_stream():
    assert fit(minimax(), stream(), callbacks.Timer({"microseconds": 1})).global_step <= 1


@pytest.mark.filterwarnings("ignore:.*ckpt_path")  # Said of any OnExceptionCheckpoint.
def test_those_that_only_watch_change_nothing(tmp_path):
    class Counted(OwnModule):
        flops_per_batch = 1

    watching = [
        callbacks.LearningRateMonitor("step"),
        callbacks.ThroughputMonitor(lambda batch: len(batch[0]), window_size=2),
        callbacks.DeviceStatsMonitor(cpu_stats=False),
        callbacks.TQDMProgressBar(),
        callbacks.ModelSummary(),
        callbacks.OnExceptionCheckpoint(tmp_path),
    ]
    options = {"enable_progress_bar": True, "logger": CSVLogger(tmp_path), "log_every_n_steps": 1}
    fitted = fit(Counted(), stream(), RevealBatch(), *watching, default_root_dir=tmp_path, **options)
    assert outcome(fitted.optimizers[0]) == outcome(plain_loop(DATA))
    assert watching[0].lrs["lr-CSVRG/pg1"] == [OPTIONS["lr"]] * 12
    assert "train/samples" in next(tmp_path.rglob("metrics.csv")).read_text()
