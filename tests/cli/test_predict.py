import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes, load_wine

import torch_cminimax as cm
from tests.cli.helpers import QUICK, loans, without, write_loans
from torch_cminimax.cli._predict import as_text

pytestmark = pytest.mark.usefixtures("no_plot")


def columns(text):
    rows = list(csv.DictReader(io.StringIO(text)))
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.fixture
def run(cminimax):
    flags = ("--problem", "fairness", "--protected", "sex", "--samples-per-stage", 10, "--inner-steps", 5)
    cminimax(
        "fit", write_loans("loans.csv", loans(60)), *without(QUICK, "--inner-steps"), *flags, "--out", "run"
    )
    return "run"


def test_every_row_gets_its_label_in_order_without_a_target(cminimax, run):
    Path("applicants.csv").write_text("id,Income,city,age\n007,95,Oslo,40\n=1+1,5,Lima,40\nA3,90,Rome,?\n")
    out, err = cminimax("predict", run, "applicants.csv", "--keep", "id")
    found = columns(out)
    assert found["id"] == ["'007", "'=1+1", "A3"]
    assert found["prediction"] == cm.load_run(run).predict("applicants.csv").tolist() == ["yes", "no", "yes"]
    assert np.sign(np.array(found["score"], dtype=float)).tolist() == [1, -1, 1]
    assert "not seen in training" in err

    assert not cminimax("predict", run, "applicants.csv", "--keep", "id", "--out", "result.csv").out
    assert Path("result.csv").read_text() == out


def test_the_output_joins_back_to_the_input(cminimax, run):
    ids = {"555 123": "'555 123", "12%": "'12%", "NA": "NA", "1,001": "'1,001", "$5": "$5", "1.50": "1.50"}
    lines = [f"{cell};50;Oslo;40\n" for cell in ids]
    Path("applicants.csv").write_text("".join(["id;income;city;age\n", *lines[:2], ";;;\n", *lines[2:]]))
    out, err = cminimax("predict", run, "applicants.csv", "--keep", "id")
    assert columns(out)["id"] == list(ids.values())
    assert "1 empty row left out: line 4" in err
    with pytest.warns(UserWarning, match="line 4"):
        assert len(cm.load_run(run).predict("applicants.csv")) == 6


def test_predict_overwrites_none_of_its_inputs(refused, run):
    assert "would replace" in refused("predict", run, "loans.csv", "--out", "loans.csv")
    assert "would replace" in refused("predict", run, "loans.csv", "--out", "run/checkpoint.ckpt")
    Path("narrow.csv").write_text("age,city\n30,Oslo\n")
    assert "'income'" in refused("predict", run, "narrow.csv", "--out", "result.csv")


def test_a_number_comes_back_on_the_targets_own_scale(cminimax):
    cminimax("fit", "sklearn-diabetes", *QUICK, "--samples-per-stage", 200, "--out", "run")
    found = columns(cminimax("predict", "run", "sklearn-diabetes").out)
    features, target = load_diabetes(return_X_y=True)
    model = cm.load_run("run")
    expected = (
        features / features.std(0) @ model.problem.weight.detach().numpy() * target.std() + target.mean()
    )
    np.testing.assert_allclose(np.array(found["prediction"], dtype=float), expected, rtol=1e-4)
    assert not model.training
    assert torch.equal(model(torch.eye(10)), model.problem.weight)


def test_one_of_many_classes(cminimax):
    flags = ("--problem", "network", "--problem-options.hidden=16", "--inner-steps", 60, "--batch-size", 16)
    cminimax(
        "fit",
        "sklearn-wine",
        *without(QUICK, "--inner-steps"),
        *flags,
        "--samples-per-stage",
        178,
        "--out",
        "run",
    )
    found, wine = columns(cminimax("predict", "run", "sklearn-wine").out), load_wine()
    assert (found["prediction"] == wine.target_names[wine.target]).mean() > 0.8


def test_labels_from_the_training_file_stay_text(cminimax):
    Path("rows.csv").write_text("x,y\n1,=cmd()\n-1,Größe\n", encoding="utf-8")
    cminimax("fit", "rows.csv", *QUICK, "--samples-per-stage", 2, "--out", "run")
    cminimax("predict", "run", "rows.csv", "--out", "result.csv")
    text = Path("result.csv").read_text(encoding="utf-8")
    assert text.startswith("\ufeff")
    assert columns(text[1:])["prediction"] == ["'=cmd()", "Größe"]


@pytest.mark.parametrize(
    "cell", ["=A1", "+4712345", "-x", "@SUM(1)", "\t=1", "007", "1e5", "3-4", "1/2", "12345678901234567"]
)
def test_what_a_spreadsheet_would_change_gets_an_apostrophe(cell):
    assert as_text(cell) in (f"'{cell}", "'\t'=1")


@pytest.mark.parametrize("cell", ["", "yes", ">50K", "<=50K", "-1", "+1", "0", "2.5", "a-b", "3rd"])
def test_other_text_is_left_alone(cell):
    assert as_text(cell) == cell


def test_a_formula_after_a_semicolon_is_disarmed_too():
    assert as_text("a;=A1") == "a;'=A1"


def test_importing_the_library_with_load_run_loads_nothing_of_the_command_line():
    code = (
        "import sys; from torch_cminimax import *; load_run, CSVRE; "
        "print(sorted({'lightning', 'llvmlite', 'pandas', 'sklearn', 'matplotlib'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
