"""What a later file may bring: categories, other units, and more groups."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_cminimax as cm
from tests.cli.helpers import QUICK, loans, parameters, summary, write_loans
from torch_cminimax.cli import _inputs

pytestmark = pytest.mark.usefixtures("no_plot")

X, Z = np.random.default_rng(0).normal(size=(2, 105)).round(2)
FIT = ("--problem", "regression", "--samples-per-stage", 25, "--out", "run")


def write(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False)
    return name


@pytest.mark.parametrize(
    "flags", ["", "--history disk --held-out 0.2", "--history disk --window 150", "--hidden 8"]
)
def test_a_new_category_is_learned_and_its_rows_stay_known(cminimax, flags):
    cminimax("fit", write("a.csv", city=["A", "B", "A"] * 35, x=X, y=X), *FIT, *flags.split())
    write("b.csv", city=["C", None, "A"] * 35, x=Z, y=Z + [5, -5, 0] * 35)
    assert "new in 'city': 'C', '?', each a feature" in cminimax("fit", "b.csv", "--resume", "run").err
    rows = pd.DataFrame({"city": ["C", None, "A"], "x": 0.0})
    assert cm.load_run("run").predict(rows) == pytest.approx([5, -5, 0], abs=0.5)
    for file in ("a.csv", "b.csv"):
        assert "up to date" in cminimax("fit", file, "--resume", "run").err
    cminimax("fit", write("c.csv", city=["D"], x=[0], y=[1]), "--resume", "run")
    assert summary("run")["features"] == 6


def test_sparse_rows_grow_too(cminimax):
    shops = [f"s{k % 1050}" for k in range(2200)]
    cminimax(
        "fit",
        write("a.csv", shop=shops, y=np.arange(2200) % 7),
        *QUICK,
        *FIT[:2],
        "--samples-per-stage",
        1000,
        *FIT[4:],
    )
    cminimax("fit", write("b.csv", shop=["new"] * 800, y=np.full(800, 20)), "--resume", "run")
    model = cm.load_run("run")
    assert (model.encoding.sparse, model.encoding.width) == (True, 1051)
    assert model.problem.weight[0, -1] > 0
    assert "up to date" in cminimax("fit", "a.csv", "--resume", "run").err


def test_a_file_with_new_categories_that_diverges_leaves_the_run_as_it_was(cminimax, capsys):
    cminimax("fit", write("a.csv", city=["A", "B", "A"] * 35, x=X, y=X), *QUICK, *FIT, "--history", "disk")
    shutil.copytree("run", "untouched")
    write("bad.csv", city=["C"] * 105, x=[*Z[1:], 1e30], y=Z)
    assert cm.cli.main(["fit", "bad.csv", "--resume", "run"]) == 1
    assert "Nothing was changed" in capsys.readouterr().err
    for run in ("run", "untouched"):
        cminimax("fit", write("b.csv", city=["D"] * 105, x=Z, y=Z), "--resume", run)
    assert torch.equal(parameters("run"), parameters("untouched"))


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (X + 20, 100 * (Z + 20)),  # Cents.
        (np.exp(X + 10), np.exp(Z + 10) / 1000),  # Thousands, which are less than a deviation from the mean.
        (X, Z / 100),
        (X / 2 + 37, 1.8 * (Z / 2 + 37) + 32),
    ],
)
def test_a_column_in_other_units_is_refused_unless_it_is_trusted(cminimax, refused, first, later):
    cminimax("fit", write("a.csv", price=first, y=X), *QUICK, *FIT, "--scale", "true")
    message = refused("fit", write("b.csv", price=later, y=Z), "--resume", "run")
    assert "'price' is usually about" in message
    assert "--trust-units" in message
    cminimax(
        "fit", write("c.csv", price=later[:5], y=Z[:5]), "--resume", "run", "--trust-units", "--stages", 5
    )
    assert summary("run")["samples"] == 110


def test_a_target_in_other_units_is_refused_and_drift_is_not(cminimax, refused):
    cminimax("fit", write("a.csv", day=range(105), rare=X > 2, x=X + 3, y=X + 20), *QUICK, *FIT)
    cents = write("b.csv", day=range(105, 210), rare=Z > 2, x=Z + 3, y=100 * (Z + 20))
    assert "'y' is usually" in refused("fit", cents, "--resume", "run")
    cminimax(
        "fit",
        write("c.csv", day=range(900, 905), rare=True, x=2 * Z[:5] + 6, y=Z[:5] + 60),
        "--resume",
        "run",
    )


def test_several_protected_columns_combine_and_a_missed_bound_is_told(cminimax, refused):
    lines = loans(400)
    flags = (
        "--problem",
        "classification",
        "--fairness",
        "demographic_parity",
        "--samples-per-stage",
        100,
        *QUICK,
    )
    file = write_loans("a.csv", [line for line in lines if "Bern" not in line])
    cminimax("fit", file, *flags, "--protected", "sex", "--protected", "city", "--bound", 0, "--out", "run")
    out, err = cminimax("fit", write_loans("b.csv", loans(100, seed=1)), "--resume", "run")
    found = summary("run")
    assert (found["features"], len(found["groups"])) == (2, 6)
    rows = pd.concat(map(pd.read_csv, ("a.csv", "b.csv")))
    rates = (
        (rows.assign(yes=cm.load_run("run").predict(rows) == "yes")).groupby(["sex", "city"])["yes"].mean()
    )
    assert found["groups"]["F & Bern"]["rate"] == pytest.approx(rates["F", "Bern"])
    assert "'F & Bern'" in out
    assert f"warning: The groups' rates are {np.ptp(rates):.3f} apart" in err
    assert "two sides" in refused("fit", file, "--problem", "fairness", "--protected", "sex,city")


def test_a_weight_is_so_many_copies(cminimax):
    weight = np.arange(105) % 4
    x = np.where(weight, X, -9999)
    y = np.where(X + Z > 0, "yes", "no")
    flags = "--problem classification --class-weight balanced --samples-per-stage 500 --extra-stages 3"
    flags = (*flags.split(), "--dtype", "float64", "--optimizer-options.budget=3000")
    assert (
        "27 rows of weight 0 left out"
        in cminimax("fit", write("a.csv", x=x, w=weight, y=y), *flags, "--weight", "w", "--out", "a").err
    )
    cminimax("fit", write("b.csv", x=x.repeat(weight), y=y.repeat(weight)), *flags, "--out", "b")
    torch.testing.assert_close(parameters("a"), parameters("b"), atol=1e-5, rtol=0)
    for name in ("loss", "training_accuracy", "training_auc"):
        assert summary("a")[name] == pytest.approx(summary("b")[name])


@pytest.mark.parametrize(
    ("platform", "path", "word"),
    [
        ("win32", r"runs\a", r"runs\a"),
        ("win32", r"C:\My runs", r'"C:\My runs"'),
        ("linux", "my runs", "'my runs'"),
    ],
)
def test_a_printed_path_is_quoted_for_the_platforms_shell(monkeypatch, platform, path, word):
    with monkeypatch.context() as patch:
        patch.setattr(_inputs.sys, "platform", platform)
        assert _inputs.shell_word(Path(path)) == word


def test_a_row_that_seems_a_total_can_be_kept_and_labels_can_differ_in_case_alone(cminimax):
    write("a.csv", shop=[*"ABC" * 35, "Total"], x=[*X + 5, (X + 5).sum()], y=[*Z + 9, (Z + 9).sum()])
    assert "--keep-totals" in cminimax("fit", "a.csv", *QUICK, *FIT).err
    cminimax("fit", "a.csv", "--problem", "regression", "--keep-totals", "--out", "kept")
    assert (summary("run")["samples"], summary("kept")["samples"]) == (105, 106)
    Path("a.arff").write_text("@relation r\n@attribute x real\n@attribute y {a,A}\n@data\n1,a\n-1,A\n")
    cminimax("fit", "a.arff", "--problem", "classification", "--positive", "a", "--out", "cased")
    assert cm.load_run("cased").predict("a.arff").tolist() == ["a", "A"]


@pytest.mark.parametrize("shops", [2, 1050])
def test_held_out_rows_get_the_features_of_later_categories(cminimax, shops):
    first = write("a.csv", shop=[f"s{k % shops}" for k in range(2200)], y=["no", "yes"] * 1100)
    held_out = write("held.csv", shop=["New", "other", "s0"] * 5, y=["yes", "no", "no"] * 5)
    cminimax(
        "fit",
        first,
        "--problem",
        "classification",
        "--samples-per-stage",
        1100,
        "--held-out",
        held_out,
        "--out",
        "run",
    )
    cminimax("fit", write("b.csv", shop=["other", "new"] * 550, y=["no", "yes"] * 550), "--resume", "run")
    assert summary("run")["held_out_accuracy"] == 1


def test_small_files_and_the_first_of_a_month_neither_trip_nor_blunt_the_check_of_units(cminimax, refused):
    cminimax(
        "fit", write("a.csv", day=np.arange(105) * 11 % 30 + 1, seconds=200 * np.exp(X), y=X), *QUICK, *FIT
    )
    cminimax("fit", write("b.csv", day=1, seconds=[1], y=[0]), "--resume", "run")
    cminimax("fit", write("c.csv", day=1, seconds=200 * np.exp(Z), y=Z), "--resume", "run")
    minutes = write("d.csv", day=2, seconds=200 * np.exp(Z) / 60, y=X)
    assert "'seconds' is usually" in refused("fit", minutes, "--resume", "run")


def test_a_frame_without_names_goes_by_position_and_its_units_are_watched(cminimax):
    pd.DataFrame({"x": X, "z": Z, "y": X - Z}).to_csv("a.csv", header=False, index=False)
    cminimax("fit", "a.csv", *FIT)
    model = cm.load_run("run")
    frame = pd.read_csv("a.csv", header=None)
    assert np.array_equal(model.predict(frame), model.predict("a.csv"))
    with pytest.warns(UserWarning, match="Has its unit changed"):
        model.predict(1000 * frame)
