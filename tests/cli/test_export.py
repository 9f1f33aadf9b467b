"""``cminimax export`` writes a file that gives under onnxruntime what the run gives."""

import json

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

from tests.cli.helpers import QUICK, write_libsvm
from tests.export.helpers import Served, applicants, assert_predicts_as, later_applicants
from torch_cminimax import load_run

pytestmark = pytest.mark.usefixtures("no_plot")

FRAME, NUMBER, LABEL = applicants(300)
FIT = "fit", "rows.csv", *QUICK, "--samples-per-stage", 100, "--categorical", "plan", "--out", "run"


def exported(cminimax):
    cminimax("export", "run", "model.onnx")
    return Served("model.onnx"), load_run("run")


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        (LABEL, "--problem classification --model trees --positive no --threshold 0.6"),
        (np.digitize(NUMBER, [-1, 0]), "--problem classification --hidden 4"),
        (1000 + 50 * NUMBER, "--problem regression"),
        (1000 + 50 * NUMBER, "--problem ridge"),
        (LABEL, "--problem auc"),
    ],
)
def test_the_file_predicts_as_the_run(cminimax, target, flags):
    FRAME.assign(label=target).to_csv("rows.csv", index=False)
    cminimax(*FIT, *flags.split())
    for rows in (FRAME, later_applicants()):
        assert_predicts_as(*exported(cminimax), rows)


def test_only_features_are_inputs_with_the_runs_own_gaps_and_later_categories(cminimax):
    rows = FRAME.assign(share=2, note=1, label=LABEL)
    rows.to_csv("rows.csv", index=False)
    flags = "--problem classification --protected owner --weight share --drop note --missing=-999,unknown"
    cminimax(*FIT, *flags.split())
    rows[:40].assign(city="Oslo", label="maybe").to_csv("later.csv", index=False)
    cminimax("fit", "later.csv", "--resume", "run")
    server, model = exported(cminimax)
    assert [*server.inputs] == ["age", "rate", "city", "plan"]
    assert json.loads(server.metadata["classes"]) == ["no", "yes", "maybe"]
    rows = later_applicants()
    rows.loc[:5, ["age", "city"]] = -999, "Unknown"
    assert_predicts_as(server, model, rows)


@pytest.mark.parametrize("scale", ["true", "false"])
def test_numbered_features_are_one_input(cminimax, scale):
    data = write_libsvm("rows.svm", range(60), width=5)
    cminimax(
        "fit", data, *QUICK, "--problem", "classification", "--drop", 2, "--scale", scale, "--out", "run"
    )
    assert_predicts_as(*exported(cminimax), load_svmlight_file(data)[0].toarray(), data)


def test_refusals_write_nothing(cminimax, refused):
    FRAME.assign(label=LABEL).to_csv("rows.csv", index=False)
    cminimax(*FIT, "--problem", "network", "--problem-options.hidden=2")
    assert "a part of the run" in refused("export", "run", "run/checkpoint.ckpt")
    assert "--problem classification" in refused("export", "run", "model.onnx")
    assert "holds no run" in refused("export", "nowhere", "model.onnx")
