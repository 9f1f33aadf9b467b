"""A rollback leaves the files that the run had, and a kill at any point leaves one state or the other."""

import os
import re
import shutil
from pathlib import Path

import pytest
import torch

from tests.cli.helpers import QUICK, assert_same_run, contents, loans, parameters, write_libsvm, write_loans
from tests.releases import test_formats_2
from torch_cminimax import load_run
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.log import read_log
from torch_cminimax._runs.training import Training
from torch_cminimax.cli import main

pytestmark = pytest.mark.usefixtures("no_plot")

ON_DISK = (*QUICK, "--samples-per-stage", 2, "--history", "disk")
CLASSIFIER = ("--problem", "classification", "--engine", "eager")


def state(run):
    """The run's files, but for its log, its lock and its rollback point."""
    files = {path.relative_to(run): content for path, content in contents(run).items()}
    return {
        path: x
        for path, x in files.items()
        if path.parts[0] not in ("log.json", ".cminimax.lock", ".previous")
    }


@pytest.fixture
def interrupted(monkeypatch, capsys):
    def interrupted(*arguments):
        def take_step(training, most_stages):
            if training.stages_done:
                raise KeyboardInterrupt
            original(training, 1)

        original = Training._take_step
        with monkeypatch.context() as patch:
            patch.setattr(Training, "_take_step", take_step)
            assert main(arguments) == 130
        capsys.readouterr()

    return interrupted


@pytest.fixture
def killed_copies(monkeypatch):
    """Runs an action, and gives the folder "run" as a kill before each of its file operations would leave it."""

    def killed_copies(action):
        copies, is_copying, seen = [], [], []

        def copy():
            # What is being staged is thrown away whole, so one such moment stands for those next to it.
            files = sorted((str(path), path.stat().st_ino) for path in Path("run").rglob("*"))
            if (now := [file for file in files if not re.search(r"staging-\w+\W", file[0])]) in seen[-1:]:
                return
            seen.append(now)
            links = {}

            def copy_file(source, target):
                first = links.setdefault(os.stat(source).st_ino, target)
                shutil.copyfile(source, target) if first == target else os.link(first, target)

            copies.append(shutil.copytree("run", Path(f"killed{len(copies)}"), copy_function=copy_file))

        def watched(operation):
            def call(*args, **options):
                if not is_copying:
                    is_copying.append(True)
                    copy()
                    is_copying.clear()
                return operation(*args, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("replace", "link", "unlink", "mkdir", "rmdir", "truncate"):
                patch.setattr(os, name, watched(getattr(os, name)))
            action()
        return copies

    return killed_copies


@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        (QUICK, 6),
        (ON_DISK, 8),
        (ON_DISK, 7),
        ((*ON_DISK, "--window", 4), 10),
        (
            (
                "--problem",
                "classification",
                "--samples-per-stage",
                50,
                "--history",
                "disk",
                "--model",
                "trees",
            ),
            230,
        ),
    ],
    ids=["memory", "disk", "a short stage", "window", "trees"],
)
def test_it_is_as_if_the_bad_file_had_never_come(cminimax, flags, rows):
    cminimax("fit", write_loans("first.csv", loans(rows)), *flags, "--out", "run")
    shutil.copytree("run", "spared")
    bad = write_loans("bad.csv", loans(rows, seed=1))
    cminimax("fit", bad, "--resume", "run")
    assert f"added {rows} rows from bad.csv. run has {rows} rows again" in cminimax("rollback", "run").out
    assert state("run") == state("spared")
    for file in (write_loans("good.csv", loans(3, seed=2)), bad):
        for run in ("run", "spared"):
            cminimax("fit", file, "--resume", run)
        assert_same_run("run", "spared")


def test_there_is_one_step_back_and_the_log_tells_of_it(cminimax, refused):
    cminimax("fit", write_libsvm("first", range(4)), *QUICK, "--out", "run")
    assert "no resume has changed it" in refused("rollback", "run")
    cminimax("fit", write_libsvm("second", range(4, 7)), "--resume", "run")
    cminimax("fit", write_libsvm("third", range(7, 9)), "--resume", "run", "--predictions", "p.csv")
    assert (
        "p.csv keeps any lines that it got for the undone rows, from row 7" in cminimax("rollback", "run").out
    )
    assert "only one step back" in refused("rollback", "run")
    assert "holds no run" in refused("rollback", ".")
    assert [(x.command, x.file, x.rows_before, x.rows_after) for x in read_log(RunFolder("run"))] == [
        ("fit", "first", 0, 4),
        ("resume", "second", 4, 7),
        ("rollback", "third", 9, 7),
    ]


def test_a_changed_rule_is_undone(cminimax):
    cminimax("fit", write_loans("a.csv", loans(20)), *CLASSIFIER, "--samples-per-stage", 10, "--out", "run")
    before = state("run")
    cminimax("fit", "--resume", "run", "--threshold", 0.8)
    assert "changed the rule" in cminimax("rollback", "run").out
    assert state("run") == before


@pytest.mark.parametrize("sequel", ["nothing", "finishing", "the same file", "a failure"])
def test_what_follows_an_interrupted_resume_keeps_its_rollback_point(
    cminimax, interrupted, monkeypatch, sequel
):
    cminimax("fit", write_libsvm("first", range(4)), *ON_DISK, "--out", "run")
    before = state("run")
    interrupted("fit", write_libsvm("second", range(4, 12)), "--resume", "run")
    if sequel != "nothing":
        cminimax("fit", "--resume", "run")
    if sequel == "the same file":
        cminimax("fit", "second", "--resume", "run")
    if sequel == "a failure":
        whole = contents("run")
        monkeypatch.setattr(Training, "_take_step", lambda *_: Path("absent").read_text())
        assert main(["fit", write_libsvm("third", range(12, 16)), "--resume", "run"]) == 1
        assert contents("run") == whole
    cminimax("rollback", "run")
    assert state("run") == before


def test_a_damaged_rollback_point_is_refused(cminimax, refused):
    cminimax("fit", write_libsvm("first", range(4)), *QUICK, "--out", "run")
    cminimax("fit", write_libsvm("second", range(4, 7)), "--resume", "run")
    RunFolder("run").previous.checkpoint.write_text("")
    assert "damaged" in refused("rollback", "run")


def test_a_file_system_without_links_will_do(cminimax, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    cminimax("fit", write_libsvm("first", range(4)), *ON_DISK, "--out", "run")
    before = state("run")
    cminimax("fit", write_libsvm("second", range(4, 7)), "--resume", "run")
    cminimax("rollback", "run")
    assert state("run") == before


@pytest.mark.parametrize("saved", ["cli/run-v1", "releases/run-v2"])
def test_a_run_of_an_earlier_release_comes_back_as_it_was(cminimax, saved):
    shutil.copytree(Path(__file__).parents[1] / saved, "run")
    before = state("run")
    file = write_loans("a.csv", loans(25)) if "v1" in saved else test_formats_2.loans("a.csv", 40)
    cminimax("fit", file, "--resume", "run", "--engine", "eager")
    cminimax("rollback", "run")
    assert state("run") == before


def test_a_rollback_killed_before_each_file_operation(cminimax, killed_copies):
    cminimax("fit", write_libsvm("first", range(4)), *ON_DISK, "--out", "run")
    before, old = state("run"), parameters("run")
    cminimax("fit", write_libsvm("second", range(4, 8)), "--resume", "run")
    new = parameters("run")
    outcomes = set()
    for run in killed_copies(lambda: cminimax("rollback", "run")):
        outcomes.add(is_undone := torch.equal(parameters(run), old))
        assert is_undone or torch.equal(parameters(run), new)
        assert main(["rollback", str(run)]) == is_undone
        assert state(run) == before
    assert outcomes == {False, True}


def test_a_resume_killed_before_each_file_operation(cminimax, killed_copies):
    cminimax("fit", write_libsvm("first", range(2)), *ON_DISK, "--out", "run")
    earliest = state("run")
    cminimax("fit", write_libsvm("second", range(2, 4)), "--resume", "run")
    before = state("run")
    third = write_libsvm("third", range(4, 6))
    for run in killed_copies(lambda: cminimax("fit", third, "--resume", "run")):
        is_accepted = RunFolder(run).read_whole(read_log)[-1].file == third
        cminimax("rollback", run)
        assert state(run) == (before if is_accepted else earliest)


def test_a_reader_that_a_change_overtakes_reads_again(cminimax):
    cminimax("fit", write_loans("a.csv", loans(6)), *QUICK, "--out", "run")
    cminimax("fit", write_loans("b.csv", loans(4, seed=1)), "--resume", "run")

    def read(folder):
        first = read_log(folder)[-1].command
        if first == "resume":
            cminimax("rollback", "run")
        load_run(folder.path)
        return first, read_log(folder)[-1].command

    assert RunFolder("run").read_whole(read) == ("rollback", "rollback")


def test_a_change_of_both_states_leaves_no_trace_of_the_old_ones(cminimax):
    cminimax("fit", write_libsvm("first", range(4)), *ON_DISK, "--out", "run")
    history = contents("run/history")
    cminimax("fit", write_libsvm("second", range(4, 8)), "--resume", "run")
    with (run := RunFolder("run")).locked(), run.changing() as staged:
        for folder in (staged, staged.previous):
            folder.summary.unlink()
    assert not list(run.path.rglob("summary.json"))
    assert all((run.previous.history / path.name).read_bytes() == rows for path, rows in history.items())
