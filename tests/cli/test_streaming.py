"""``--window``, ``--memory`` and ``--predictions``."""

import csv
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.cli.helpers import QUICK, assert_same_run, loans, summary, write_libsvm, write_loans
from torch_cminimax._runs.training import Training
from torch_cminimax.cli import main

pytestmark = pytest.mark.usefixtures("no_plot")


@pytest.mark.parametrize("history", ["memory", "disk"])
def test_a_window_resumes_and_knows_its_files_once_their_rows_have_left(cminimax, refused, history):
    flags = (*QUICK, "--window", 10, "--samples-per-stage", 4, "--history", history)
    cminimax("fit", write_libsvm("all", range(190)), *flags, "--out", "whole")
    cminimax("fit", write_libsvm("first", range(101)), *flags, "--out", "parts")
    assert "up to date" in cminimax("fit", "first", "--resume", "parts").err
    assert "--window 20 contradicts" in refused("fit", "all", "--resume", "parts", "--window", 20)
    cminimax("fit", "all", "--resume", "parts")
    assert_same_run("whole", "parts")
    assert summary("parts")["progressive_rmse"] == summary("whole")["progressive_rmse"]
    assert torch.load("parts/checkpoint.ckpt")["optimizer_states"][0]["continual"]["history"]["rows"] == 10


@pytest.mark.parametrize("history", ["memory", "disk"])
def test_a_reservoir_resumes_and_holds_its_size(cminimax, refused, history):
    flags = (*QUICK, "--memory", 10, "--samples-per-stage", 4, "--history", history)
    cminimax("fit", write_libsvm("all", range(190)), *flags, "--out", "whole")
    cminimax("fit", write_libsvm("first", range(101)), *flags, "--out", "parts")
    assert "--memory 20 contradicts" in refused("fit", "all", "--resume", "parts", "--memory", 20)
    assert "not both" in refused("fit", "all", *flags, "--window", 5)
    cminimax("fit", "all", "--resume", "parts")
    assert_same_run("whole", "parts")
    history = torch.load("parts/checkpoint.ckpt")["optimizer_states"][0]["continual"]["history"]
    assert (len(history["places"]["order"]), history["rows"]) == (10, 12)


def test_a_problem_with_a_variable_for_each_row_takes_no_window(refused):
    assert "variables for each row" in refused("fit", "wireless-500", "--problem", "wireless", "--window", 9)


def test_new_rows_are_scored_and_learned_in_one_pass(cminimax, refused):
    flags = ("--problem", "classification", "--samples-per-stage", 5, *QUICK)
    cminimax("fit", write_loans("monday.csv", loans(40)), *flags, "--out", "run")
    tuesday = write_loans("tuesday.csv", loans(12, seed=1))
    before = list(csv.DictReader(cminimax("predict", "run", tuesday).out.splitlines()))
    assert "would replace" in refused("fit", tuesday, "--resume", "run", "--predictions", tuesday)
    cminimax("fit", tuesday, "--resume", "run", "--predictions", "found.csv")
    found = list(csv.DictReader(Path("found.csv").read_text().splitlines()))
    assert [int(line["row"]) for line in found] == list(range(40, 52))
    scores = [[float(line["score"]) for line in lines] for lines in (found, before)]
    assert scores[0][:5] == pytest.approx(scores[1][:5], abs=1e-6)
    assert scores[0][5:] != pytest.approx(scores[1][5:], abs=1e-6)
    cminimax(
        "fit", write_loans("wednesday.csv", loans(2, seed=2)), "--resume", "run", "--predictions", "found.csv"
    )
    assert [line.split(",")[0] for line in Path("found.csv").read_text().splitlines()[1:]] == [
        *map(str, range(40, 54))
    ]
    assert 0 < summary("run")["progressive_log_loss"] < 1


@pytest.mark.parametrize("limit", ["--window", "--memory"])
def test_a_file_that_diverges_leaves_the_rows_on_disk_as_they_were(cminimax, limit):
    flags = ("--problem", "ridge", limit, 5, "--history", "disk")
    cminimax("fit", write_libsvm("first", range(30)), *QUICK, *flags, "--out", "run")
    bad = Path(write_libsvm("bad", range(30, 200)))
    bad.write_text(bad.read_text() + "1 1:1e30\n")
    assert main(["fit", "bad", "--resume", "run"]) == 1
    cminimax("fit", write_libsvm("good", range(30, 33)), "--resume", "run")
    assert summary("run")["samples"] == 33


def test_a_window_among_the_optimizers_options_is_reported_as_one(cminimax):
    flags = ("--problem", "classification", "--protected", "sex", "--fairness", "demographic_parity", *QUICK)
    file = write_loans("loans.csv", loans(40))
    report = cminimax("fit", file, *flags, "--samples-per-stage", 10, "--optimizer-options.window=20").out
    assert "on the rows held" in report


def test_fewer_costly_stages_share_a_step(cminimax):
    def steps(run, *flags):
        with mock.patch.object(
            Training, "_take_step", autospec=True, side_effect=Training._take_step
        ) as step:
            cminimax("fit", file, "--out", run, *flags)
        return step.call_count

    file = write_libsvm("rows", range(1500))
    assert steps("costly", "--optimizer-options.tol=10") > steps("usual") + 20
