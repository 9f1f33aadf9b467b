"""The page of ``cminimax report``, and its numbers against scikit-learn's and SciPy's."""

import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.calibration import calibration_curve

from tests.cli.helpers import QUICK, contents, summary, write_libsvm
from torch_cminimax import load_run
from torch_cminimax._runs import training
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.review.page import findings
from torch_cminimax._runs.run import RunRecord
from torch_cminimax.cli import main
from torch_cminimax.cli._settings import FitSettings

pytestmark = pytest.mark.usefixtures("no_plot")

TESTS = Path(__file__).parents[1]
STRONG = '<b>pay</b> & "$x^$" 収入'
GROUPS = ["<script>alert('f')</script>", "M & {{ 7 * 7 }}", "مجموعة"]
FILE = "a&b 'c'.csv"
CLASSIFY = ("--problem", "classification", "--target", "approved", "--drop", "id,amount,grade,w")
STAGES = ("--samples-per-stage", "100", *QUICK)


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self.tags, self.attributes, self.pieces = set(), set(), []
        self.source = Path(run, "report.html").read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join("".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.pieces.append(data)


def people(rows=400):
    generator = np.random.default_rng(0)
    sex = generator.choice([*GROUPS, None], rows, p=[0.4, 0.35, 0.2, 0.05])
    pay = generator.integers(-3, 4, rows) + (sex == GROUPS[0])  # Few values, so that rows repeat.
    merit = pay + generator.normal(size=rows)
    return pd.DataFrame(
        {
            "id": [f"person-{k}" for k in range(rows)],
            "noise": generator.integers(0, 2, rows),
            STRONG: pay,
            "sex": sex,
            "w": generator.exponential(size=rows),
            "approved": np.where(merit > 0.5, "yes", "no"),
            "grade": np.array(["a", "b", "c"])[np.digitize(merit, [-1, 1])],
            "amount": 5000 + 800 * merit,
        }
    )


def found_in(run):
    found = findings(RunRecord.open(RunFolder(run), FitSettings))
    return found | {sample["key"]: sample for sample in found["samples"]}


def wilson(hits):
    return pytest.approx(
        [hits.mean(), *stats.binomtest(hits.sum(), len(hits)).proportion_ci(method="wilson")]
    )


@pytest.fixture
def fitted(cminimax):
    """Fits on ``people``, deletes their file, and writes the page."""

    def fitted(*flags, table=None):
        (people() if table is None else table).to_csv(FILE, index=False)
        cminimax("fit", FILE, *STAGES, "--protected", "sex", *flags, "--out", "run")
        Path(FILE).unlink()
        cminimax("report", "run")
        return found_in("run"), Page("run")

    return fitted


@pytest.fixture(scope="module")
def bounded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    people().to_csv(folder / FILE, index=False)
    rule = "--protected sex --fairness demographic_parity --bound 0.1 --threshold 0.4 --held-out 0.25"
    assert (
        main(["fit", str(folder / FILE), *CLASSIFY, *STAGES, *rule.split(), "--out", str(folder / "run")])
        == 0
    )
    (folder / FILE).unlink()
    before = contents(folder)
    assert main(["report", str(folder / "run")]) == 0
    assert {
        path: content for path, content in contents(folder).items() if path.name != "report.html"
    } == before
    return folder / "run"


@pytest.mark.parametrize(("key", "rows"), [("held", slice(300)), ("held_out", slice(300, None))])
def test_each_kind_of_rows_has_its_own_figures(bounded, key, rows):
    table, model, found = people()[rows], load_run(bounded), found_in(bounded)
    truth, yes = table.approved == "yes", model.predict(table) == "yes"
    chance = model.predict_proba(table)[:, 1]
    rates = pd.Series(yes, table.index).groupby(table.sex).mean()
    expected = {
        "accuracy": metrics.accuracy_score(truth, yes),
        "baseline_accuracy": max(truth.mean(), 1 - truth.mean()),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, yes),
        "auc": metrics.roc_auc_score(truth, chance),
        "log_loss": metrics.log_loss(truth, chance),
        "baseline_log_loss": metrics.log_loss(truth, np.full(len(truth), truth.mean())),
        "demographic_parity_difference": rates.max() - rates.min(),
        "demographic_parity_ratio": rates.min() / rates.max(),
    }
    assert {name: found[key]["measures"][name] for name in expected} == pytest.approx(expected)
    text = Page(bounded).text
    assert f"{expected['accuracy']:.1%}" in text
    assert f"{100 * expected['demographic_parity_difference']:.2f} points" in text
    assert (found[key]["standing"] == "within") == (expected["demographic_parity_difference"] <= 0.1)

    assert found[key]["groups"][-1]["rows"] == table.sex.isna().sum()
    for number, name in enumerate(model.encoding.groups):
        figures, among = found[key]["groups"][number], table.sex == name
        assert figures["rows"] == among.sum()
        assert list(figures["rate"]) == wilson(yes[among])
        assert list(figures["true_positive_rate"]) == wilson(yes[among & truth])
        assert list(figures["false_positive_rate"]) == wilson(yes[among & ~truth])

    said, came_true, *_ = np.array(found[key]["calibration"].traces[1].points).T
    curve = np.array(calibration_curve(truth, chance, n_bins=10, strategy="quantile"))
    assert np.array([came_true, said]) == pytest.approx(curve)


def test_the_page_stands_alone_and_keeps_text_as_text(bounded):
    page = Page(bounded)
    assert not page.tags & {"script", "link", "img", "iframe", "a"}
    assert not page.attributes & {"src", "href"}
    assert "url(" not in page.source
    assert "person-" not in page.source
    assert all(name in page.text for name in (STRONG, FILE, *GROUPS))
    assert str(bounded.parent) not in page.source
    assert "probability is above 40.0%" in page.text
    assert "no held-out rows" not in page.text


def test_the_curves_end_at_the_model_that_predicts(bounded):
    found = found_in(bounded)
    for name, key in [("fairness/ratio", "held"), ("held_out_demographic_parity_ratio", "held_out")]:
        (trace,) = found["over_time"]([(name, "", "")], "").traces
        assert [rows for rows, _ in trace.points] == [100, 200, 300]
        assert trace.points[-1][1] == pytest.approx(found[key]["measures"]["demographic_parity_ratio"])


def test_columns_are_ranked_by_their_mean_absolute_part(bounded):
    sizes = load_run(bounded).explain(people()[:300]).drop(columns="base").abs().mean()
    ranked = dict(found_in(bounded)["ranking"]["columns"])
    assert list(ranked) == list(sizes.sort_values(ascending=False).index)
    assert ranked == pytest.approx(sizes.to_dict())


@pytest.mark.parametrize(("flags", "first"), [((), 0), (("--window", "150", "--history", "disk"), 250)])
def test_groups_that_training_did_not_use_are_compared_too(fitted, flags, first):
    found, page = fitted(*CLASSIFY, *flags)
    table, model = people()[first:], load_run("run")
    for number, name in enumerate(model.encoding.groups):
        assert list(found["held"]["groups"][number]["rate"]) == wilson(
            model.predict(table[table.sex == name]) == "yes"
        )
    assert "There are no held-out rows" in page.text
    assert "No bound was set" in page.text


def test_weights_count_in_rates_and_widen_their_intervals(fitted):
    found, _ = fitted(*CLASSIFY[:-1], "id,amount,grade", "--weight", "w")
    model = load_run("run")
    table = people().query("sex == @model.encoding.groups[0]")
    rate = np.average(model.predict(table) == "yes", weights=table.w)
    size = table.w.sum() ** 2 / (table.w**2).sum()
    pull = stats.norm.ppf(0.975) ** 2 / size
    ends = sorted(np.roots([1 + pull, -2 * rate - pull, rate**2]))
    assert list(found["held"]["groups"][0]["rate"]) == pytest.approx([rate, *ends], rel=1e-5)


def test_regression_is_in_the_targets_units(fitted):
    found, page = fitted(
        "--problem", "regression", "--target", "amount", "--drop", "id,approved,grade,w", "--held-out", "0.25"
    )
    table, model = people()[300:], load_run("run")
    rmse = metrics.root_mean_squared_error(table.amount, model.predict(table))
    assert (
        f"typical error is {rmse:,.0f}. Always predicting the mean is off by {table.amount.std(ddof=0):,.0f}"
        in page.text
    )
    assert found["over_time"]([("held_out_rmse", "", "")], "").traces[0].points[-1][1] == pytest.approx(
        rmse, rel=1e-5
    )
    amounts = table.amount[table.sex == model.encoding.groups[0]]
    expected = [amounts.mean(), *stats.ttest_1samp(amounts, 0).confidence_interval()]
    assert list(found["held_out"]["groups"][0]["mean_target"]) == pytest.approx(expected)


def test_many_classes_and_a_group_of_one(fitted):
    table = people()
    table.loc[0, "sex"] = "alone"
    found, page = fitted(
        "--problem", "classification", "--target", "grade", "--drop", "id,approved,amount,w", table=table
    )
    model = load_run("run")
    recalls = metrics.recall_score(table.grade, model.predict(table), average=None)
    assert [each["accuracy"].value for each in found["held"]["classes"].values()] == pytest.approx(recalls)
    assert "alone 1 Not shown for fewer than 3 rows" in page.text


def test_a_gap_beyond_the_intervals_is_said_plainly(cminimax, folder):
    table = people(800)
    table.loc[400:, STRONG] = np.where(table.sex[400:] == GROUPS[0], 4, -3)
    table.to_csv(FILE, index=False)
    rule = "--protected sex --fairness demographic_parity --bound 0.5 --held-out 0.5"
    cminimax("fit", FILE, *CLASSIFY, *STAGES, *rule.split(), "--out", "run")
    cminimax("report", "run")
    assert "bound is met on the rows held" in Page("run").text
    assert "bound is not met on the held-out rows" in Page("run").text
    assert "more than the groups' intervals explain" in Page("run").text


def test_an_unfinished_run_and_its_later_file(cminimax, monkeypatch):
    cminimax("fit", write_libsvm("monday.svm", range(100), 2000), *CLASSIFY[:2], *STAGES, "--out", "run")
    note_step = training.Training._note_step

    def interrupted(self):
        note_step(self)
        if self.stage == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(training.Training, "_note_step", interrupted)
    assert main(["fit", write_libsvm("tuesday.svm", range(100, 400), 2000), "--resume", "run"]) == 130
    cminimax("report", "run")
    text = Page("run").text
    assert "Training is unfinished. This page describes the last saved state, with 200 of 400 rows" in text
    assert "UTC First training monday.svm 100 new" in text
    assert "UTC Update tuesday.svm 300 new" in text
    assert "No protected column was named" in text


@pytest.mark.parametrize("saved", ["cli/run-v1", "releases/run-v2"])
def test_runs_of_earlier_releases(cminimax, saved):
    shutil.copytree(TESTS / saved, "run")
    cminimax("report", "run")
    recorded = RunFolder("run").read_status()["records"][-1]["held_out_accuracy"]
    assert found_in("run")["held_out"]["measures"]["accuracy"] == pytest.approx(recorded)
    assert "Not recordedLearnedloans.csv" in Page("run").text


def test_a_papers_problem_has_scores_and_no_probabilities(fitted):
    table = people().loc[lambda rows: rows.sex.isin(GROUPS[:2])]
    found, page = fitted("--problem", "auc", *CLASSIFY[2:], "--held-out", "0.25", table=table)
    assert found["held_out"]["measures"]["auc"] == pytest.approx(summary("run")["held_out_auc"])
    assert sum(group["rows"] for group in found["held"]["groups"].values()) == summary("run")["samples"]
    assert "no calibration to check" in page.text


def test_a_folder_without_a_run_is_refused(refused):
    assert "holds no run" in refused("report", "nowhere")
