"""Release 0.1.0 wrote these run folders, which every later release must open. Never rewrite them.

``run-v1-notation`` took in both files of ``NOTATION``. ``run-v1``
is of ``loans(22)``, was stopped after three of its five stages, and holds four rows out.
"""

import shutil
from pathlib import Path

import pytest

from tests.cli.helpers import loans, parameters, summary, write_loans
from torch_cminimax import load_run

pytestmark = pytest.mark.usefixtures("no_plot")

SAVED = [-0.015591, -0.023824, -0.014274, -0.07016, 0.102975, -0.001072]

NOTATION = [
    "id;income;rate;grade;note;sex;y\nA1;1.200;1,5;'3';;F;1\nA2;2.400;2,5;'4';;M;0\nA3;950;2;'3';;F;0\n",
    "id;income;rate;grade;note;sex;y\nB1;3.100;2;'4';7;Male;1\n",
]


@pytest.fixture(autouse=True)
def run(folder):
    shutil.copytree(Path(__file__).with_name("run-v1"), "run")


def test_it_predicts():
    Path("applicants.csv").write_text("age,city,income\n40,Oslo,95\n40,Oslo,5\n")
    assert load_run("run").predict("applicants.csv").tolist() == ["yes", "no"]
    assert parameters("run").tolist() == pytest.approx(SAVED, abs=1e-6)


def test_it_finishes_and_knows_its_rows_in_a_grown_file(cminimax):
    cminimax("fit", "--resume", "run")
    assert (summary("run")["stages"], summary("run")["samples"]) == (5, 18)
    err = cminimax("fit", write_loans("loans.csv", loans(25)), "--resume", "run").err
    assert "3 new, 22 in the run already" in err
    assert (summary("run")["stages"], summary("run")["samples"]) == (6, 21)
    assert "held_out_accuracy" in summary("run")


def test_a_run_reads_and_knows_its_files_as_it_did(cminimax):
    shutil.copytree(Path(__file__).with_name("run-v1-notation"), "old")
    for number, content in enumerate(NOTATION):
        Path(f"{number}.csv").write_text(content)
    scores = [cminimax("predict", "old", f"{number}.csv").out.split()[1] for number in range(2)]
    assert [float(line.split(",")[1]) for line in scores] == pytest.approx([0.3449142, 0.23477265], rel=1e-6)

    Path("2.csv").write_text(NOTATION[0] + "A4;1.000;3,5;'4';;M;1\n")
    Path("3.csv").write_text(NOTATION[0] + "A5;1.000;3,5;'4';;M;1\n")
    for number, samples in [(0, 4), (1, 4), (2, 5), (0, 5), (1, 5), (2, 5), (3, 6)]:
        cminimax("fit", f"{number}.csv", "--resume", "old")
        assert summary("old")["samples"] == samples
