from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics

from torch_cminimax._learner.measures import HeldOutMeasures
from torch_cminimax.problems import Classification, FairClassification, Problem, Regression, RobustRegression

GENERATOR = torch.Generator().manual_seed(0)
FEATURES = torch.randn(200, 2, generator=GENERATOR).round(decimals=1)  # Rounded, so that scores tie.
TARGET, PROTECTED = (FEATURES + torch.randn(200, 2, generator=GENERATOR)).sign().T


def measured(problem, *fields, weight=(0.6, 0.3)):
    problem.weight.data = torch.tensor(weight)
    measures = HeldOutMeasures(problem)
    with torch.no_grad():
        for batch in zip(*(field.split(64) for field in fields), strict=True):
            measures.add(batch)
        return {name.removeprefix("held_out_"): value for name, value in measures.compute().items()}


@pytest.mark.parametrize("scale", [1.0, 1000.0])
def test_binary_measures_agree_with_scikit_learn(scale):
    problem = FairClassification(2)
    found = measured(problem, FEATURES, TARGET, PROTECTED, weight=(0.6 * scale, 0.3 * scale))
    scores, target, group = problem(FEATURES).detach().numpy(), TARGET.numpy(), PROTECTED.numpy() > 0
    labels = np.where(scores > 0, 1, -1)
    rates = [metrics.confusion_matrix(target[g], labels[g], normalize="true")[:, 1] for g in (group, ~group)]
    expected = {
        "loss": problem.loss((FEATURES, TARGET, PROTECTED)).item(),
        "accuracy": metrics.accuracy_score(target, labels),
        "baseline_accuracy": max((target > 0).mean(), (target < 0).mean()),
        "balanced_accuracy": metrics.balanced_accuracy_score(target, labels),
        "worst_group_accuracy": min(metrics.accuracy_score(target[g], labels[g]) for g in (group, ~group)),
        "equal_opportunity_difference": abs(rates[0] - rates[1])[1],
        "auc": metrics.roc_auc_score(target, scores),
        "demographic_parity_difference": abs((labels[group] > 0).mean() - (labels[~group] > 0).mean()),
        "equalized_odds_difference": abs(rates[0] - rates[1]).max(),
    }
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("offset", [-0.5, 0.5])
@pytest.mark.parametrize("beta", [0.0, 0.3, 2.0], ids=["convex", "on the boundary", "inside"])
def test_the_worst_case_is_the_worst_of_all_perturbations(beta, offset):
    problem, target = RobustRegression(2, beta=beta, noise_radius=0.7), FEATURES[:, 0] + offset
    found = measured(problem, FEATURES, target)
    grid = torch.view_as_real(torch.polar(torch.linspace(0, 0.7, 50)[:, None], torch.linspace(0, 6.3, 300)))
    noise = grid.reshape(-1, 1, 2)
    errors = (problem(FEATURES + noise) - target).square().mean(1).detach()
    losses = 0.5 * errors + 2 * (0.6**2 + 0.3**2) - beta * noise.square().sum((1, 2))
    assert found.keys() == {"loss", "rmse", "baseline_rmse", "worst_case_loss", "worst_case_rmse"}
    assert found["worst_case_loss"] == pytest.approx(losses.max().item(), rel=1e-4)
    assert found["worst_case_rmse"] == pytest.approx(errors.max().sqrt().item(), rel=1e-4)
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(target, problem(FEATURES).detach()))


def test_regression_on_two_classes_is_also_measured_as_a_classifier():
    regression = measured(RobustRegression(2), FEATURES, TARGET, PROTECTED)
    classifier = measured(FairClassification(2), FEATURES, TARGET, PROTECTED)
    del classifier["loss"]
    assert classifier.items() <= regression.items()


def test_what_one_class_or_one_group_leaves_undefined_is_left_out():
    ones = torch.ones(200)
    one_class = measured(FairClassification(2), FEATURES, ones, PROTECTED)
    one_group = measured(FairClassification(2), FEATURES, TARGET, ones)
    always = {"loss", "accuracy", "baseline_accuracy", "balanced_accuracy", "worst_group_accuracy"}
    assert one_class.keys() == always | {"demographic_parity_difference", "equal_opportunity_difference"}
    assert one_group.keys() == always | {"auc"}


def test_many_groups_of_which_some_have_no_rows():
    group, target = 2 * torch.arange(200).remainder(7), (TARGET > 0).long()
    found = measured(Classification(2, groups=20), FEATURES, target, group, weight=[[0.61, 0.3]])
    chosen = FEATURES @ torch.tensor([0.61, 0.3]) > 0
    columns = {"chosen": chosen, "right": chosen == target, "target": target, "group": group}
    frame = pd.DataFrame({name: column.numpy() for name, column in columns.items()})
    rates = frame.pivot_table("chosen", "group", "target")
    assert found["demographic_parity_difference"] == pytest.approx(
        np.ptp(frame.groupby("group").chosen.mean())
    )
    assert found["equalized_odds_difference"] == pytest.approx((rates.max() - rates.min()).max())
    assert found["worst_group_accuracy"] == pytest.approx(frame.groupby("group").right.mean().min())

    found = measured(Regression(2), FEATURES, FEATURES[:, 1], group, weight=[[0.0, 0.0]])
    frame["error"] = FEATURES[:, 1].numpy() ** 2
    assert found["worst_group_rmse"] == pytest.approx(frame.groupby("group").error.mean().max() ** 0.5)
    assert found["baseline_rmse"] == pytest.approx(FEATURES[:, 1].numpy().std())


def test_multiclass_accuracy():
    class Classes(Problem):
        task = "multiclass"

        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(2, 3))

        def loss(self, batch):
            return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

        def predict(self, features):
            return features @ self.weight

    problem, target = Classes(), (TARGET + PROTECTED).long() // 2 + 1
    found = measured(problem, FEATURES, target, weight=[[-1.0, 0.0, 1.0], [-1.0, 0.1, 0.9]])
    probabilities = problem(FEATURES).detach().double().softmax(1)
    accuracy = metrics.accuracy_score(target, probabilities.argmax(1))
    assert found == pytest.approx(
        {
            "loss": metrics.log_loss(target, probabilities),
            "accuracy": accuracy,
            "baseline_accuracy": max(Counter(target.tolist()).values()) / 200,
            "balanced_accuracy": metrics.balanced_accuracy_score(target, probabilities.argmax(1)),
        }
    )
