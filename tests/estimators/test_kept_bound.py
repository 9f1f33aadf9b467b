"""After every call, the decisions that ``predict`` makes on the rows held keep to the rule, or there is a warning."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from tests.estimators.helpers import gap
from torch_cminimax import BoundWarning
from torch_cminimax._history import History
from torch_cminimax._learner.decisions.census import Census, counted
from torch_cminimax._learner.decisions.scores import HeldScores
from torch_cminimax._learner.learner import Learner
from torch_cminimax.estimators import ContinualClassifier
from torch_cminimax.optim._base import history_of

pytestmark = pytest.mark.xdist_group("estimators")

PARITY = "demographic_parity"
RANDOM = np.random.default_rng(0)
GROUP = RANDOM.integers(16, size=4800)
X = RANDOM.normal(size=(4800, 30)) + 0.3 * RANDOM.normal(size=(16, 30))[GROUP]
Y = (0.4 * X @ RANDOM.normal(size=30) + RANDOM.logistic(size=4800) > 0).astype(int)
WEIGHT = RANDOM.choice([0.5, 1.0, 2.0], size=4800)
FEW = GROUP % 3


def model_of(**options):
    return ContinualClassifier(**{"fairness": PARITY, "budget": 30, "random_state": 0} | options)


def calls(model, group, first, stop, size, features=X, weight=WEIGHT):
    """After each call, the numbers of the rows held and their decisions."""
    edges = [getattr(getattr(model, "optimizer_", None), "samples", 0), *range(first, stop + 1, size)]
    for rows in map(slice, edges, edges[1:]):
        groups = group[rows] if model.fairness else None
        model.partial_fit(features[rows], Y[rows], sample_weight=weight[rows], sensitive_features=groups)
        held = history_of(model.optimizer_).arrivals_held()
        yield held, model.predict(features[held])


@pytest.mark.parametrize("size", [1, 10, 100])
def test_sixteen_groups_keep_the_bound_and_most_of_the_accuracy(size):
    for held, decisions in calls(model_of(), GROUP, 3800, 3800 + min(30 * size, 1000), size):
        assert gap(decisions, GROUP[held], WEIGHT[held]) <= 0.015
        assert np.mean(decisions == Y[held]) > 0.65


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"fairness": "equal_opportunity", "budget": None}, [1]),
        ({"fairness": "equalized_odds", "window": 1500}, [0, 1]),
        ({"fairness": "equalized_odds", "memory": 1500, "threshold": 0.3}, [0, 1]),
    ],
)
def test_each_criterion_holds_on_the_rows_held(options, labels):
    for held, decisions in calls(model_of(**options), FEW, 1400, 2200, 40):
        for among in (Y[held] == label for label in labels):
            assert gap(decisions[among], FEW[held][among], WEIGHT[held][among]) <= 0.015


def test_groups_that_come_one_after_another_keep_the_bound():
    order = np.argsort(GROUP % 4, kind="stable")
    model = model_of()
    for stop in range(300, 4801, 300):
        new, seen = order[stop - 300 : stop], order[:stop]
        model.partial_fit(X[new], Y[new], sensitive_features=GROUP[new] % 4)
        large = seen[np.bincount(GROUP[seen] % 4)[GROUP[seen] % 4] >= 200]
        assert gap(model.predict(X[large]), GROUP[large] % 4) <= 0.015


@pytest.mark.parametrize("options", [{"fairness": None}, {"ratio_bound": 0.9}])
def test_the_positive_rate_and_the_ratio_are_met(options):
    for held, decisions in calls(model_of(positive_rate=0.15, **options), FEW, 900, 1500, 30):
        assert np.average(decisions, weights=WEIGHT[held]) == pytest.approx(0.15, abs=0.01)
        rates = np.bincount(FEW[held], decisions * WEIGHT[held]) / np.bincount(FEW[held], WEIGHT[held])
        assert rates.min() / rates.max() >= options.get("ratio_bound", 0) - 0.02


def test_rows_of_unknown_group_bind_nothing():
    given = np.where(X[:, 0] > 1, None, FEW)
    for held, decisions in calls(model_of(), given, 1500, 1800, 100):
        known = X[held, 0] <= 1
        assert gap(decisions[known], FEW[held][known], WEIGHT[held][known]) <= 0.015


def test_a_bound_out_of_reach_names_the_groups_at_every_call():
    # Whatever the weights, the rates are 0.7 and 0.3 in some order, or all get one answer.
    feature = np.tile(np.repeat([1.0, 0.0, 1.0, 0.0], [7, 3, 3, 7]), 31)
    group = np.tile(np.repeat(["north", "south"], 10), 31)
    model = model_of(bound=1.0, budget=None).fit(feature[:, None], feature, sensitive_features=group)
    model.set_params(bound=0.01, positive_rate=0.5)
    for _ in range(2):
        with pytest.warns(BoundWarning) as caught:
            model.partial_fit(feature[:20, None], feature[:20], sensitive_features=group[:20])
        assert caught[0].message.args[0].startswith("The groups' rates are 0.400 apart")
        assert all(name in caught[0].message.args[0] for name in ("'north'", "'south'"))


def test_a_positive_rate_that_ties_forbid_gives_a_warning():
    with pytest.warns(BoundWarning, match="where the positive rate is 0.2"):
        model_of(fairness=None, positive_rate=0.2).fit(X[:500, :1] > 0, Y[:500])


@pytest.mark.parametrize("options", [{}, {"window": 1500}, {"memory": 1500}, {"is_sparse": True}])
def test_few_rows_give_the_counts_of_all(options):
    options = dict(options)
    features = X
    if options.pop("is_sparse", False):
        features = scipy.sparse.hstack([X, scipy.sparse.random(4800, 300, random_state=0)], format="csr")
    model = model_of(**options)
    list(calls(model, FEW, 2000, 2000, 1, features))
    scores = HeldScores(model._model.learner.problem, history_of(model.optimizer_))
    census = Census(scores, scores.weights())
    for held, decisions in calls(model, FEW, 2003, 2015, 3, features):
        numbers = np.array([model.groups_.index(group) for group in range(3)])[FEW[held]]
        expected = counted(2 * (numbers + 1) + Y[held], WEIGHT[held], decisions, scores.problem.groups)
        np.testing.assert_allclose(census.recount(scores, scores.weights(), 0)[0], expected)
        if len(held) > 2005:
            model.optimizer_.forget(held[-5])


def test_a_live_row_reads_few_others(monkeypatch):
    model = model_of(budget=None)
    list(calls(model, FEW, 4700, 4700, 1))
    read = []
    take = History.take
    monkeypatch.setattr(History, "take", lambda own, rows: read.append(len(rows)) or take(own, rows))
    list(calls(model, FEW, 4701, 4740, 1))
    assert np.mean(read) < 4700 / 4


def test_a_pickle_or_a_failed_call_changes_no_later_result(monkeypatch):
    def interrupt(*arguments):
        meet_bound(*arguments)
        raise KeyboardInterrupt

    unbroken = model_of(positive_rate=0.3)
    list(calls(unbroken, GROUP, 3800, 3850, 10))
    broken = pickle.loads(pickle.dumps(unbroken))
    meet_bound = Learner.meet_bound
    monkeypatch.setattr(Learner, "meet_bound", interrupt)
    with pytest.raises(KeyboardInterrupt):
        broken.partial_fit(X[-300:], Y[-300:], sensitive_features=GROUP[-300:])
    monkeypatch.undo()
    for model in (unbroken, broken):
        list(calls(model, GROUP, 3860, 3900, 10))
    assert (unbroken.coef_.tolist(), unbroken.threshold_) == (broken.coef_.tolist(), broken.threshold_)
