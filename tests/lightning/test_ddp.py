import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.lightning.ddp_run import checkpoints, fit_on_two_ranks, stream
from tests.lightning.helpers import fit, minimax, outcome


@pytest.fixture(autouse=True)
def loopback():
    interface = "lo0" if sys.platform == "darwin" else "lo"
    with mock.patch.dict(
        os.environ, MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME=interface, OMP_NUM_THREADS="1"
    ):
        yield


def reports(folder):
    return {path.stem: torch.load(path) for path in folder.glob("*.pt")}


def assert_agrees_with_one_process(found):
    module = minimax()
    expected = outcome(fit(module, stream()).optimizers[0])
    assert found[1:] == expected[1:]
    torch.testing.assert_close(found[0], expected[0], rtol=1e-5, atol=1e-7)
    return module.monitor.records


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_two_ranks_agree_with_one_process_and_resume(tmp_path):
    command = [sys.executable, "-m", "tests.lightning.ddp_run", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], timeout=300, check=True)
    found = reports(tmp_path)
    whole, records = found["whole0"]
    assert found["whole0"] == found["whole1"] == found["resumed0"] == found["resumed1"]
    assert found["own0"][0] == found["own1"][0] == whole
    assert records == [pytest.approx(record, rel=1e-4) for record in assert_agrees_with_one_process(whole)]

    tasks = reports(tmp_path / "tasks")
    grown, resumed = tasks["0"]
    assert [record["after"] for record in grown[0]] == ["0-1", "2-3", "4-5"]
    assert tasks["1"] == (grown, grown) == (resumed, resumed)

    history = torch.load(tmp_path / "step=5.ckpt")["optimizer_states"][0]["continual"]["history"]
    assert [len(shard[0]) for shard in history["shards"]] == [8, 7]
    alone = fit(minimax(), stream(), checkpoints(tmp_path), ckpt_path=tmp_path / "step=5.ckpt")
    assert_agrees_with_one_process(outcome(alone.optimizers[0]))


def test_spawned_ranks_agree_with_one_process(tmp_path):
    fit_on_two_ranks(tmp_path / "whole", minimax(), strategy="ddp_spawn")
    found = reports(tmp_path)
    assert found["whole0"] == found["whole1"]
    assert_agrees_with_one_process(found["whole0"][0])
