"""What a live model leaves out must never show: the checks of its loss and of plain arrays, and most copies."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError

from tests.estimators.helpers import numbers
from torch_cminimax import AutoSaddle
from torch_cminimax._learner import learner
from torch_cminimax._learner.groups import SensitiveGroups
from torch_cminimax._learner.labels import Labels
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor
from torch_cminimax.estimators._base import ContinualEstimator
from torch_cminimax.problems import Classification

pytestmark = pytest.mark.filterwarnings("ignore::torch_cminimax.BoundWarning")

X, VALUE, LABEL, GROUP = numbers(200)
FAIR = {"fairness": "demographic_parity"}


def feed(model, start, stop, label=LABEL, group=GROUP):
    columns = {"sensitive_features": group[start:stop]} if getattr(model, "fairness", None) else {}
    return model.partial_fit(X[start:stop], label[start:stop], **columns)


def live(model, start, stop):
    for row in range(start, stop):
        feed(model, row, row + 1)
    return model


def begun(kind=ContinualClassifier, **options):
    return live(feed(kind(budget=30, random_state=0, **options), 0, 100), 100, 105)


def fail(model, **columns):
    """The call is interrupted after its growth and its stage."""

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learner.Learner, "meet_bound", interrupt)
        with pytest.raises(KeyboardInterrupt):
            feed(model, 150, 170, **columns)
    return model


def with_other_class_weights(model):
    model.class_weight[1] = 5.0
    return model


def with_a_hook(model):
    model.optimizer_.param_groups[0]["params"][0].register_hook(lambda gradient: gradient / 2)
    return model


def with_other_memory(model):
    for param in model.optimizer_.param_groups[0]["params"]:
        param.data = param.data / 2
        param.share_memory_()
    return model


def with_a_loaded_state(model):
    model.optimizer_.load_state_dict(model.optimizer_.state_dict())
    return model


CHANGES = {
    "class": ({}, lambda model: feed(model, 150, 160, label=LABEL + 1)),
    "weighted class": ({"class_weight": {0: 2.0}}, lambda model: feed(model, 150, 160, label=LABEL + 1)),
    "balanced class": ({"class_weight": "balanced"}, lambda model: feed(model, 150, 160, label=LABEL + 1)),
    "class weights": ({"class_weight": {0: 2.0}}, with_other_class_weights),
    "group": (FAIR, lambda model: feed(model, 150, 160, group=GROUP + 1)),
    "bound": (FAIR, lambda model: model.set_params(bound=0.1)),
    "failed growth": ({"class_weight": {0: 2.0}}, lambda model: fail(model, label=LABEL + 1)),
    "failed bound": (FAIR, lambda model: fail(model.set_params(bound=0.3)).set_params(bound=0.01)),
    "pickle": (FAIR, lambda model: live(pickle.loads(pickle.dumps(model)), 150, 153).set_params(bound=0.1)),
    "copy": (FAIR, lambda model: live(copy.deepcopy(model), 150, 153).set_params(bound=0.1)),
    "hook": ({}, with_a_hook),
    "memory": ({}, with_other_memory),
    "state": (FAIR, lambda model: with_a_loaded_state(model).set_params(bound=0.1)),
}


@pytest.mark.filterwarnings("ignore::torch_cminimax.EngineWarning")
@pytest.mark.parametrize(("options", "change"), CHANGES.values(), ids=CHANGES)
def test_a_change_acts_as_if_the_loss_were_checked_at_every_stage(options, change, monkeypatch):
    def outcome():
        model = live(change(begun(**copy.deepcopy(options))), 105, 115)
        params = [p for group in model.optimizer_.param_groups for p in group["params"]]
        np.testing.assert_array_equal(np.sort(model.coef_, None), np.sort(params[0].detach()[:, :5], None))
        return [p.tolist() for p in params]

    vouched = outcome()
    monkeypatch.setattr(learner, "vouch_for_loss", lambda _: None)
    assert vouched == outcome()


@pytest.mark.parametrize("restored", [lambda model: model, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_live_row_does_not_call_the_loss(restored):
    model = live(restored(begun()), 105, 110)
    calls = []
    with torch.nn.modules.module.register_module_forward_hook(lambda *_: calls.append(1)):
        live(model, 110, 140)
    assert model.optimizer_.engine == "native"
    assert not calls


def test_nobody_vouches_for_a_users_problem():
    class Scaled(Classification):
        factor = 1.0

        def loss(self, batch):
            return self.factor * super().loss(batch)

    def outcome(is_owned):
        problem = Scaled(5).double()
        optimizer = AutoSaddle(problem.param_groups(), problem.loss, budget=30, seed=0)
        if is_owned:
            learner.Learner(problem, optimizer, {})
        for problem.factor in (1.0, 1.0, 0.5):
            optimizer.stream((torch.tensor(X[:20]), torch.tensor(LABEL[:20])))
        return problem.weight.tolist()

    assert outcome(is_owned=True) == outcome(is_owned=False)


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({}, {}),
        ({"window": 50}, {}),
        ({"memory": 50}, {}),
        ({"class_weight": {0: 2.0}}, {"label": LABEL + 1}),
        (FAIR, {"group": GROUP + 1}),
    ],
)
def test_an_interrupted_call_leaves_no_trace(options, columns):
    def saved(model):
        own = model._model.learner
        tensors = {name: tensor.tolist() for name, tensor in own.problem.state_dict().items()}
        return tensors, own.sizes, own.optimizer.samples, model.groups_, model.predict_proba(X).tolist()

    model = begun(**options)
    twin = copy.deepcopy(model)
    for _ in range(2):
        assert saved(fail(model, **columns)) == saved(twin)
    assert saved(live(model, 105, 115)) == saved(live(twin, 105, 115))


def test_coefficients_are_copies():
    model = begun()
    before = model.predict_proba(X)
    model.coef_[:] = 0
    model.intercept_[:] = 0
    np.testing.assert_array_equal(model.predict_proba(X), before)


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError):
        ContinualClassifier().predict_proba(X[:1])


ROW = X[:1]
ONE = np.array([1])
INPUTS = [
    *((row, ONE) for row in (ROW * np.nan, ROW * np.inf, ROW[:, :4], ROW[0], ROW[None], ROW * 1j)),
    *((row, ONE) for row in (ROW.astype(np.float32), ROW.astype(">f8"), ROW[:, ::-1], ROW.astype(int))),
    (np.broadcast_to(0.5, (1, 5)), np.broadcast_to(1, (1,))),
    (np.ma.masked_array(ROW), ONE),
    (X[:0], ONE[:0]),
    (X[:2], LABEL[1::-1]),
    *((ROW, y) for y in (None, 1, [], [1], [[1]], [None], [np.nan], ["a"], [1, 0], ONE[None], ONE * np.inf)),
    *((ROW, y) for y in (ONE / 2, ONE * 1j, ONE > 0, ONE.astype(object), ONE.astype(str), np.array([{}]))),
]


def all_that_happens(call, *arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = call(*arguments)
        except (ValueError, TypeError) as error:
            result = repr(error)
    return np.asarray(getattr(result, "coef_", result)).tolist(), [repr(each.message) for each in caught]


@pytest.mark.parametrize("kind", [ContinualClassifier, ContinualRegressor])
@pytest.mark.parametrize("has_names", [False, True])
def test_any_input_fares_as_under_scikit_learns_checks(kind, has_names, monkeypatch):
    def outcomes():
        model = kind(budget=30, random_state=0)
        model.partial_fit(pd.DataFrame(X, columns=list("abcde")) if has_names else X, LABEL)
        huge = all_that_happens(model.predict, np.full((1, 5), 1e30, np.float32))
        return huge, [
            (all_that_happens(model.predict, row), all_that_happens(model.partial_fit, row, y))
            for row, y in INPUTS
        ]

    quick = outcomes()
    monkeypatch.setattr(ContinualEstimator, "_is_plain", lambda *_: False)
    assert quick == outcomes()


def test_classes_that_come_with_every_row_are_still_checked():
    labels = Labels(np.array([0, 1]))
    assert labels.extended(ONE, [0, 1]) is labels
    assert labels.extended(ONE, [0, 1, 2]).values.tolist() == [0, 1, 2]
    for y, classes in ((ONE, [0]), (ONE + 1, [0, 1])):
        with pytest.raises(ValueError, match="which classes lacks"):
            labels.extended(y, classes)


@pytest.mark.parametrize(
    "cells",
    [["F", "m", "f", None, "F", np.nan, "m", None], [1, "1", 0, 1.0, True, 0], [(1, "a"), (1, "b")] * 2],
)
def test_single_rows_get_the_groups_that_a_batch_does(cells):
    together, expected = SensitiveGroups().extended(cells, np.ones(len(cells), bool))
    groups = SensitiveGroups()
    for cell, number in zip(cells, expected, strict=True):
        groups, found = groups.extended([cell], np.ones(1, bool))
        assert found.tolist() == [number]
    assert groups.values == together.values


def test_a_group_that_an_old_pickle_spells_twice_stays_one():
    assert SensitiveGroups.of_values(["F", "f"]).extended(["f"], np.ones(1, bool))[1].tolist() == [0]
