import csv
import json
import math
from itertools import pairwise

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_cminimax as cm
from tests.lightning.helpers import OwnModule, fit, minimax, plain_loop, rows, trainer
from torch_cminimax.lightning import MinimaxModule, RevealBatch, SaddleMonitor, StreamingDataModule
from torch_cminimax.problems import RobustRegression

DATA, HELD_OUT = rows(), rows(30, seed=1)


def stream():
    return StreamingDataModule(DATA, samples_per_stage=2, held_out=HELD_OUT)


def curves(logger):
    events = EventAccumulator(logger.log_dir, size_guidance={"scalars": 0}).Reload()
    return {
        tag: {point.step: point.value for point in events.Scalars(tag)} for tag in events.Tags()["scalars"]
    }


def test_the_events_file_holds_the_plain_loops_curves(tmp_path):
    expected = []

    def measure(optimizer):
        weight = optimizer.param_groups[0]["params"][0].detach()
        rmse = (HELD_OUT[0] @ weight - HELD_OUT[1]).square().mean().sqrt().item()
        values = {"gradient_mapping": cm.gradient_mapping(optimizer), "loss": cm.mean_loss(optimizer)}
        expected.append((optimizer.stage, optimizer.ifo, values | {"held_out_rmse": rmse}))

    plain_loop(DATA, after_step=measure)
    found = curves(fit(minimax(), stream(), logger=TensorBoardLogger(tmp_path), log_every_n_steps=5).logger)
    for name in expected[0][2]:
        assert found[f"by_stage/{name}"] == pytest.approx({stage: v[name] for stage, _, v in expected})
        assert found[f"by_ifo/{name}"] == pytest.approx({ifo: v[name] for _, ifo, v in expected})
    assert found["by_stage/ifo"] == {stage: ifo for stage, ifo, _ in expected if stage in (1, 5, 10, 12)}
    assert found["at_a_glance/ifo"] == found["by_stage/ifo"]
    logs = {stage: math.log10(values["gradient_mapping"]) for stage, _, values in expected}
    assert found["at_a_glance/grad_map_log10"] == pytest.approx(logs)
    assert list(found["by_ifo/grad_map_log10"].values()) == pytest.approx(list(logs.values()))
    assert found["by_stage/ifo_per_stage"][10] == pytest.approx(expected[9][1] / 10)


def test_each_refresh_is_a_spike(tmp_path):
    module = minimax(alpha=0.5)
    found = curves(fit(module, StreamingDataModule(rows(45)), logger=TensorBoardLogger(tmp_path)).logger)
    drawn = [*range(23), *range(31, 39), 45]
    assert found["at_a_glance/refresh"] == {stage: int(stage in (1, 2, 4, 8, 16, 32)) for stage in drawn}
    marked = [ifo for ifo, value in found["by_ifo/refresh"].items() if value]
    assert marked == [refresh["ifo"] for refresh in module.ifo_logger.refreshes]


class Costly(cm.ContinualOptimizer):
    """Charges a count that float32 cannot hold, and does nothing."""

    def run_stage(self, stage, z):
        stage.counts["ifo"] += 2**24 + 1
        return z


def costly():
    return MinimaxModule(RobustRegression(3), Costly, optimizer_options={"engine": "eager"})


def test_large_ifo_counts_stay_exact(tmp_path):
    module, loggers = costly(), [TensorBoardLogger(tmp_path), CSVLogger(tmp_path, "csv")]
    fit(module, stream(), logger=loggers, max_steps=3, log_every_n_steps=1)
    counts = [stage * (2**24 + 1) for stage in (1, 2, 3)]
    assert [record["ifo"] for record in module.monitor.records] == counts
    assert list(curves(loggers[0])["by_ifo/gradient_mapping"]) == counts
    with open(f"{loggers[1].log_dir}/metrics.csv") as file:
        lines = list(csv.DictReader(file))
    assert [int(line["by_stage/ifo"]) for line in lines if line["by_stage/ifo"]] == counts
    assert {line["step"] for line in lines} == {"1", "2", "3"}


def test_monitoring_reads_a_bounded_multiple_of_the_stream():
    module = costly()
    fit(module, StreamingDataModule(rows(501)))
    stages = [record["stage"] for record in module.monitor.records]
    assert sum(stages) < 22 * 501
    assert stages[-1] == 501
    assert all(later <= 1.05 * earlier + 1 for earlier, later in pairwise(stages))


@pytest.mark.parametrize(("steps", "stages"), [(-1, [5, 10, 12]), (7, [5, 7]), (10, [5, 10])])
@pytest.mark.parametrize("sized", [True, False])
def test_the_last_stage_is_always_measured(sized, steps, stages):
    monitor = SaddleMonitor(every=5, tau=2.0, metrics={"rows": lambda optimizer: optimizer.samples})
    data, module = (
        StreamingDataModule(DATA if sized else zip(*DATA, strict=True), samples_per_stage=2),
        minimax(),
    )
    optimizer = fit(module, data, monitor, max_steps=steps).optimizers[0]
    assert module.monitor is monitor
    assert [(record["stage"], record["rows"]) for record in monitor.records] == [(k, 2 * k) for k in stages]
    assert monitor.records[-1]["gradient_mapping"] == cm.gradient_mapping(optimizer, tau=2.0)
    assert json.loads(json.dumps(monitor.records)) == monitor.records


def test_a_users_own_module_gets_its_held_out_loss_and_keeps_its_mode():
    module, monitor = OwnModule(), SaddleMonitor()
    fit(module, stream(), RevealBatch(), monitor, max_steps=3)
    assert monitor.records[-1]["held_out_loss"] == pytest.approx(module.model.loss(HELD_OUT).item())
    assert module.model.training


def test_fit_validate_and_test_give_the_same_metrics():
    module, data = minimax(), stream()
    fitted = fit(module, data)
    last = module.monitor.records[-1]
    expected = {name: last[name] for name in last.keys() - {"stage", "samples", "ifo", "refreshes"}}
    expected = {name: value for name, value in expected.items() if not name.startswith("progressive_")}
    assert fitted.validate(module, datamodule=data, verbose=False) == [pytest.approx(expected)]
    assert fitted.test(module, datamodule=data, verbose=False) == [pytest.approx(expected)]


def test_a_checkpoint_can_be_tested_and_applied(tmp_path):
    module = minimax()
    fit(module, stream()).save_checkpoint(tmp_path / "run.ckpt")
    loaded = MinimaxModule.load_from_checkpoint(tmp_path / "run.ckpt", problem=RobustRegression(3))
    (found,) = trainer().test(loaded, datamodule=stream(), verbose=False)
    assert found["held_out_auc"] == pytest.approx(module.monitor.records[-1]["held_out_auc"])
    (predictions,) = trainer().predict(loaded, stream().test_dataloader())
    assert torch.equal(predictions, HELD_OUT[0] @ module.problem.weight)


def test_a_resumed_run_has_the_last_measures_for_other_callbacks(tmp_path):
    module = minimax()
    fit(module, stream()).save_checkpoint(tmp_path / "done.ckpt")
    resumed = fit(minimax(), stream(), EarlyStopping("gradient_mapping"), ckpt_path=tmp_path / "done.ckpt")
    assert resumed.callback_metrics["loss"] == pytest.approx(module.monitor.records[-1]["loss"])


def test_with_step_logging_off_only_the_first_and_last_counts_are_logged(tmp_path):
    found = curves(fit(minimax(), stream(), logger=TensorBoardLogger(tmp_path), log_every_n_steps=0).logger)
    assert list(found["by_stage/ifo"]) == [1, 12]
