"""The disk cache of kernels, and what may appear in their source."""

import ctypes
import subprocess
import sys

import pytest
import torch

from tests.engine.harness import Probe, assert_follows_autograd
from torch_cminimax._engine.native import cache

SOURCE = "def kernel(addresses, first, last):\n    addresses[0] = first + last\n"
IN_A_NEW_PROCESS = f"""
import ctypes, sys
from torch_cminimax._engine.native.cache import kernel_for
out = (ctypes.c_int64 * 1)()
kernel_for({SOURCE!r})(out, 2, 3)
print(out[0], "torch_cminimax._engine.native.translation" in sys.modules)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CMINIMAX_CACHE", str(tmp_path))
    return tmp_path / "kernels"


def add(first, last, source=SOURCE):
    out = (ctypes.c_int64 * 1)()
    cache.kernel_for.__wrapped__(source)(out, first, last)
    return out[0]


def test_two_processes_share_a_cache_and_a_third_needs_no_compiler(folder):
    def start():
        return subprocess.Popen([sys.executable, "-c", IN_A_NEW_PROCESS], stdout=subprocess.PIPE, text=True)

    assert [process.communicate()[0].split()[0] for process in [start(), start()]] == ["5", "5"]
    assert len(list(folder.iterdir())) == 1
    assert start().communicate()[0].split() == ["5", "False"]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
)
def test_a_damaged_entry_is_compiled_again(folder, damage):
    add(1, 1)
    (entry,) = folder.iterdir()
    damaged = damage(entry.read_bytes())
    entry.write_bytes(damaged)
    assert add(2, 3) == 5
    assert entry.read_bytes() != damaged


def test_the_key_holds_the_source_and_the_toolchain(folder, monkeypatch):
    assert (add(2, 3), add(2, 3, SOURCE.replace("+", "*"))) == (5, 6)
    monkeypatch.setattr(cache, "_toolchain", lambda: "another processor")
    add(2, 3)
    assert len(list(folder.iterdir())) == 3


def test_a_folder_that_cannot_be_written_is_reported_once(folder, caplog):
    folder.write_text("A file is in the way.")
    assert (add(2, 3), add(3, 4)) == (5, 7)
    assert ["CMINIMAX_CACHE" in record.message for record in caplog.records] == [True]


def test_a_write_that_fails_leaves_nothing_behind(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "In use")

    monkeypatch.setattr("os.replace", refuse)
    assert add(2, 3) == 5
    assert list(folder.iterdir()) == []


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name, value in {"HOME": tmp_path, "USERPROFILE": tmp_path, "CMINIMAX_CACHE": "~/x"}.items():
        monkeypatch.setenv(name, str(value))
    assert cache.cache_folder() == tmp_path / "x" / "kernels"


def test_a_kernel_too_large_for_the_stack_works_in_memory_from_torch():
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(201, 99), torch.nn.Tanh(), torch.nn.Linear(99, 201)).double()

    def loss(a):
        return (model(a) - a).square().mean()

    probe = Probe(model.parameters(), loss, engine="native")
    assert_follows_autograd(loss, model.parameters(), torch.randn(2, 201, dtype=torch.float64), probe)
    assert "] + 0, f64)" in probe.native_source()


def test_the_source_can_be_printed_and_holds_no_text_of_the_users():
    secret_weights = torch.ones(2, requires_grad=True)

    def secret_loss(batch):
        return (batch["secret key\nimport os"] @ secret_weights).square().mean()

    probe = Probe([{"params": [secret_weights], "name": "secret"}], secret_loss, engine="native")
    assert probe.gradient({"secret key\nimport os": torch.ones(1, 2)}).tolist() == [4, 4]
    assert "for t in range(first, last):" in probe.native_source()
    assert "secret" not in probe.native_source()
