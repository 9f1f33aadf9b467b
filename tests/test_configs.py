"""Every file in configs/ runs for a few stages, each cut to two inner steps or the least budget."""

import csv
import json
import math
import os
from pathlib import Path

import pytest
import yaml

import torch_cminimax as cm
from tests.cli.helpers import loans, write_loans
from torch_cminimax.cli import main
from torch_cminimax.data import DATASETS

CONFIGS = Path(__file__).parents[1] / "configs"
COMPARISONS = sorted(CONFIGS.glob("compare/*.yaml"))
STAGES = 3

pytestmark = pytest.mark.real_data


def is_at_hand(settings):
    file = DATASETS[settings["data"]].file
    folder = os.environ.get("CMINIMAX_DATA")
    return not file or bool(folder and Path(folder, file).exists())


def stand_in(settings, folder):
    """Flags that put a small table in the place of a data set that is not at hand."""
    if is_at_hand(settings):
        return []
    rows = max(60, 2 * STAGES * settings.get("samples_per_stage", 1))
    flags = [write_loans(str(folder / "loans.csv"), loans(rows))]
    flags += ["--protected", "sex"] * (settings.get("problem") == "fairness")
    return flags + ["--held-out", "0.2"] * isinstance(settings.get("held_out"), str)


def run(command, config, out, monkeypatch, *flags):
    flags = [*stand_in(yaml.safe_load(config.read_text("utf-8")), out.parent), *flags]
    monkeypatch.setattr(cm.ContinualOptimizer, "steps_in", lambda *_: 2)
    monkeypatch.setattr("torch_cminimax.optim._tuning_free.auto_saddle.USUAL_BUDGET", 10)
    short = ["--stages", str(STAGES), "--engine", "eager", "--device", "cpu"]
    assert main([command, "--config", str(config), "--out", str(out), *short, *flags]) == 0


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_fit(config, tmp_path, monkeypatch):
    run("fit", config, tmp_path / "run", monkeypatch)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text("utf-8"))
    assert summary["stages"] == STAGES
    assert math.isfinite(summary["gradient_mapping"])


def repeats_another(config):
    """Whether an earlier file gives the same methods the same problem, on the same rows."""

    def task(path):
        settings = yaml.safe_load(path.read_text("utf-8"))
        return settings["problem"], settings["methods"], settings["data"] if is_at_hand(settings) else None

    return task(config) in map(task, COMPARISONS[: COMPARISONS.index(config)])


@pytest.mark.parametrize("config", COMPARISONS, ids=lambda path: path.stem)
def test_compare(config, tmp_path, monkeypatch):
    # Plots are slow, and have tests of their own.
    monkeypatch.setattr("torch_cminimax.cli._compare.command.write_plots", lambda *_, **__: [])
    only = ["--only", "csvre"] if repeats_another(config) else []
    flags = ["--seeds", "1", "--lr", "1e-6", "--patience", "1", *only]
    run("compare", config, tmp_path / "run", monkeypatch, *flags)
    with (tmp_path / "run" / "table.csv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table))
    assert len(rows) > 1
    assert all(float(row["ifo"]) > 0 for row in rows)
