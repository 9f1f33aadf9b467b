"""Real processes are killed and interrupted, and their runs end as the unbroken one does, bit for bit."""

import itertools
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.cli import victim
from tests.cli.helpers import QUICK, assert_same_run, write_libsvm
from tests.processes import PROCESSES, shares_the_server

pytestmark = [
    shares_the_server,
    pytest.mark.usefixtures("no_plot"),
    pytest.mark.skipif(sys.platform == "win32", reason="signals"),
]

FLAGS = (*QUICK, "--samples-per-stage", 2, "--history", "disk")


@pytest.fixture
def signalled(folder):
    """Runs a command until its signal, and gives its exit status."""

    def signalled(arguments, moment, calls, signal_number=signal.SIGKILL):
        process = PROCESSES.Process(target=victim.run, args=(arguments, folder, moment, calls, signal_number))
        process.start()
        process.join()
        return process.exitcode

    return signalled


def test_a_new_run_killed_before_each_file_it_writes(cminimax, signalled):
    file = write_libsvm("rows", range(7))
    cminimax("fit", file, *FLAGS, "--out", "unbroken")
    for calls in itertools.count():
        run = f"run{calls}"
        if (status := signalled(("fit", file, *FLAGS, "--out", run), "a file is replaced", calls)) == 0:
            break
        assert status == -signal.SIGKILL
        began = Path(run, "run.json").exists()
        cminimax("fit", *(("--resume", run) if began else (file, *FLAGS, "--out", run)))
        assert_same_run(run, "unbroken")
    assert calls >= 8


def test_a_run_that_takes_in_a_file_killed_before_each_file_it_writes(cminimax, signalled):
    cminimax("fit", write_libsvm("all", range(11)), *FLAGS, "--out", "unbroken")
    first, second = write_libsvm("first", range(5)), write_libsvm("second", range(5, 11))
    for calls in itertools.count():
        cminimax("fit", first, *FLAGS, "--out", run := f"run{calls}")
        if (
            status := signalled(command := ("fit", second, "--resume", run), "a file is replaced", calls)
        ) == 0:
            break
        assert status == -signal.SIGKILL
        cminimax(*command)
        assert_same_run(run, "unbroken")
    assert calls >= 6


@pytest.mark.parametrize(
    ("signal_number", "status"),
    [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130), (signal.SIGTERM, 143)],
)
def test_a_signal_inside_a_stage_and_again_while_resuming(cminimax, signalled, signal_number, status):
    file = write_libsvm("rows", range(41))
    cminimax("fit", file, *FLAGS, "--out", "unbroken")
    assert signalled(("fit", file, *FLAGS, "--out", "run"), "the loss is called", 50, signal_number) == status
    Path(file).unlink()
    assert signalled(("fit", "--resume", "run"), "the loss is called", 40, signal_number) == status
    assert not Path("run/summary.json").exists()
    cminimax("fit", "--resume", "run")
    assert_same_run("run", "unbroken")


def test_the_command_itself_holds_the_lock_and_survives_sigkill(cminimax, capsys):
    command = ["fit", "sklearn-diabetes", "--optimizer-options.budget=3000", "--out"]
    cminimax(*command, "unbroken")
    with subprocess.Popen([sys.executable, "-m", "torch_cminimax", *command, "run"]) as process:
        try:
            while not Path("run/checkpoint.ckpt").exists() and process.poll() is None:
                time.sleep(0.002)
            process.send_signal(signal.SIGSTOP)
            assert victim.main(["fit", "--resume", "run"]) == 1
            assert "Another process" in capsys.readouterr().err
        finally:
            process.kill()
    assert "up to date" not in cminimax("fit", "--resume", "run").err
    assert_same_run("run", "unbroken")


def test_sigterm_in_the_last_stage_keeps_all_stages(cminimax, signalled):
    file = write_libsvm("rows", range(8))
    assert signalled(("fit", file, *FLAGS, "--out", "run"), "a stage begins", 3, signal.SIGTERM) == 143
    assert "up to date" in cminimax("fit", "--resume", "run").err
    cminimax("fit", file, *FLAGS, "--out", "unbroken")
    assert_same_run("run", "unbroken")


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGINT])
def test_predictions_are_those_of_the_unbroken_run_even_if_the_flag_is_not_given_again(
    cminimax, signalled, signal_number
):
    file = write_libsvm("rows", range(41))
    cminimax("fit", file, *FLAGS, "--out", "unbroken", "--predictions", "unbroken.csv")
    assert signalled(
        ("fit", file, *FLAGS, "--out", "run", "--predictions", "p.csv"),
        "the loss is called",
        90,
        signal_number,
    )
    cminimax("fit", "--resume", "run")
    assert Path("p.csv").read_text() == Path("unbroken.csv").read_text()
