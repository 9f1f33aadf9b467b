"""``--resume`` with more rows gives what one unbroken stream would."""

import shutil
from pathlib import Path

import pytest
import torch

import torch_cminimax as cm
from tests.cli.helpers import QUICK, assert_same_run, loans, parameters, summary, write_libsvm, write_loans
from torch_cminimax.data import read
from torch_cminimax.problems import FairClassification

pytestmark = pytest.mark.usefixtures("no_plot")


@pytest.mark.parametrize(
    ("flags", "width"),
    [
        ("", 3),
        ("--samples-per-stage 4", 3),
        ("--samples-per-stage 4 --history disk", 3),
        ("--samples-per-stage 3 --first-stage-samples 7 --extra-stages 2", 3),
        ("--samples-per-stage 4", 5000),
    ],
)
def test_files_in_turn_are_one_stream(cminimax, flags, width):
    flags = (*QUICK, *flags.split())
    cminimax("fit", write_libsvm("all", range(14), width), *flags, "--out", "unbroken")
    cminimax("fit", write_libsvm("day", range(3), width), *flags, "--out", "run")
    for rows in (range(3, 9), range(9, 10), range(10, 14)):
        cminimax("fit", write_libsvm("day", rows, width), "--resume", "run")
    assert_same_run("run", "unbroken")
    assert cm.load_run("run").encoding.sparse == (width > 3)


def test_a_later_table_takes_the_first_ones_encoding(cminimax):
    lines = [*loans(19), "99,Lima,80,F,yes\n"]
    flags = ("--problem", "fairness", "--protected", "sex", "--samples-per-stage", 5)
    cminimax("fit", write_loans("monday.csv", lines[:12]), *QUICK, *flags, "--out", "run")
    whole = read(write_loans("all.csv", lines))
    reordered = [
        ";".join(reversed(line.strip().split(","))) for line in Path("all.csv").read_text().splitlines()
    ]
    Path("tuesday.csv").write_text("\n".join([reordered[0], *reordered[13:]]))
    assert "not seen in training" in cminimax("fit", "tuesday.csv", "--resume", "run").err

    rows = cm.load_run("run").encoding.encode(whole)
    problem = FairClassification(rows.features.shape[1])
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, lr=0.05, inner_steps=2, engine="eager", seed=0)
    for stage in torch.arange(20).split(5):
        optimizer.observe((rows.features[stage], rows.target[stage], rows.protected[stage]))
        optimizer.step()
    assert torch.equal(parameters("run"), torch.cat([problem.weight, problem.adversary[None]]))


def test_no_row_counts_twice(cminimax):
    flags = (*QUICK, "--samples-per-stage", 4)
    cminimax("fit", write_libsvm("first", range(8)), *flags, "--out", "run")
    for rows, samples in [
        (range(8), 8),  # A copy.
        (range(13), 13),  # Grown.
        (range(8), 13),  # Its earlier self.
        (range(13, 20), 20),  # Another day's.
        (range(13, 22), 22),  # That one, grown.
        (range(24), 24),  # All of them joined, and grown.
    ]:
        cminimax("fit", write_libsvm("file", rows), "--resume", "run")
        assert summary("run")["samples"] == samples
    cminimax("fit", "file", *flags, "--out", "unbroken")
    assert_same_run("run", "unbroken")


def test_known_rows_are_recognized_where_they_have_moved(cminimax):
    cminimax("fit", write_libsvm("first", range(30)), *QUICK, "--samples-per-stage", 10, "--out", "run")
    for rows, samples in [
        ([*range(30, 35), *range(30)], 35),  # The newest rows on top.
        ([*range(8, 30), *range(35, 60)], 60),  # A window that has moved on.
        (range(35, 60), 60),  # That file's new part alone.
    ]:
        cminimax("fit", write_libsvm("file", rows), "--resume", "run")
        assert summary("run")["samples"] == samples


def test_rows_that_happen_to_repeat_still_count(cminimax):
    cminimax("fit", write_libsvm("first", range(8)), *QUICK, "--samples-per-stage", 4, "--out", "run")
    cminimax("fit", write_libsvm("second", [0, 9, 3, 3]), "--resume", "run")
    assert summary("run")["samples"] == 12


def test_a_table_grows_by_labels_that_were_pending_and_by_a_column(cminimax):
    lines = loans(12)
    pending = [line.rsplit(",", 1)[0] + ",\n" for line in lines[8:]]
    cminimax(
        "fit", write_loans("loans.csv", lines[:8] + pending), *QUICK, "--samples-per-stage", 4, "--out", "run"
    )
    file = Path(write_loans("loans.csv", lines))
    file.write_text(file.read_text().replace("\n", ",note\n"))
    assert "4 new, 8 in the run already" in cminimax("fit", file, "--resume", "run").err


def test_stages_count_from_the_start_and_held_out_rows_stay_out(cminimax):
    flags = (*QUICK, "--samples-per-stage", 2)
    cminimax("fit", write_libsvm("rows", range(10)), *flags, "--held-out", 0.2, "--stages", 1, "--out", "run")
    for arguments, samples in [((), 2), (("--stages", 3), 6), ((write_libsvm("grown", range(13)),), 11)]:
        cminimax("fit", *arguments, "--resume", "run")
        assert (summary("run")["samples"], summary("run")["held_out_samples"]) == (samples, 2)
    cminimax("fit", write_libsvm("all", [*range(8), 10, 11, 12]), *flags, "--out", "unbroken")
    assert_same_run("run", "unbroken")


def test_reading_options_are_saved_and_can_be_overruled(cminimax):
    flags = (*QUICK, "--samples-per-stage", 9, "--missing", "unknown", "--delimiter", ",")
    cminimax("fit", write_loans("monday.csv", loans(9)), *flags, "--out", "run")
    file = Path(write_loans("tuesday.csv", ["unknown,Oslo,50,F,no\n", *loans(3, seed=1)]))
    file.write_text(file.read_text().replace(",", "|"))
    described = Path("run/run.json").read_text()
    err = cminimax("fit", file, "--resume", "run", "--delimiter", "|", "--checkpoint-seconds", 9).err
    assert Path("run/run.json").read_text() == described
    assert "--missing 'unknown'" in err
    assert "1 row with missing cells" in err


def test_a_variable_for_each_row_needs_room(cminimax, refused):
    flags = (*QUICK, "--problem", "robust-logistic", "--problem-options.rows=6", "--samples-per-stage", 2)
    cminimax("fit", write_libsvm("rows", range(4)), *flags, "--out", "run")
    assert "cannot take 7" in refused("fit", write_libsvm("rows", range(7)), "--resume", "run")
    cminimax("fit", write_libsvm("rows", range(6)), "--resume", "run")
    cminimax("fit", "rows", *flags, "--out", "unbroken")
    assert_same_run("run", "unbroken")


def test_a_run_can_be_moved(cminimax):
    flags = (*QUICK, "--samples-per-stage", 2, "--history", "disk")
    cminimax("fit", write_libsvm("rows", range(5)), *flags, "--out", "run")
    shutil.move("run", "moved")
    cminimax("fit", write_libsvm("rows", range(8)), "--resume", "moved")
    cminimax("fit", "rows", *flags, "--out", "unbroken")
    assert_same_run("moved", "unbroken")


def visits(day, count=25):
    """Every day has the same numbers."""
    return "time,hits,y\n" + "".join(f"2024-01-{day:02} 00:{i:02},{i % 7},{i % 2}\n" for i in range(count))


def test_a_row_is_known_by_its_dropped_cells_too(cminimax):
    Path("day.csv").write_text(visits(1))
    cminimax("fit", "day.csv", *QUICK, "--drop", "time", "--samples-per-stage", 25, "--out", "run")
    Path("day.csv").write_text(visits(2))
    assert "25 rows, known already in all but 'time'" in cminimax("fit", "day.csv", "--resume", "run").err
    for content, samples in [
        (visits(2), 50),
        (visits(2).replace("2024-01-02 ", "2 Jan 2024 "), 50),  # Saved by another program.
        (visits(2, 28), 53),
        (visits(3, 1), 54),
        (visits(1).replace("time,", "").replace("2024-01-01 00:", "").replace("hits", "minute,hits"), 54),
    ]:
        Path("day.csv").write_text(content)
        err = cminimax("fit", "day.csv", "--resume", "run").err
        assert summary("run")["samples"] == samples
    assert "--add-all" in err
    cminimax("fit", "--add-all", "day.csv", "--resume", "run")
    assert summary("run")["samples"] == 79


def test_a_row_is_known_by_a_category_that_training_did_not_see_but_not_by_its_number(cminimax):
    Path("rows.csv").write_text(",city,y\n0,Oslo,0\n1,Rome,1\n")
    cminimax("fit", "rows.csv", *QUICK, "--out", "run")
    for row, samples in [("0,Lima,1", 3), ("0,Bern,1", 4), ("1,Bern,1", 4)]:
        Path("rows.csv").write_text(f",city,y\n{row}\n")
        cminimax("fit", "rows.csv", "--resume", "run")
        assert summary("run")["samples"] == samples


def test_respelt_groups_need_a_flag_once(cminimax, refused):
    flags = (*QUICK, "--problem", "fairness", "--protected", "sex", "--samples-per-stage", 9)
    cminimax("fit", write_loans("monday.csv", loans(9)), *flags, "--out", "run")
    write_loans("tuesday.csv", ["30,Oslo,50,X,no\n"])
    assert "--new-groups" in refused("fit", "tuesday.csv", "--resume", "run")
    assert "--new-groups" in refused("fit", "monday.csv", *flags, "--held-out", "tuesday.csv")
    assert "'X', each counted as 'F'" in cminimax("fit", "tuesday.csv", "--resume", "run", "--new-groups").err
    cminimax("fit", write_loans("wednesday.csv", ["31,Oslo,50,X,no\n"]), "--resume", "run")
    assert summary("run")["samples"] == 11
