import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import matplotlib.image
import pytest
import torch
from lightning.pytorch import Trainer
from sklearn.datasets import load_svmlight_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_cminimax as cm
from tests.cli.helpers import (
    QUICK,
    assert_same_run,
    loans,
    parameters,
    summary,
    without,
    write_libsvm,
    write_loans,
)
from torch_cminimax._lookup import find_method, find_problem, method_names, problem_names
from torch_cminimax.lightning import MinimaxModule, StreamingDataModule
from torch_cminimax.problems import RobustRegression

OUTSIDE = """
from torch_cminimax.optim import CSVRG
from torch_cminimax.problems import RobustRegression

class Shy(RobustRegression):
    def __init__(self, features, *, radius=1.0):
        super().__init__(features, weight_radius=radius)

class Mine(CSVRG):
    pass
"""


def test_help_loads_nothing_slow():
    code = (
        "import sys; from torch_cminimax.cli import main; main(['--help']); main(['fit', '--help']); "
        "print(sorted({'torch', 'numpy', 'lightning', 'pandas'} & sys.modules.keys()))"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "predict" in out
    assert "--samples-per-stage" in out
    assert out.endswith("[]\n")


def test_a_small_fit_loads_nothing_that_it_does_not_need(folder):
    code = (
        "import sys; from torch_cminimax.cli import main; main('fit a.csv --problem classification'.split()); "
        "print(sorted({'lightning', 'sklearn', 'scipy', 'torch._dynamo'} & sys.modules.keys()))"
    )
    write_loans("a.csv", loans(5))
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("DATA\n[]\n")


@pytest.mark.usefixtures("no_plot")
def test_a_trainer_goes_on_from_the_commands_checkpoint(cminimax):
    cminimax("fit", write_libsvm("first", range(6)), *QUICK, "--out", "run")
    cminimax("fit", write_libsvm("all", range(9)), *QUICK, "--out", "unbroken")
    module = MinimaxModule(RobustRegression(3), "csvrg", optimizer_options={"engine": "eager"})
    trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, max_epochs=1)
    trainer.fit(module, datamodule=StreamingDataModule("all"), ckpt_path="run/checkpoint.ckpt")
    assert torch.equal(torch.cat([*module.parameters()]), parameters("unbroken"))
    assert [record["stage"] for record in module.monitor.records] == list(range(1, 10))


def test_with_no_arguments_it_writes_a_whole_run_and_can_run_again(cminimax):
    out, err = cminimax("fit")
    run = Path("runs/sklearn-diabetes")
    found = summary(run)
    assert (found["stages"], found["samples"], found["held_out_samples"]) == (354, 354, 88)
    assert (found["features"], found["engine"]) == (10, "native")
    assert found["gradient_mapping"] < 0.02
    assert found["held_out_rmse"] < 0.95  # The mean of the standardized target would give about 1.
    assert "354/354" in err
    assert f"tensorboard --logdir {run}" in out
    assert matplotlib.image.imread(run / "progress.png").std() > 0
    curve = EventAccumulator(str(run)).Reload().Scalars("by_ifo/gradient_mapping")
    assert (curve[-1].step, curve[-1].value) == (found["ifo"], pytest.approx(found["gradient_mapping"]))
    assert "state_dict" in torch.load(run / "checkpoint.ckpt", weights_only=True)

    cminimax("fit", "--stages", 3)
    assert summary("runs/sklearn-diabetes-2")["samples"] == 3
    assert summary(run) == found


@pytest.mark.usefixtures("no_plot")
class TestFlags:
    @pytest.mark.parametrize("dtype", ["float32", "float64"])
    def test_a_run_is_the_plain_loop_over_the_first_stages(self, cminimax, dtype):
        flags = ("--samples-per-stage", 3, "--first-stage-samples", 5, "--stages", 4, "--batch-size", 2)
        own = ("--problem-options.lam=0.5", "--optimizer", "CSVRE", "--optimizer-options", "{eta: 0.9}")
        file = write_libsvm("rows", range(20))
        cminimax(
            "fit",
            file,
            *without(QUICK, "--optimizer"),
            *flags,
            *own,
            "--alpha",
            0.3,
            "--seed",
            7,
            "--dtype",
            dtype,
            "--out",
            "run",
        )

        features, target = load_svmlight_file(file)
        a, b = (torch.tensor(x, dtype=getattr(torch, dtype)) for x in (features.toarray(), target))
        problem = RobustRegression(3, lam=0.5).to(a.dtype)
        options = {"lr": 0.05, "inner_steps": 2, "alpha": 0.3, "eta": 0.9, "batch_size": 2, "seed": 7}
        optimizer = cm.CSVRE(problem.param_groups(), problem.loss, engine="eager", **options)
        for rows in torch.arange(14).split([5, 3, 3, 3]):
            optimizer.observe((a[rows], b[rows]))
            optimizer.step()
        assert torch.equal(parameters("run"), torch.cat([problem.weight, problem.noise]))
        found = summary("run")
        assert (found["stages"], found["samples"], found["ifo"]) == (4, 14, optimizer.ifo)
        assert found["gradient_mapping"] == cm.gradient_mapping(optimizer)

    def test_the_saved_configuration_repeats_the_run_from_another_folder(self, cminimax, folder, monkeypatch):
        file = write_loans("loans.csv", loans(30))
        flags = (
            "--problem",
            "fairness",
            "--protected",
            "SEX",
            "--drop",
            "age",
            "--held-out",
            0.2,
            "--lr",
            "1e-5",
        )
        cminimax("fit", file, *without(QUICK, "--lr"), *flags, "--samples-per-stage", 8, "--out", "first")
        monkeypatch.chdir("first")
        cminimax("fit", "--config", "config.yaml", "--out", "../second")
        assert_same_run(folder / "first", folder / "second")
        cminimax("fit", "--stages", 1, "--config", "config.yaml", "--out", "../third")
        assert summary(folder / "third")["samples"] == 8

    def test_rows_are_held_out_only_on_request_and_never_shape_the_encoding(self, cminimax):
        lines = loans(40)
        common = (*QUICK, "--problem", "fairness", "--protected", "sex", "--samples-per-stage", 10)
        cminimax("fit", write_loans("all.csv", lines), *common, "--held-out", 0.25, "--out", "share")
        train, test = write_loans("train.csv", lines[:30]), write_loans("test.csv", lines[30:])
        cminimax("fit", train, *common, "--held-out", test, "--out", "file")
        cminimax("fit", train, *common, "--out", "none")
        assert_same_run("share", "file")
        assert_same_run("share", "none")
        assert summary("none")["samples"] == 30
        assert "held_out_accuracy" not in summary("none")

        guesses = cm.load_run("share").predict(test)
        right = [line.endswith(f",{guess}\n") for line, guess in zip(lines[30:], guesses, strict=True)]
        assert (
            summary("share")["held_out_accuracy"] == summary("file")["held_out_accuracy"] == sum(right) / 10
        )
        assert "held_out_demographic_parity_difference" in summary("share")

    def test_the_readers_decisions_are_shown(self, cminimax):
        file = write_loans("loans.csv", [*loans(5), "?,Oslo,50,F,yes\n", "30,Oslo,50,F,\n"])
        err = cminimax("fit", file, *QUICK, "--stages", 9, "--out", "run").err
        for words in (
            "7 rows",
            "'yes' as +1",
            "1 row with missing cells",
            "1 row left out",
            "before stage 9",
        ):
            assert words in err
        assert summary("run")["samples"] == 6

    def test_the_papers_flags_choose_the_papers_method(self, cminimax):
        common = ("fit", "--stages", 2, "--engine", "eager")
        assert "csvrg" in cminimax(*common, "--inner-steps", 2, "--out", "tuned").err
        cminimax(*common, "--optimizer-options.budget=20", "--out", "untuned")
        assert (summary("tuned")["optimizer"], summary("untuned")["optimizer"]) == ("csvrg", "auto")

    def test_extra_stages_solve_a_fixed_problem(self, cminimax):
        flags = ("--problem", "wireless", "--samples-per-stage", 500, "--extra-stages", 3)
        cminimax("fit", "wireless-500", *QUICK, *flags, "--out", "run")
        assert (summary("run")["stages"], summary("run")["samples"]) == (4, 500)
        assert cm.load_run("run").problem.jamming.sum().item() == pytest.approx(500)

    def test_a_problem_gets_its_classes_and_rows_from_the_data(self, cminimax):
        flags = (
            "--problem",
            "robust-multiclass",
            "--optimizer",
            "spfw",
            "--inner-steps",
            2,
            "--engine",
            "eager",
        )
        cminimax("fit", "sklearn-wine", *flags, "--samples-per-stage", 80, "--stages", 2, "--out", "run")
        sizes = json.loads(Path("run/run.json").read_text())["sizes"]
        assert sizes == {"features": 13, "classes": 3, "rows": 160}
        assert summary("run")["linear_oracle_calls"] > 0
        assert summary("run")["frank_wolfe_gap"] > 0

    def test_classes_from_outside_go_by_their_dotted_path(self, cminimax, monkeypatch):
        Path("outside_classes.py").write_text(OUTSIDE)
        monkeypatch.delitem(sys.modules, "outside_classes", raising=False)
        names = ("--problem", "outside_classes.Shy", "--optimizer", "outside_classes.Mine")
        cminimax(
            "fit",
            *without(QUICK, "--optimizer"),
            *names,
            "--problem-options.radius=0.001",
            "--stages",
            3,
            "--out",
            "run",
        )
        assert cm.load_run("run").problem.weight.norm().item() == pytest.approx(0.001)


def test_every_export_has_one_name():
    assert {"robust-regression", "fairness", "auc", "ridge"} <= set(problem_names())
    assert {"auto", "csvrg", "csvre", "extra-gradient"} <= set(method_names())
    assert len(set(map(find_problem, problem_names()))) == len(problem_names())
    for name in method_names():
        method = find_method(name)
        assert method is find_method(method.__name__) is getattr(cm, method.__name__)


@pytest.mark.usefixtures("no_plot")
def test_a_dollar_in_the_name_does_not_redirect_the_run(cminimax, monkeypatch):
    monkeypatch.setenv("V", "other")
    cminimax("fit", write_libsvm("rows", range(4)), *QUICK, "--out", "run$V")
    assert list(Path("run$V").glob("events.out.*"))


def test_the_version_is_the_installed_one(cminimax):
    assert cminimax("--version").out.split() == ["cminimax", version("torch-cminimax")]
