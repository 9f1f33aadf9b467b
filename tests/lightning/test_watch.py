"""What TensorBoard is given, in a plain loop and under a Trainer, read back by its own readers."""

import copy
import json

import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.base_plugin import TBContext
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter
from werkzeug.test import Client

import torch_cminimax as cm
from tests.lightning.helpers import OwnModule, fit, outcome, own_loader, plain_loop, rows, trainer
from torch_cminimax.lightning import IFOLogger, RevealBatch, SaddleMonitor, StreamingDataModule

pytestmark = pytest.mark.filterwarnings("ignore:html5lib")  # TensorBoard's server imports it.

DATA = rows()


def curves(folder):
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    return {tag: {at.step: at.value for at in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def hparams_tab(folder):
    """Each run's hyperparameters and metrics, as the tab's own server gives them."""
    from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin

    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
    provider = data_provider.MultiplexerDataProvider(runs, str(folder))
    app = HParamsPlugin(TBContext(data_provider=provider)).get_plugin_apps()["/session_groups"]
    request = {"sliceSize": 9, "allowedStatuses": ["STATUS_UNKNOWN"]}
    groups = Client(app).post(data=json.dumps(request)).json["sessionGroups"]
    return [(g["hparams"], {m["name"]["tag"]: m["value"] for m in g["metricValues"]}) for g in groups]


def test_a_plain_loop_gets_a_trainers_curves(tmp_path):
    data = StreamingDataModule(DATA, samples_per_stage=2)
    logger = TensorBoardLogger(tmp_path)
    fit(OwnModule(), data, RevealBatch(), IFOLogger(), SaddleMonitor(), logger=logger)
    optimizer = OwnModule().configure_optimizers()
    with SummaryWriter(tmp_path / "plain") as writer:
        watching = cm.watch(optimizer, writer)
        for batch in zip(*(field.split(2) for field in DATA), strict=True):
            optimizer.observe(batch)
            optimizer.step()
        watching.close()
        assert outcome(optimizer) == outcome(plain_loop(DATA))
        optimizer.step()
    found = curves(tmp_path / "plain")
    assert found == curves(logger.log_dir)
    assert found["by_stage/step_size_1"] == pytest.approx({1: 0.05, 12: 0.05})


def test_a_watched_stream_still_runs_many_stages_in_a_call(tmp_path, monkeypatch):
    data = rows(1500)
    unwatched = OwnModule(engine="native").configure_optimizers()
    unwatched.stream(data)
    optimizer = OwnModule(engine="native").configure_optimizers()
    with SummaryWriter(tmp_path) as writer:
        watching = cm.watch(optimizer, writer, every=500)
        calls = []
        step = optimizer._driver.step
        monkeypatch.setattr(optimizer._driver, "step", lambda *given: calls.append(step(*given)))
        optimizer.stream(data)
        copy.deepcopy(optimizer).step()
    assert len(calls) < 100
    assert outcome(optimizer) == outcome(unwatched)
    assert [record["stage"] for record in watching.records] == [500, 1000, 1500]
    found = curves(tmp_path)
    assert found["by_stage/loss"][1500] == pytest.approx(cm.mean_loss(unwatched))
    assert 2 * sum(found["at_a_glance/refresh"].values()) - 1 == pytest.approx(optimizer.refreshes, abs=1)


def bounded_network(width):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, width), nn.Dropout(0.1), nn.Linear(width, width), nn.Linear(width, 1))
    model[2].requires_grad_(False)
    bound = cm.losses.MeanAtMost(-0.5)

    def loss_fn(batch):
        scores = model(batch[0])[:, 0]
        return mse_loss(scores, batch[1]) + bound(scores)

    groups = [{"params": model.parameters()}, *bound.param_groups()]
    return model, cm.ReplayAdam(groups, loss_fn, budget=4, batch_size=8, seed=0, engine="eager")


def test_a_network_shows_its_norm_multiplier_and_weights(tmp_path):
    model, optimizer = bounded_network(4)
    with SummaryWriter(str(tmp_path / "run")) as writer:
        watching = cm.watch(optimizer, writer, histograms=model, hparams={"data": {"name": "toy"}})
        optimizer.stream(DATA, samples_per_stage=4)
        watching.close()
    ((hparams, last),) = hparams_tab(tmp_path)
    assert (
        hparams.items() >= {"data/name": "toy", "optimizer/budget": 4, "optimizer/group_0/lr": "auto"}.items()
    )
    assert last["by_stage/gradient_norm"] == pytest.approx(optimizer.gradient_norm)
    assert last["by_stage/step_size_0"] == pytest.approx(optimizer.step_sizes[0])
    for name, value in cm.losses.report(optimizer).items():
        assert last[f"by_stage/{name}"] == pytest.approx(value)
    events = EventAccumulator(writer.log_dir, size_guidance={"histograms": 0}).Reload()
    assert len(events.Tags()["histograms"]) == 4
    assert events.Histograms("weights/0.weight")[-1].histogram_value.max == model[0].weight.max().item()


def test_a_large_network_is_measured_on_a_sample(tmp_path):
    def run(writer):
        model, optimizer = bounded_network(1024)
        seen = []
        model.register_forward_hook(lambda _, given, __: seen.append(len(given[0])))
        watching = writer and cm.watch(optimizer, writer)
        optimizer.stream(rows(640), samples_per_stage=32)
        return sum(seen), outcome(optimizer), watching

    with SummaryWriter(tmp_path) as writer:
        work, result, watching = run(writer)
    plain_work, plain_result, _ = run(None)
    assert result == plain_result
    assert work < 1.4 * plain_work
    assert watching.records[-1]["measured_rows"] == watching.records[-1]["ifo"] // 200 < 20
    assert sum("mean_at_most/multiplier" in record for record in watching.records) > 1


@own_loader
def test_the_hparams_tab_has_the_modules_the_optimizers_and_the_last_metrics(tmp_path):
    class Saving(OwnModule):
        def __init__(self, inner_steps):
            super().__init__(inner_steps=inner_steps)
            self.save_hyperparameters()

        def on_train_epoch_end(self):
            self.log("own", 7.0)

    monitors = {steps: SaddleMonitor(every=6, histograms=True) for steps in (1, 3)}
    for steps, monitor in monitors.items():
        fitted = trainer(RevealBatch(), monitor, logger=TensorBoardLogger(tmp_path), log_every_n_steps=1)
        fitted.fit(Saving(steps), DataLoader(TensorDataset(*DATA), 2))
    for (hparams, last), (steps, monitor) in zip(hparams_tab(tmp_path), monitors.items(), strict=True):
        assert hparams["inner_steps"] == hparams["optimizer/inner_steps"] == steps
        assert (hparams["optimizer/method"], hparams["optimizer/group_1/maximize"]) == ("CSVRG", True)
        assert (last["own"], last["by_stage/loss"]) == pytest.approx((7, monitor.records[-1]["loss"]))
    assert "weights/model.weight" in EventAccumulator(fitted.logger.log_dir).Reload().Tags()["histograms"]


def test_what_cannot_be_watched_is_refused(tmp_path):
    optimizer = OwnModule().configure_optimizers()
    with pytest.raises(TypeError, match="SummaryWriter"):
        cm.watch(optimizer, "runs")
    with SummaryWriter(tmp_path) as writer, pytest.raises(TypeError, match="module whose weights"):
        cm.watch(optimizer, writer, histograms=True)
