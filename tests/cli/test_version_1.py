"""``run-v1`` is a run folder of format version 1, which every later release must open. Never rewrite it.

It is of ``loans(22)``, was stopped after three of its five stages, and holds four rows out.
"""

import shutil
from pathlib import Path

import pytest

from tests.cli.helpers import loans, parameters, summary, write_loans
from torch_cminimax import load_run

pytestmark = pytest.mark.usefixtures("no_plot")

SAVED = [-0.015591, -0.023824, -0.014274, -0.07016, 0.102975, -0.001072]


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
