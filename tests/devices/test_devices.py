"""What can be shown of other devices without having one."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from torch.utils import backend_registration

import torch_cminimax as cm
from torch_cminimax._engine import choice
from torch_cminimax._history import Ranks, ranks


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot simulate a device.",
)
def test_on_a_simulated_device():
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            Path(__file__).with_name("on_device.py"),
        ],
        env={name: value for name, value in os.environ.items() if name != "CMINIMAX_TEST_DEVICE"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("device", "case", "engine", "reason"),
    [
        ("cuda", {}, "compile", None),
        ("cuda", {"takes_sparse": True}, "eager", "sparse"),
        ("cuda", {"history": SimpleNamespace(ranks=Ranks(0, 2))}, "eager", "ranks"),
        ("cuda", {"for_networks": True, "is_heavy": False, "autocast": None}, "eager", None),
        ("xpu", {}, "eager", None),
    ],
)
def test_auto_warns_only_when_it_leaves_the_devices_usual_engine(device, case, engine, reason):
    plain = {"takes_sparse": False, "for_networks": False, "history": SimpleNamespace(ranks=Ranks())}
    objective = SimpleNamespace(space=SimpleNamespace(size=10, device=torch.device(device)), **plain | case)
    name, why = choice._fastest(objective, batch_size=8)
    assert name == engine
    assert reason in why if reason else why is None


def on_mps(size=10, dtype=torch.float32):
    space = SimpleNamespace(size=size, device=torch.device("mps"), model_dtype=dtype)
    return SimpleNamespace(space=space, for_networks=False)


def test_a_small_model_on_mps_is_told_the_way_to_the_native_engine():
    with pytest.warns(cm.EngineWarning, match=r"Trainer\(accelerator='cpu'\).*engine='eager'") as caught:
        engine = choice.choose_engine(on_mps(), "auto", batch_size=8)
    assert (engine.name, len(caught)) == ("eager", 1)


@pytest.mark.parametrize(
    ("objective", "wanted"), [(on_mps(), "eager"), (on_mps(10**7), "auto"), (on_mps(10, torch.half), "auto")]
)
def test_mps_is_not_warned_of_if_eager_was_asked_for_or_native_would_not_serve(objective, wanted):
    assert choice.choose_engine(objective, wanted, batch_size=8).name == "eager"  # A warning is an error.


@pytest.mark.parametrize(
    ("backends", "device"), [("meta:nccl", "meta"), ("meta:nccl,cpu:gloo", "cpu"), ("cpu:gloo", "cpu")]
)
def test_a_collective_goes_through_a_device_that_the_group_serves(backends, device, monkeypatch):
    monkeypatch.setattr(dist, "get_backend", lambda: "undefined")  # As after a plain init_process_group().
    monkeypatch.setattr(dist, "get_backend_config", lambda: backends)
    assert ranks._for_backend(torch.ones(2)).device.type == device


def test_a_device_that_fails_is_not_taken_for_a_lost_rank(monkeypatch):
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_backend_config", lambda: "nonesuch:nccl")
    with pytest.raises(RuntimeError, match="nonesuch"):
        Ranks(0, 2).sum(torch.ones(2))
