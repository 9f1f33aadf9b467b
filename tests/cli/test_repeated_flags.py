"""A flag that is given twice is never dropped."""

import shlex
from pathlib import Path

import pytest

from tests.cli.helpers import QUICK, loans, summary, write_loans
from torch_cminimax.cli._main import _parse

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # jsonargparse's, of abbreviations.


def given(line):
    return _parse(shlex.split(line))[1]


@pytest.mark.parametrize(
    ("line", "name", "value"),
    [
        ("fit --drop a,b --drop c", "drop", ["a", "b", "c"]),
        ("fit --drop=a --add-all data.csv --drop 'b, c' --drop=", "drop", ["a", "b", "c"]),
        ("fit --missing -200 --missing=-1", "missing", ["-200", "-1"]),
        ("fit --positive '<=50K' --positive '>50K'", "positive", ["<=50K", ">50K"]),
        ("fit --positive '>=40' --positive '>=40'", "positive", ">=40"),
        ("fit --drop 'name, first'", "drop", "name, first"),
        ("fit --protected-group a --protected sex --protected-group b", "protected_group", ["a", "b"]),
        ("fit --categ a --categorical b", "categorical", ["a", "b"]),
        ("predict --keep a run --keep b -- --data.csv", "keep", ["a", "b"]),
        ("compare --lr 0.1,1 --lr 1,auto", "lr", [0.1, 1, "auto"]),
        ("compare --methods sgda --methods svrg", "methods", [{"optimizer": "sgda"}, {"optimizer": "svrg"}]),
        (
            "fit --problem-options '{a: 1}' --problem-options '{b: 1e-3}'",
            "problem_options",
            {"a": 1, "b": 1e-3},
        ),
        (
            "fit --optimizer-options.a=1 --optimizer-options '{b: 2, a: 1}'",
            "optimizer_options",
            {"a": 1, "b": 2},
        ),
        ("fit --optimizer-options.a 1 --optimizer-options '{}'", "optimizer_options", {"a": 1}),
        ("fit --class-weight yes=5 --class-weight no=2", "class_weight", {"yes": 5, "no": 2}),
        ("fit --lr 0.1 --lr 1e-1", "lr", 0.1),
        ("fit --add-all --add-all", "add_all", True),
    ],
)
def test_every_use_counts(line, name, value):
    assert given(line)[name] == value


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit --lr 0.1 --lr 0.2", "--lr is given as 0.1 and as 0.2"),
        ("fit --seed 0 --seed=1", "--seed is given"),
        ("fit --targ a --target b", "--target is given"),
        ("fit --scale true --scale false", "--scale is given"),
        ("predict run data.csv --out a --out b", "--out is given"),
        ("fit --problem-options '{a: 1}' --problem-options.a=2", "--problem-options gives a two values"),
        ("fit --optimizer-options.a=1 --optimizer-options.a=2", "--optimizer-options gives a two values"),
        ("fit --class-weight yes=5 --class-weight yes=2", "--class-weight gives yes two values"),
        ("fit --class-weight yes=5,yes=2", "--class-weight: it gives yes two values"),
        ("fit --class-weight balanced --class-weight yes=2", "--class-weight is given"),
    ],
)
def test_two_values_for_one_place_are_refused(refused, line, words):
    assert words in refused(*shlex.split(line))


def test_flags_overrule_a_configuration_and_do_not_add_to_its_lists(folder):
    Path("a.yaml").write_text("drop: [x, 'y, z']\nlr: 0.5\nproblem_options: {a: 1, b: 1}\n")
    assert given("fit --config a.yaml")["drop"] == ["x", "y, z"]
    found = given(
        "fit --drop a --lr 0.1 --config a.yaml --drop b --problem-options.b=2 --problem-options.c=3"
    )
    assert found == {"drop": ["a", "b"], "lr": 0.1, "problem_options": {"a": 1, "b": 2, "c": 3}}


def test_two_configurations_merge_unless_they_disagree(refused):
    for name, content in {"a": "lr: 0.5", "b": "lr: 0.5\nseed: 3", "c": "lr: 0.1"}.items():
        Path(f"{name}.yaml").write_text(content)
    assert given("fit --config b.yaml --config a.yaml") == {"lr": 0.5, "seed": 3}
    assert "--config gives lr two values" in refused("fit", "--config", "a.yaml", "--config", "c.yaml")


def test_each_dropped_column_is_left_out(cminimax):
    flags = "--problem", "regression", "--target", "income", "--drop", "city,sex", "--drop", "approved"
    cminimax("fit", write_loans("loans.csv", loans(8)), *QUICK, *flags, "--out", "run")
    assert summary("run")["features"] == 1
