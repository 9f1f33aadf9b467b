"""Which method a run takes and goes on with, and whether it says that it has converged."""

import json
import re
from pathlib import Path

import pytest

from tests.cli.helpers import assert_same_run, loans, summary, write_libsvm, write_loans

pytestmark = pytest.mark.usefixtures("no_plot")

FIT = ("--problem", "classification", "--engine", "eager", "--samples-per-stage", 5)


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ((), "newton"),
        (("--window", 8), "newton"),
        (("--protected", "sex", "--fairness", "demographic_parity"), "newton"),
        (("--optimizer-options.budget=10",), "auto"),
        (("--optimizer", "auto"), "auto"),
        (("--objective", "cvar"), "auto"),
    ],
)
def test_the_default_is_newton_unless_something_needs_another(cminimax, flags, method, monkeypatch):
    monkeypatch.setattr("torch_cminimax.optim._tuning_free.auto_saddle.USUAL_BUDGET", 10)
    output = cminimax("fit", write_loans("a.csv", loans(20)), *FIT, *flags, "--stages", 2, "--out", "run")
    assert f"classification with {method}" in output.out
    assert summary("run")["optimizer"] == json.loads(Path("run/run.json").read_text())["method"] == method


@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        (90, ()),
        (93, ("--extra-stages", 2)),
        (93, ("--memory", 60, "--history", "disk")),
        (90, ("--window", 60)),
    ],
    ids=str,
)
def test_a_run_ends_at_the_optimum_and_goes_on_as_if_it_had_not_ended(cminimax, rows, flags):
    flags = (*FIT, *flags, "--dtype", "float64")
    cminimax("fit", write_libsvm("all.svm", range(100)), *flags, "--out", "whole")
    cminimax("fit", write_libsvm("first.svm", range(rows)), *flags, "--out", "run")
    cminimax("fit", "all.svm", "--resume", "run")
    assert_same_run("run", "whole")
    assert summary("run")["stages"] == 20 + 2 * ("--extra-stages" in flags)
    assert summary("run")["gradient_mapping"] < 1e-9


def test_auto_takes_over_if_it_is_named_and_newton_was_not(cminimax, refused):
    cminimax("fit", write_loans("a.csv", loans(10)), *FIT, "--out", "run")
    cminimax("fit", "a.csv", *FIT, "--optimizer", "newton", "--out", "named")
    more = write_loans("b.csv", loans(5, seed=1))
    assert "which has newton" in refused("fit", more, "--resume", "named", "--optimizer", "auto")
    assert "auto takes over" in cminimax("fit", more, "--resume", "run", "--optimizer", "auto").err
    assert "takes over" not in cminimax("fit", write_loans("c.csv", loans(1, seed=2)), "--resume", "run").err
    assert (summary("run")["optimizer"], summary("run")["samples"]) == ("auto", 16)


@pytest.mark.parametrize("flags", [(), ("--optimizer", "newton", "--history", "disk")], ids=str)
def test_auto_takes_over_a_model_that_outgrows_newton(cminimax, flags):
    def write(name, rows):
        lines = (f"{row},{'abc'[row % 3]},{row % 7}\n" for row in rows)
        Path(name).write_text("id,kind,y\n" + "".join(lines))
        return name

    flags = ("--problem", "regression", "--samples-per-stage", 20, "--categorical", "id", *flags)
    cminimax("fit", write("a.csv", [*range(10)] * 2), *flags, "--out", "run")
    assert summary("run")["optimizer"] == "newton"
    rows = [*range(10, 1010)] * 2
    assert "auto takes over" in cminimax("fit", write("b.csv", rows), "--resume", "run", *flags).err
    assert "takes over" not in cminimax("fit", write("c.csv", [3, 1]), "--resume", "run", *flags).err
    assert (summary("run")["optimizer"], summary("run")["samples"]) == ("auto", 2022)
    cminimax("predict", "run", "c.csv")


def test_convergence_is_judged_whatever_the_units(cminimax):
    lines = [re.sub(r"^\d+", r"\g<0>000000", line) for line in loans(40)]
    flags = (write_loans("a.csv", lines), *FIT, "--scale", "false")
    assert "warning" not in cminimax("fit", *flags, "--out", "newton").err
    slow = cminimax("fit", *flags, "--lr", 1e-17, "--inner-steps", 2, "--out", "slow")
    assert "warning: The run has not converged" in slow.err
    assert "--optimizer newton" in summary("slow")["warnings"][0]


def test_compare_says_how_a_jacobian_is_counted(cminimax, monkeypatch):
    monkeypatch.setattr("torch_cminimax.cli._compare.command.write_plots", lambda *_: None)
    methods = "[newton, {optimizer: csvrg, inner_steps: 2}]"
    flags = ("--methods", methods, "--lr", "0.01,0.1", "--points", 2)
    output = cminimax("compare", write_loans("a.csv", loans(20)), *FIT, *flags)
    assert "ContinualNewton" in output.out
    assert "Jacobian counts as one call for each parameter" in output.out
