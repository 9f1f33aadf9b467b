from pathlib import Path

import pytest

from tests.cli.helpers import QUICK, summary, without

pytestmark = pytest.mark.usefixtures("no_plot")


def test_adult_in_two_parts_predicts_its_test_file(cminimax, real_data):
    test_file = real_data("tables/adult.test")
    lines = real_data("tables/adult.data").read_text().splitlines(keepends=True)
    Path("monday").write_text("".join(lines[:16_000]))
    Path("tuesday").write_text("".join(lines[16_000:]))
    columns = ("--problem", "fairness", "--target", "income", "--protected", "sex")
    steps = ("--lr", 0.5, "--inner-steps", 20, "--batch-size", 64, "--samples-per-stage", 4000)
    cminimax("fit", "monday", *columns, *without(QUICK, "--lr", "--inner-steps"), *steps, "--out", "run")
    cminimax("fit", "tuesday", "--resume", "run")
    assert summary("run")["samples"] == 32_561

    predictions = cminimax("predict", "run", test_file).out.splitlines()[1:]
    people = test_file.read_text().strip().splitlines()[1:]
    right = [row.endswith(f" {line.split(',')[0]}.") for row, line in zip(people, predictions, strict=True)]
    assert sum(right) / len(right) > 0.8  # Always "<=50K" gives 0.76.
