"""``cminimax compare``, on a small table and mostly on the eager engine."""

import json
import statistics
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_cminimax as cm
from tests.cli.helpers import without
from torch_cminimax.cli import main
from torch_cminimax.cli._compare import command
from torch_cminimax.cli._compare.experiment import Experiment
from torch_cminimax.problems import RobustRegression

ROWS = 12
FEATURES = np.random.default_rng(0).normal(size=(ROWS, 2))
TARGET = FEATURES @ [1.0, -2.0]
COMPARE = ("compare", "rows.npz", "--out", "out", "--engine", "eager", "--dtype", "float64")
SGDA = "{optimizer: sgda, inner_steps: 2}"

OWN_CODE = """
import torch_cminimax as cm

class Descent(cm.ContinualOptimizer):
    def run_stage(self, stage, z):
        fails = stage.number > 6 and self.param_groups[0]["lr"] > 0.05
        return z / 0 if fails else z - self.param_groups[0]["lr"] * stage.operator(z, stage.rows)

class Idle(cm.ContinualOptimizer):
    def run_stage(self, stage, z):
        return z

def best_at_5_then_3(optimizer, problem, batch):
    return abs(optimizer.param_groups[0]["lr"] - (5 if optimizer.stage <= 4 else 3))

def last_target(optimizer, problem, batch):
    return batch[1][-1]
"""


@pytest.fixture(autouse=True)
def inputs(folder, monkeypatch, request):
    np.savez("rows.npz", x=FEATURES, y=TARGET)
    Path("own_code.py").write_text(OWN_CODE)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    sys.modules.pop("own_code", None)
    if "plots" not in request.node.name:  # Drawing takes longer than these runs.
        monkeypatch.setattr(command, "write_plots", lambda *_: None)


@pytest.fixture
def trials(monkeypatch):
    """The whole runs made, which leaves out warming up."""
    made, run = [], Experiment.run

    def counted(self, trial):
        made.extend([trial] * (trial.stages > 3))
        return run(self, trial)

    monkeypatch.setattr(Experiment, "run", counted)
    return made


def table(name):
    return pd.read_csv(f"out/{name}.csv")


def own_loop(lr, seed, max_lr=None):
    problem = RobustRegression(2).double()
    low, high = problem.param_groups()
    optimizer = cm.SGDA(
        [low, high | {"lr": max_lr or lr}], problem.loss, lr=lr, inner_steps=2, seed=seed, engine="eager"
    )
    for row in range(ROWS):
        optimizer.observe((torch.tensor(FEATURES[row : row + 1]), torch.tensor(TARGET[row : row + 1])))
        optimizer.step()
        yield cm.gradient_mapping(optimizer)


def test_the_table_has_the_best_step_size_and_the_figures_of_a_plain_loop(cminimax):
    def error(lr, seed):
        return statistics.geometric_mean(list(own_loop(lr, seed))[ROWS // 2 :])

    output = cminimax(*COMPARE, "--methods", SGDA, "--lr", "1e-4,0.03,0.4", "--seeds", 2)
    best = min((1e-4, 0.03, 0.4), key=lambda lr: error(lr, 0))
    (row,) = table("table").itertuples()
    assert json.loads(row.options) == {"inner_steps": 2, "lr": best}
    assert row.gradient_mapping == pytest.approx((error(best, 0) * error(best, 1)) ** 0.5)
    assert (row.ifo, row.ifo_per_stage, row.seeds, row.status) == (2 * ROWS, 2, 2, "ok")
    assert f"lr={best}" in output.out


def test_the_max_player_can_have_its_own_step_size(cminimax):
    cminimax(*COMPARE, "--methods", "{optimizer: sgda, inner_steps: 2, lr: 1e-2, max_lr: 1e-1}")
    assert list(table("curves").gradient_mapping) == pytest.approx(list(own_loop(0.01, 0, max_lr=0.1)))


def test_plots_and_tensorboard_runs(cminimax):
    methods = f"[{SGDA}, {{optimizer: own_code.Descent, lr: 1, group: risky}}]"
    cminimax(*COMPARE, "--methods", methods)
    for against in ("ifo", "seconds", "stage"):
        assert Path(f"out/gradient_mapping_by_{against}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/gradient_mapping_by_{against}.pdf").read_bytes().startswith(b"%PDF")
    events = EventAccumulator("out/tensorboard/SGDA/seed-0").Reload().Scalars("by_ifo/gradient_mapping")
    curve = table("curves").query("method == 'SGDA'")
    assert [event.step for event in events] == list(curve.ifo)
    assert [event.value for event in events] == pytest.approx(list(curve.gradient_mapping))


def test_a_diverged_run_is_recorded_and_the_rest_go_on(cminimax):
    cminimax(*COMPARE, "--methods", f"[{{optimizer: own_code.Descent}}, {SGDA}]", "--lr", 0.1)
    assert list(table("table").status) == ["diverged", "ok"]
    assert list(table("runs").stages) == [7, ROWS]


def test_a_winner_that_diverges_after_the_prefix_gives_way(cminimax):
    cminimax(*COMPARE, "--methods", "own_code.Descent", "--lr", "0.1,0.01", "--tune-stages", 5)
    runs = table("runs")
    assert list(zip(runs.status, runs.stages, strict=True)) == [
        ("ok", 5),
        ("ok", 5),
        ("diverged", 7),
        ("ok", ROWS),
        ("ok", ROWS),
    ]
    assert json.loads(table("table").options[0]) == {"lr": 0.01}


@pytest.mark.parametrize("grid", ["1,2,3,4,5,6", "6,5,4,3,2,1", "5,2,6,1,3,4"])
def test_a_prefix_only_says_where_to_start_on_the_whole_stream(cminimax, trials, grid):
    idle = "--methods", "own_code.Idle", "--metrics", "own_code.best_at_5_then_3"
    cminimax(*COMPARE, *idle, "--lr", grid, "--tune-stages", 4)
    assert json.loads(table("table").options[0])["lr"] == 3
    assert [trial.options["lr"] for trial in trials if trial.stages == ROWS] == [5, 4, 3, 2]


def test_patience_leaves_the_grid(cminimax, trials):
    cminimax(*COMPARE, "--methods", "own_code.Descent", "--lr", "1,0.01,0.04,0.02,0.05", "--patience", 1)
    assert [trial.options["lr"] for trial in trials] == [1, 0.01, 0.04, 0.02]


def test_finished_runs_are_not_made_again(cminimax, trials, monkeypatch):
    arguments, run = [*COMPARE, "--methods", SGDA, "--lr", "0.01,0.02,0.03"], Experiment.run

    def interrupted(self, trial):
        if trial.options["lr"] == 0.03:
            raise KeyboardInterrupt
        return run(self, trial)

    with monkeypatch.context() as patch:
        patch.setattr(Experiment, "run", interrupted)
        assert main(arguments) == 130
    assert "2 runs were finished before" in cminimax(*arguments).err
    assert [trial.options["lr"] for trial in trials] == [0.01, 0.02, 0.03]


@pytest.mark.parametrize(
    "change",
    [
        lambda: np.savez("rows.npz", x=FEATURES, y=-TARGET),
        lambda: Path("own_code.py").write_text(OWN_CODE + "# Edited."),
        lambda: next(Path("out/finished").glob("*.json")).write_text('{"outcome": '),
    ],
    ids=["data", "code", "damage"],
)
def test_a_stale_or_damaged_run_is_made_again(cminimax, trials, change):
    arguments = [*COMPARE, "--methods", "own_code.Descent", "--lr", 0.01]
    cminimax(*arguments)
    cminimax(*arguments)
    assert len(trials) == 1
    change()
    cminimax(*arguments)
    assert len(trials) == 2


def test_a_method_sits_out_stages_to_keep_to_its_budget(cminimax):
    cminimax(*COMPARE, "--methods", "{optimizer: sgda, lr: 0.01, inner_steps: 8, calls_per_stage: 2}")
    curve = table("curves")
    assert list(curve.ifo) == [8] * 4 + [16] * 4 + [24] * 4
    assert curve.gradient_mapping.is_unique  # It is still measured on all rows seen.


def test_a_static_problem_with_other_metrics_and_a_limit(cminimax):
    cminimax(
        *(*COMPARE, "--methods", "{optimizer: extragradient, lr: 0.1, inner_steps: 1}", "--held-out", 0.25),
        *("--first-stage-samples", 100, "--extra-stages", 1000, "--max-ifo", 360, "--points", 4),
        *("--metrics", "duality_gap,loss,held_out_rmse,refreshes"),
    )
    curve = table("curves")
    assert list(curve.ifo) == [18, 90, 180, 270, 360]
    assert set(curve.samples) == {9}
    assert table("table").duality_gap[0] == pytest.approx(curve.duality_gap.iloc[-1])
    assert curve.duality_gap.iloc[-1] < 1e-2 * curve.duality_gap[0]
    assert curve.held_out_rmse.is_monotonic_decreasing


def test_the_order_of_rows_and_a_metric_by_its_path(cminimax):
    arguments = [*COMPARE, "--methods", SGDA, "--lr", 0.01, "--metrics", "own_code.last_target", "--order"]
    cminimax(*arguments, "by-label")
    assert list(table("curves")["own_code.last_target"]) == pytest.approx(sorted(TARGET))
    cminimax(*arguments, "shuffled")
    shuffled = list(table("curves")["own_code.last_target"])
    assert shuffled != pytest.approx(list(TARGET))
    assert sorted(shuffled) == pytest.approx(sorted(TARGET))


def test_a_configuration_names_its_methods_file_and_the_saved_one_repeats_it(cminimax, trials):
    Path("study").mkdir()
    Path("study/methods.yaml").write_text(f"methods: [{SGDA}, {{optimizer: svrg, group: costly}}]")
    Path("study/rows.yaml").write_text("data: rows.npz\nengine: eager\nlr: 1e-2\nmethods: methods.yaml")
    cminimax("compare", "--config", "study/rows.yaml", "--out", "out", "--only", "sgda")
    cminimax("compare", "--config", "out/config.yaml", "--out", "out")
    assert len(trials) == 1
    assert list(table("table").ifo) == [2 * ROWS]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methods", "csvrg,sdga"], "Did you mean sgda?"),
        (["--methods", "sgda,sgda"], "Two methods are called SGDA"),
        (["--methods", "{optimizer: sgda, alpha: 0.1}"], "sgda has no option 'alpha'"),
        (["--methods", "{optimizer: csvrg, alpha: [0.1, 2]}"], "alpha must be"),
        (["--methods", "{optimizer: csvrg, alpha: []}"], "empty list"),
        (["--methods", "{alpha: 0.1}"], "expected a name"),
        (["--methods", "absent.yaml"], "No such file"),
        (["--methods", "{optimizer: sgda, lr: 0.1}", "--lr", "0.2"], "--lr would go unused"),
        (["--methods", "{optimizer: sgda, max_lr: 0.1}", "--problem", "ridge"], "needs a max player"),
        (["--only", "adam"], "none of the names and groups"),
        (["--metrics", "gap"], "There is no metric 'gap'"),
        (["--metrics", "held_out_auc"], "Give --held-out"),
        (["--metrics", "own_code.absent"], "cannot be imported"),
        (["--out", "."], "holds files, but no comparison"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(refused, arguments, message):
    assert message in refused(*without(COMPARE, *arguments), *arguments)
