"""What a loss logs and measures counts when the user calls it, and not when the optimizer does."""

import cProfile
import threading

import pytest
import torch
import torchmetrics
from torchmetrics import MeanAbsoluteError, MeanSquaredError
from torchmetrics.classification import BinaryAccuracy, BinaryAUROC

import torch_cminimax as cm
from tests.lightning.helpers import OPTIONS, OwnModule, fit, outcome, plain_loop, rows, trainer
from torch_cminimax._learner.held_out_loss import HeldOutLoss
from torch_cminimax.lightning import RevealBatch, StreamingDataModule

DATA = rows()


class Logging(OwnModule):
    def __init__(self, **options):
        super().__init__(**options)
        self.error, self.late = MeanSquaredError(), MeanAbsoluteError()
        self.both = torchmetrics.MetricCollection([BinaryAccuracy(), BinaryAUROC()])
        self.losses, self.scores = [], []

    def loss(self, batch):
        value, score = self.model.loss(batch), self.model(batch[0])
        self.log("fit", value, on_step=True, on_epoch=True)
        self.log_dict({"error": self.error(score, batch[1])})
        self.both.update(score.sigmoid(), batch[1] > 0)
        if self.global_step >= 10:
            self.late.update(score, batch[1])
        return value

    def training_step(self, batch):
        self.scores.append(self.model(batch[0]).detach())
        self.losses.append(self.loss(batch))
        return self.losses[-1]

    def configure_optimizers(self):
        return cm.CSVRG(self.model.param_groups(), self.loss, **self.options)


@pytest.mark.parametrize("engine", ["eager", "native"])
def test_logs_and_metrics_hold_each_new_batch_once(engine):
    fitted = fit(
        module := Logging(engine=engine), StreamingDataModule(DATA, samples_per_stage=2), RevealBatch()
    )
    cm.gradient_mapping(fitted.optimizers[0])
    HeldOutLoss(module.loss)(DATA)
    scores = torch.cat(module.scores)
    assert fitted.callback_metrics["fit_step"] == module.losses[-1]
    torch.testing.assert_close(fitted.callback_metrics["fit_epoch"], torch.stack(module.losses).mean())
    torch.testing.assert_close(module.error.compute(), (scores - DATA[1]).square().mean())
    torch.testing.assert_close(module.late.compute(), (scores - DATA[1])[20:].abs().mean())
    assert module.both.compute()["BinaryAccuracy"] == ((scores > 0) == (DATA[1] > 0)).float().mean()
    assert outcome(fitted.optimizers[0]) == outcome(plain_loop(DATA, engine=engine))


def trained(use, stages=3):
    x = torch.zeros(3, requires_grad=True)
    optimizer = cm.CSVRG([x], lambda batch: use(batch[0] @ x, batch[1]), **OPTIONS)
    for batch in zip(*(field.chunk(stages) for field in DATA), strict=True):
        optimizer.observe(batch)
        optimizer.step()
    return x


@pytest.mark.parametrize("profiled", [False, True])
def test_in_a_plain_loop_a_metric_that_would_stay_empty_is_named(profiled, caplog):
    metric, profile = MeanAbsoluteError(), cProfile.Profile()

    def use(score, target):
        metric.update(score, target)
        return (score - target).square().mean()

    profile.runcall(trained, use) if profiled else trained(use)
    assert metric.update_count == 0
    assert ["MeanAbsoluteError" in record.message for record in caplog.records] == [True]


@pytest.mark.parametrize("made_inside", [False, True])
def test_a_metric_can_be_the_loss(made_inside):
    metric = MeanSquaredError()
    found = trained(lambda *pair: (MeanSquaredError() if made_inside else metric)(*pair))
    torch.testing.assert_close(found, trained(torch.nn.functional.mse_loss))
    assert metric.update_count == 0


def test_another_threads_updates_count():
    metric, threads = MeanAbsoluteError(), []

    def use(score, target):
        metric.update(score, target)
        threads.append(threading.Thread(target=metric.update, args=DATA[1:] * 2))
        threads[-1].start()
        threads[-1].join()
        return (score - target).square().mean()

    trained(use, stages=1)
    assert metric.update_count == len(threads)


def penalty(x, batch):
    a = batch[0].requires_grad_()
    (slope,) = torch.autograd.grad((a @ x).square().sum(), a, create_graph=True)
    return slope.square().sum(1).mean()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_loss_that_takes_gradients_has_a_held_out_value(mode):
    x = torch.tensor([1.0, 2.0, 2.0], requires_grad=True)
    with mode():
        found = HeldOutLoss(lambda batch: penalty(x, batch))((DATA[0] * 1,))
    assert found == pytest.approx(36 * (DATA[0] @ x).square().mean().item())


def test_in_a_validation_step_of_the_users_it_gets_the_remedy():
    class Validating(OwnModule):
        def validation_step(self, batch):
            return penalty(self.model.weight, batch)

    with pytest.raises(RuntimeError) as caught:
        trainer(RevealBatch()).fit(Validating(), StreamingDataModule(DATA, held_out=4))
    assert "torch.enable_grad()" in caught.value.__notes__[0]
