"""Steps of the Trainer that hold many stages, and progressive validation."""

import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger

from tests.lightning.helpers import fit, minimax, outcome, plain_loop, rows
from tests.lightning.test_monitoring import curves
from torch_cminimax.lightning import SaddleMonitor, SnapshotRefresh, StreamingDataModule

DATA = rows(601)
OPTIONS = {"engine": "native", "window": 200, "alpha": 0.1}


def stream(stages_per_step, data=DATA):
    return StreamingDataModule(
        data, samples_per_stage=2, first_stage_samples=6, stages_per_step=stages_per_step
    )


@pytest.fixture(scope="module")
def one_by_one():
    module = minimax(**OPTIONS)
    return module, outcome(fit(module, stream(1)).optimizers[0])


@pytest.mark.parametrize("data", [DATA, list(zip(*DATA, strict=True))], ids=["tensors", "items"])
def test_the_run_and_its_curves_are_those_of_one_stage_a_step(one_by_one, data, tmp_path):
    (expected, result), module = one_by_one, minimax(**OPTIONS)
    fitted = fit(module, stream(16, data), logger=TensorBoardLogger(tmp_path))
    assert outcome(fitted.optimizers[0]) == result
    assert fitted.global_step < result[1] / 3
    assert module.monitor.records == [pytest.approx(record, rel=1e-6) for record in expected.monitor.records]
    assert module.ifo_logger.refreshes == expected.ifo_logger.refreshes
    found = curves(fitted.logger)
    spikes = [stage for stage, value in found["at_a_glance/refresh"].items() if value]
    assert spikes == [refresh["stage"] for refresh in expected.ifo_logger.refreshes]
    assert found["by_stage/samples"][result[1]] == 601
    assert list(found["by_stage/progressive_accuracy"]) == [
        record["stage"] for record in module.monitor.records
    ]


def test_a_checkpoint_goes_on_with_steps_of_another_size(one_by_one, tmp_path):
    fit(minimax(**OPTIONS), stream(16), max_steps=70).save_checkpoint(tmp_path / "run.ckpt")
    module = minimax(**OPTIONS)
    assert outcome(fit(module, stream(5), ckpt_path=tmp_path / "run.ckpt").optimizers[0]) == one_by_one[1]
    assert module.monitor.records[-1] == pytest.approx(one_by_one[0].monitor.records[-1], rel=1e-6)


def test_each_row_is_judged_by_the_model_that_had_not_seen_it():
    (a, b), weights = rows(24), [torch.zeros(3)]
    plain_loop(
        (a, b), after_step=lambda optimizer: weights.append(optimizer.param_groups[0]["params"][0].clone())
    )
    scores = (a * torch.stack(weights[:-1]).repeat_interleave(2, 0)).sum(1)
    module = minimax()
    fit(module, StreamingDataModule((a, b), samples_per_stage=2))
    last = module.monitor.records[-1]
    assert last["progressive_rmse"] == pytest.approx((scores - b).square().mean().sqrt().item())
    assert last["progressive_accuracy"] == pytest.approx(((scores > 0) == (b > 0)).float().mean().item())


def test_a_monitor_with_its_own_interval_measures_at_the_end_of_the_step():
    monitor = SaddleMonitor(every=100)
    fit(minimax(**OPTIONS), stream(8), monitor)
    assert [record["stage"] // 10 for record in monitor.records] == [10, 20, 29]


def test_what_acts_between_stages_is_refused():
    with pytest.raises(ValueError, match="stages_per_step=1"):
        fit(minimax(), stream(4), SnapshotRefresh(every=3))
    with pytest.raises(ValueError, match="needs samples_per_stage"):
        StreamingDataModule([DATA], samples_per_stage=None, stages_per_step=4)
