"""The problems classification and regression, from the flags to the predictions."""

import csv
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import torch_cminimax as cm
from tests.cli.helpers import QUICK, assert_same_run, loans, summary, without, write_loans

pytestmark = pytest.mark.usefixtures("no_plot")

CLASSIFY = ("--problem", "classification")
# One stage of full gradients, which solves a small problem.
SOLVE = ("--optimizer", "extra-gradient", "--lr", 0.5, "--inner-steps", 300, "--engine", "eager")
SOLVE += ("--samples-per-stage", 1000, "--penalty", 0, "--scale", "false")


def write(name, header, rows):
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in [header.split(), *rows]))
    return name


def predicted(cminimax, file):
    rows = list(csv.DictReader(io.StringIO(cminimax("predict", "run", file).out)))
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # Its successor is not in the oldest scikit-learn.
def test_weights_of_rows_and_of_classes_are_scikit_learns(cminimax):
    generator = np.random.default_rng(0)
    x, weight = generator.normal(size=60).round(4), generator.integers(0, 500, 60)
    y = np.where(x + generator.normal(size=60) > 0.5, "approved", "denied")
    file = write("rows.csv", "x y w", zip(x, y, weight, strict=True))
    cminimax("fit", file, *CLASSIFY, *SOLVE, "--weight", "W", "--class-weight", "Approved=3", "--out", "run")

    theirs = LogisticRegression(class_weight={"approved": 3, "denied": 1}, tol=1e-8)
    theirs.fit(x[:, None], y, sample_weight=1e9 * weight)  # So heavy that its penalty is as none.
    found = predicted(cminimax, write("new.csv", "x", x[:, None]))
    assert list(found) == ["prediction", "score", "probability_denied", "probability_approved"]
    assert found["prediction"] == theirs.predict(x[:, None]).tolist()
    chances = np.array(found["probability_approved"], dtype=float)
    np.testing.assert_allclose(chances, theirs.predict_proba(x[:, None])[:, 0], atol=2e-3)
    np.testing.assert_allclose(
        np.array(found["score"], dtype=float), np.log(chances / (1 - chances)), atol=1e-3
    )


def test_weighted_regression_has_an_intercept(cminimax):
    rows = np.array([[0, 5, 1], [1, 6, 4], [-1, 2, 1], [0.5, 9, 2]])
    flags = ("--problem", "regression", "--weight", "w", "--out", "run")
    cminimax("fit", write("rows.csv", "x pay w", rows), *without(SOLVE, "--lr"), "--lr", 0.3, *flags)
    theirs = LinearRegression().fit(rows[:, :1], rows[:, 1], rows[:, 2])
    np.testing.assert_allclose(cm.load_run("run").predict("rows.csv"), theirs.predict(rows[:, :1]), atol=1e-3)


def clusters(name, labels, groups="ab"):
    places = {"red": (1, 0), "green": (-1, 0), "blue": (0, 2)}
    noise = np.random.default_rng(len(labels)).normal(0, 0.1, (6, 2))
    rows = [
        [*(places[label] + noise[i]), groups[i % len(groups)], label] for label in labels for i in range(6)
    ]
    return write(name, "u v group colour", rows)


@pytest.mark.parametrize(
    "flags", ["", "--class-weight red=2 --hidden 8", "--objective worst_group --history disk"]
)
def test_later_classes_and_groups_join_the_model(cminimax, flags):
    solve = without(SOLVE, "--lr", "--inner-steps", "--samples-per-stage")
    flags = (*CLASSIFY, *solve, "--lr", 0.2, "--inner-steps", 50, "--protected", "group", *flags.split())
    cminimax("fit", clusters("1.csv", ["red"], "a"), *flags, "--samples-per-stage", 4, "--out", "run")
    assert predicted(cminimax, "1.csv")["prediction"] == ["red"] * 6
    cminimax("fit", clusters("2.csv", ["green"]), "--resume", "run")
    err = cminimax("fit", clusters("3.csv", ["blue"], "abc"), "--resume", "run").err
    assert "'blue', each a class of its own" in err
    assert "'c', each a group of its own" in err

    encoding = cm.load_run("run").encoding
    assert (encoding.classes, encoding.groups) == (["red", "green", "blue"], ["a", "b", "c"])
    found = predicted(cminimax, clusters("all.csv", ["blue", "red", "green"]))
    assert found["prediction"] == ["blue"] * 6 + ["red"] * 6 + ["green"] * 6
    assert "0 new" in cminimax("fit", "1.csv", "--resume", "run").err


def test_a_run_that_is_stopped_at_any_write_while_it_grows_still_predicts_and_goes_on(cminimax, monkeypatch):
    flags = (
        *CLASSIFY,
        *QUICK,
        "--protected",
        "group",
        "--objective",
        "worst_group",
        "--samples-per-stage",
        5,
    )
    first, second = clusters("1.csv", ["red", "green"]), clusters("2.csv", ["blue"], "abc")
    cminimax("fit", first, *flags, "--checkpoint-seconds", 0, "--out", "run")
    replace, copies = Path.replace, []

    def copying(path, target):
        if ".staging" not in str(target):  # What is only staged is thrown away.
            copies.append(shutil.copytree("run", f"stopped-{len(copies)}"))
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying)
        cminimax("fit", second, "--resume", "run")
    assert len(copies) > 5
    for copy in copies:
        assert len(cm.load_run(copy).predict(first)) == 12
        cminimax("fit", "--resume", copy)
        cminimax("fit", second, "--resume", copy)
        assert_same_run(copy, "run")


def test_a_file_that_fails_takes_its_new_class_with_it(cminimax, refused):
    cminimax("fit", clusters("1.csv", ["red", "green"]), *CLASSIFY, *QUICK, "--drop", "group", "--out", "run")
    assert "non-finite" in refused(
        "fit", write("2.csv", "u v colour", [[1e37, 1e37, "blue"]] * 3), "--resume", "run"
    )


def test_a_held_out_file_may_have_other_classes(cminimax):
    flags = (
        *CLASSIFY,
        *without(SOLVE, "--inner-steps"),
        "--inner-steps",
        20,
        "--drop",
        "group",
        "--out",
        "run",
    )
    cminimax(
        "fit", clusters("1.csv", ["red", "green"]), *flags, "--held-out", clusters("2.csv", ["red", "blue"])
    )
    assert summary("run")["held_out_accuracy"] == 0.5


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--fairness equalized_odds", "takes no --fairness. Give --problem classification."),
        ("--weight age", "Give --problem classification or regression"),
        ("--problem regression --class-weight balanced", "takes no --class-weight"),
        ("--problem classification --fairness parity", "demographic_parity"),
        ("--problem classification --fairness equalized-odds", "Name it with --protected"),
        ("--problem classification --objective worst_group", "Name it with --protected"),
        ("--problem classification --bound 0.1", "--bound needs --fairness"),
        ("--problem classification --tail 0.1", "--tail needs --objective cvar"),
        ("--problem classification --class-weight yess=2", "Nearest: 'yes'"),
        ("--problem classification --class-weight yes", "such as yes=5"),
        ("--problem classification --weight city", "is not a number"),
        ("--problem classification --target income", "--problem regression"),
        ("--problem classification --protected income", "past the limit of 100"),
        ("--problem classification --target city --protected sex --fairness equalized_odds", "two classes"),
    ],
)
def test_bad_flags(refused, flags, words):
    assert words in refused("fit", write_loans("loans.csv", loans(120)), *flags.split())


def test_flags_are_saved_as_the_problems_options_and_overrule_them(cminimax, refused):
    flags = (
        "--protected",
        "age",
        "--protected-group",
        ">=40",
        "--fairness",
        "equal_opportunity",
        "--bound",
        0.5,
    )
    cminimax(
        "fit", write_loans("loans.csv", loans(20)), *CLASSIFY, *QUICK, *flags, "--stages", 2, "--out", "run"
    )
    assert cm.load_run("run").encoding.groups == ["not >=40", ">=40"]
    cminimax("fit", "--resume", "run", *flags)
    assert "--penalty 0.4 contradicts" in refused("fit", "--resume", "run", "--penalty", 0.4)
    assert "two classes" in refused(
        "fit", write_loans("more.csv", ["30,Oslo,50,F,maybe\n"]), "--resume", "run"
    )
    cminimax("fit", "--config", "run/config.yaml", "--bound", 0.4, "--out", "again")
    assert json.loads(Path("again/run.json").read_text())["settings"]["problem_options"]["bound"] == 0.4


def test_the_report_has_the_baseline_and_the_groups_by_name(cminimax):
    lines = loans(60)
    flags = (*CLASSIFY, *QUICK, "--protected", "sex", "--fairness", "demographic_parity", "--bound", 1)
    flags += ("--samples-per-stage", 10)
    out = cminimax("fit", write_loans("all.csv", lines), *flags, "--held-out", 1 / 3, "--out", "run").out
    chosen = np.array(predicted(cminimax, "all.csv")["prediction"]) == "yes"
    women, approved = np.array([[",F," in line, line.endswith("yes\n")] for line in lines]).T
    seen, held = chosen[:40][women[:40]].mean(), chosen[40:][women[40:]].mean()
    right = (chosen == approved)[40:][women[40:]].mean()
    expected = {
        "rate": seen,
        "held_out_rows": women[40:].sum(),
        "held_out_rate": held,
        "held_out_accuracy": right,
    }
    assert summary("run")["groups"]["F"] == pytest.approx(expected)
    assert re.search(rf"'F' +{seen:.4f} +{women[40:].sum()} +{held:.4f}", out)
    assert f"a constant prediction has {max(approved[40:].mean(), 1 - approved[40:].mean()):.4g}" in out

    out = cminimax("fit", "all.csv", *flags, "--out", "all").out
    right = (cm.load_run("all").predict("all.csv") == "yes") == approved
    constant = max(approved.mean(), 1 - approved.mean())
    assert re.search(rf"training accuracy +{right.mean():.4g} +a constant prediction has {constant:.4g}", out)


def test_only_the_default_problem_says_what_to_pass_instead(cminimax):
    flags = ("fit", write_loans("loans.csv", loans(20)), *QUICK, "--stages", 1)
    assert cminimax(*flags).out.endswith("pass --problem classification.\n")
    assert cminimax(*flags, "--target", "age").out.endswith("pass --problem regression.\n")
    assert "pass --problem" not in cminimax(*flags, "--problem", "robust-regression").out
