"""``--predictions`` has one line for each row, whatever befalls the run."""

import csv
import errno
import os
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.helpers import QUICK, loans, write_loans
from torch_cminimax.cli import main

pytestmark = pytest.mark.usefixtures("no_plot")

FIT = (*QUICK, "--problem", "classification", "--samples-per-stage", 4, "--checkpoint-seconds", 0)


def lines(name="p.csv"):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_new_classes_and_line_breaks_in_labels(cminimax):
    for day, labels in enumerate([["up\n3,x", "down"], ["up\n3,x", "égal"], ["down", "égal"]]):
        pd.DataFrame({"x": [day + k / 7 for k in range(6)], "y": labels * 3}).to_csv("day.csv", index=False)
        before = lines() if day else []
        cminimax(
            "fit",
            "day.csv",
            *(("--resume", "run") if day else (*FIT, "--out", "run")),
            "--predictions",
            "p.csv",
        )
        assert all(old.items() <= new.items() for old, new in zip(before, lines(), strict=False))
    assert [int(line["row"]) for line in lines()] == list(range(18))
    assert lines()[0]["probability_égal"] == "0.0"
    assert Path("p.csv").read_bytes().startswith(b"\xef\xbb\xbfrow,")


def test_a_day_without_the_flag_leaves_a_gap_and_loses_nothing(cminimax):
    cminimax("fit", write_loans("a.csv", loans(4)), *FIT, "--out", "run", "--predictions", "p.csv")
    cminimax("fit", write_loans("b.csv", loans(4, seed=1)), "--resume", "run")
    cminimax("fit", write_loans("c.csv", loans(4, seed=2)), "--resume", "run", "--predictions", "p.csv")
    assert [int(line["row"]) for line in lines()] == [0, 1, 2, 3, 8, 9, 10, 11]


@pytest.mark.parametrize("writes", range(5))
def test_a_full_disk_and_half_a_line(cminimax, monkeypatch, writes):
    """The disk fills at the command's first, second, ... write, be it of the predictions or of the run."""
    cminimax("fit", write_loans("a.csv", loans(10)), *FIT, "--out", "run", "--predictions", "p.csv")
    command = ["fit", write_loans("b.csv", loans(11, seed=1)), "--resume", "run", "--predictions", "p.csv"]
    room = iter(range(writes + 3))

    def fsync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert main(command) == 1
    with Path("p.csv").open("a") as file:
        file.write("1")
    cminimax(*command)
    assert [int(line["row"]) for line in lines()] == list(range(21))


def test_a_file_that_is_undone_takes_its_lines_along(cminimax):
    cminimax(
        "fit",
        write_loans("a.csv", loans(8)),
        *FIT,
        "--problem-options.penalty=0",
        "--out",
        "run",
        "--predictions",
        "p.csv",
    )
    before = Path("p.csv").read_bytes()
    write_loans("b.csv", [*loans(12, seed=1), "1e37,Oslo,1e37,F,no\n", "-1e37,Oslo,1e37,F,yes\n"] * 2)
    assert main(["fit", "b.csv", "--resume", "run", "--predictions", "p.csv"]) == 1
    assert Path("p.csv").read_bytes() == before
