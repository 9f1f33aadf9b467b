"""A run with ids replaces and forgets rows, and is then at the optimum of the others."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from tests.cli.helpers import QUICK, contents, summary
from tests.cli.test_rollback import interrupted, killed_copies  # noqa: F401
from torch_cminimax import load_run
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.ids import id_hashes
from torch_cminimax._runs.log import read_log
from torch_cminimax._runs.run import RunRecord
from torch_cminimax._runs.stream import ID
from torch_cminimax.cli._settings import FitSettings
from torch_cminimax.data import read

pytestmark = pytest.mark.usefixtures("no_plot")

CLASSIFIER = ("--problem", "classification", "--id", "key", "--out", "run")


def people(count=300):
    random = np.random.default_rng(0)
    income = random.normal(50, 10, count)
    return pd.DataFrame(
        {
            "income": income,
            "city": random.choice(["Oslo", "Rome", "Bern"], count),
            "approved": np.where(income + 5 * random.logistic(size=count) > 50, "yes", "no"),
            "key": [f"p{number}" for number in range(count)],
        }
    )


ALL = people()


def written(rows, name="rows.csv"):
    rows.to_csv(name, index=False)
    return name


def flipped(rows, numbers):
    return rows.assign(
        approved=rows.approved.mask(rows.index.isin(numbers), rows.approved.map({"yes": "no", "no": "yes"}))
    )


def encoded(rows):
    return load_run("run").encoding.encode(read(written(rows, "probe.csv")))


def assert_fits(rows):
    """Against Newton's method for logistic regression, written out."""
    fields = encoded(rows)
    x = np.column_stack([fields.features.double(), np.ones(len(rows))])
    penalty = np.diag([1.0] * (x.shape[1] - 1) + [0.0])
    w = np.zeros(x.shape[1])
    for _ in range(20):
        p = expit(x @ w)
        w -= np.linalg.solve(x.T * p * (1 - p) @ x + penalty, x.T @ (p - fields.target.numpy()) + penalty @ w)
    np.testing.assert_allclose(
        load_run("run").predict_proba(rows.drop(columns="key"))[:, 1], expit(x @ w), atol=1e-3
    )
    assert summary("run")["samples"] == len(rows)


def traces(rows):
    """Each row's income as it is held, and the hash of its id."""
    incomes = encoded(rows).features[:, 0].numpy()
    return [x.tobytes() for x in (*incomes, *np.array(id_hashes(rows.key)))]


def found(traces, folder="run"):
    everything = b"".join(filter(None, contents(folder).values()))
    return sum(trace in everything for trace in traces)


@pytest.mark.parametrize(
    "options",
    [
        (),
        ("--samples-per-stage", 64, "--history", "disk"),
        ("--samples-per-stage", 1000),
    ],
)
def test_a_runs_life(cminimax, options):
    first = flipped(ALL[:200], [*range(10), 198, 199])
    first.loc[20:24, "approved"] = None
    assert "5 unlabelled" in cminimax("fit", written(first), *CLASSIFIER, *options).out
    later = pd.concat([flipped(ALL[:1], [0]), ALL])
    out = cminimax("fit", written(later), "--resume", "run").out
    assert "105 new, 12 replaced, 183 unchanged, 1 repeated" in out
    assert_fits(ALL)
    assert "up to date" in cminimax("fit", "rows.csv", "--resume", "run").err

    gone = ALL.loc[[*range(5, 30), 197, 199, 298, 299]]
    signs = traces(gone)
    assert found(signs) == len(signs)
    Path("ids.txt").write_text("\n".join([*gone.key, "nobody"]))
    out, err = cminimax("forget", "run", "ids.txt")
    assert "Forgot 29 rows" in out
    assert "1 id: 'nobody'" in err
    assert not found(signs)
    assert_fits(ALL.drop(gone.index))
    assert [entry.rows_after for entry in read_log(RunFolder("run"))] == [195, 300, 271]

    cminimax("rollback", "run")
    assert not found(signs)
    assert_fits(first.drop(gone.index, errors="ignore"))
    cminimax("fit", written(flipped(ALL, ALL.index)), "--resume", "run")
    assert_fits(flipped(ALL, ALL.index))


def test_held_out_rows_and_weights_of_zero(cminimax):
    rows = ALL.assign(weight=1.0)
    rows.loc[[250, 290], "city"] = "Lima"
    cminimax("fit", written(rows), *CLASSIFIER, "--held-out", 0.2, "--weight", "weight")
    rows = flipped(rows, range(240, 270))
    rows.loc[[0, 299], "weight"] = 0
    rows.loc[[1, 260], "city"] = "Lima"
    assert "31 replaced, 267 unchanged, 2 removed" in cminimax("fit", written(rows), "--resume", "run").out
    signs = traces(rows.loc[[0, 245, 280, 299]].assign(weight=1))
    cminimax("forget", "run", written(rows.loc[[0, 245, 280, 299]], "gone.csv"))
    assert not found(signs)
    assert_fits(rows[1:240])
    run = RunRecord.open(RunFolder("run"), FitSettings)
    left = rows.loc[[*range(270, 299), *range(240, 270)]].drop([245, 280])
    assert run.stream.marks(ID, held_out=True).tolist() == id_hashes(left.key)
    assert torch.equal(run.held_out.fields["features"], encoded(left).features)
    accuracy = (load_run("run").predict(left) == left.approved).mean()
    assert summary("run")["held_out_accuracy"] == pytest.approx(accuracy)


def test_ids_are_matched_as_numbers_or_as_written(cminimax, refused):
    rows = ALL[:20].assign(key=["007", *map(str, range(1, 19)), str(2**60 + 1)])
    cminimax("fit", written(rows), "--id", "KEY", "--out", "run", *QUICK)
    Path("ids.csv").write_text(f"key\n7.0\n{2**60}\n")
    assert f"1 id: '{2**60}'" in cminimax("forget", "run", "ids.csv").err
    assert "1 new, 0 replaced, 19 unchanged" in cminimax("fit", "rows.csv", "--resume", "run").out
    assert (
        "0 new, 0 replaced, 0 unchanged, 20 unlabelled"
        in cminimax("fit", written(rows.assign(approved=None), "late.csv"), "--resume", "run").out
    )

    Path("commas.csv").write_text("key,\n1,\n2,\n3,\n")  # A table's reader takes such lines for titles.
    assert "Forgot 3 rows" in cminimax("forget", "run", "commas.csv").out
    assert "all 17 rows" in refused("forget", "run", "rows.csv")
    assert "--add-all" in refused("fit", "rows.csv", "--resume", "run", "--add-all")
    written(rows.drop(columns="key"), "bare.csv")
    assert "no column 'key'" in refused("fit", "bare.csv", "--resume", "run")
    assert "no column 'key'" in refused("forget", "run", "bare.csv")
    written(rows.assign(key=rows.key.where(rows.index != 3)), "gap.csv")
    assert "line 5" in refused("fit", "gap.csv", "--resume", "run")
    assert "both --id" in refused("fit", "rows.csv", "--id", "key", "--target", "key")
    cminimax("fit", "bare.csv", "--out", "plain", *QUICK)
    assert "without --id" in refused("forget", "plain", "ids.csv")


def test_an_interrupted_correction_goes_on_and_can_be_forgotten_from(cminimax, interrupted):  # noqa: F811
    cminimax("fit", written(ALL), *CLASSIFIER, "--history", "disk")
    rows = flipped(ALL, range(40))
    interrupted("fit", written(rows), "--resume", "run")
    signs = traces(ALL[30:50])
    cminimax("forget", "run", written(ALL[30:50], "gone.csv"))
    assert not found(signs)
    assert_fits(rows.drop(range(30, 50)))


def test_a_killed_forget_has_happened_or_not(cminimax, killed_copies):  # noqa: F811
    cminimax("fit", written(ALL[:11]), "--id", "key", "--out", "run", *QUICK, "--history", "disk")
    cminimax("fit", written(ALL[:12]), "--resume", "run")
    signs = traces(ALL[:2])
    before = load_run("run").problem.state_dict()
    copies = killed_copies(lambda: cminimax("forget", "run", written(ALL[:2], "gone.csv")))
    after = load_run("run").problem.state_dict()
    outcomes = set()
    for copy in copies[::3]:
        with RunFolder(copy).locked():
            outcomes.add(is_done := not found(signs, copy))
        torch.testing.assert_close(load_run(copy).problem.state_dict(), after if is_done else before)
    assert outcomes == {False, True}


@pytest.mark.parametrize("history", ["memory", "disk"])
def test_only_the_rows_of_a_short_last_stage_remain(cminimax, history):
    cminimax("fit", written(ALL[:150]), *CLASSIFIER, "--samples-per-stage", 100, "--history", history)
    cminimax("fit", written(ALL[150:]), "--resume", "run", "--threshold", 0.8)
    cminimax("report", "run")
    assert "New rule: threshold 0.8" in Path("run/report.html").read_text("utf-8")
    assert "Forgot 100 rows" in cminimax("forget", "run", written(ALL[:100])).out
    assert not Path("run/report.html").exists()
    cminimax("rollback", "run")
    assert not found(traces(ALL[:100]))
    assert_fits(ALL[100:150])


def test_more_stages_do_not_bring_forgotten_rows_back(cminimax, refused):
    cminimax("fit", written(ALL), *CLASSIFIER, "--samples-per-stage", 100, "--stages", 1)
    cminimax("forget", "run", written(ALL[:5], "gone.csv"))
    assert "Give DATA too" in refused("fit", "--resume", "run", "--stages", 2)
