import pytest
import torch

import torch_cminimax as cm
from tests.lightning.helpers import fit, fitted_outcome, minimax, outcome, plain_loop, rows
from torch_cminimax.lightning import MinimaxModule, SnapshotRefresh, StreamingDataModule
from torch_cminimax.problems import RobustRegression

DATA = rows(22)


def stream():
    return StreamingDataModule(DATA, samples_per_stage=2)


@pytest.mark.parametrize(
    ("own", "given", "used"), [(None, 0.4, 0.4), (0.9, 0.4, 0.4), (0.4, None, 0.4), (None, None, 0.1)]
)
def test_the_alpha_rule_is_the_optimizers_own(own, given, used):
    found = fitted_outcome(minimax(alpha=own), stream(), SnapshotRefresh(alpha=given))
    assert found == outcome(plain_loop(DATA, alpha=used))


def test_every_k_stages_is_a_loop_that_calls_refresh():
    expected = {}

    def refresh_by_hand(optimizer):
        if optimizer.stage % 3 == 0:
            optimizer.refresh()
        if optimizer.stage in (1, 3, 6, 9):
            expected[optimizer.stage] = [
                group["params"][0].detach().clone() for group in optimizer.param_groups
            ]

    loop, callback = (
        plain_loop(DATA, alpha=None, after_step=refresh_by_hand),
        SnapshotRefresh(every=3, keep=True),
    )
    assert fitted_outcome(minimax(), stream(), callback) == outcome(loop)
    torch.testing.assert_close(callback.snapshots, expected, rtol=0, atol=0)


@pytest.mark.parametrize(("keep", "stages"), [(True, [1, 2, 4, 8]), (False, [])])
def test_snapshots_are_kept_when_asked(keep, stages):
    callback = SnapshotRefresh(alpha=0.5, keep=keep)
    fit(minimax(), stream(), callback)
    assert list(callback.snapshots) == stages


class Still(cm.ContinualOptimizer):
    def run_stage(self, stage, z):
        return z


class StillWithSnapshot(Still):
    def take_snapshot(self, stage, z):
        stage.counts["refreshes"] += 1


def test_a_method_is_refused_a_rule_that_it_lacks():
    with pytest.raises(TypeError, match="Still keeps no snapshot"):
        fit(MinimaxModule(RobustRegression(3), Still), stream(), SnapshotRefresh(every=2))
    module = MinimaxModule(RobustRegression(3), StillWithSnapshot, optimizer_options={"engine": "eager"})
    with pytest.raises(TypeError, match="StillWithSnapshot has no alpha"):
        fit(module, stream(), SnapshotRefresh(alpha=0.1))
    assert fit(module, stream(), SnapshotRefresh(every=5)).optimizers[0].refreshes == 2


@pytest.mark.parametrize("options", [{"alpha": 0.1, "every": 2}, {"alpha": 2}, {"every": 0}, {"keep": "yes"}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        SnapshotRefresh(**options)
