"""Estimators that release 0.2.0 pickled, before there was a ``Learner``."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torch_cminimax._learner import scales as scales_module
from torch_cminimax._learner.features import Features
from torch_cminimax._learner.groups import SensitiveGroups
from torch_cminimax._learner.labels import Labels
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.sizes import by_class_number, growing_sizes
from torch_cminimax._learner.table_model import TableModel, problem_options_among
from torch_cminimax.optim._base import history_of

sys.modules["torch_cminimax.estimators._scales"] = scales_module

_NOW_PROPERTIES = ("classes_", "coef_", "intercept_")


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    if "_problem" not in state:
        return state
    state = {name: value for name, value in state.items() if name not in _NOW_PROPERTIES}
    begun_with = state["_begun_with"] = {"model": "linear", "memory": None} | state["_begun_with"]
    problem = state.pop("_problem")
    labels = state.pop("_labels", None)
    options = problem_options_among(begun_with)
    model = TableModel(
        options, begun_with["window"], seed=0, labels=None if labels is None else Labels(labels)
    )
    if groups := state.pop("groups_", None):
        model.groups = SensitiveGroups.of_values(groups)
    shape = state["n_features_in_"], problem.features, state.pop("_is_sparse")
    model.features = Features(*shape, state.get("feature_names_in_"), scales=state.pop("_scales"))
    sizes = growing_sizes(problem.features, labels, problem.groups, weighted=True)
    model.learner = Learner(problem, state.pop("optimizer_"), sizes)
    if isinstance(weights := options.get("class_weight"), Mapping):
        _part_class_weights(model.learner, by_class_number(weights, labels.tolist()))
    if model.features.columns is not None and (history := history_of(model.learner.optimizer)):
        features, *_, weight = history.take_dense(torch.arange(len(history)))
        scales = model.features.scales.with_sums(features[:, : shape[0]].numpy(), weight.numpy())
        model.features = replace(model.features, scales=scales)
    return state | {"_model": model}


def _part_class_weights(learner: Learner, weights: list[float]) -> None:
    """They were multiplied into the rows' own weights, where fairness would now count them."""
    problem: Any = learner.problem
    problem.class_weights = torch.tensor(weights, dtype=torch.float64)
    problem.penalty.has_class_weights = True
    if (history := history_of(learner.optimizer)) is not None:
        arrays = history.shard.arrays() or []
        target = arrays[1 - len(problem.fields)]
        own = problem.class_weights[target]
        arrays[-1].copy_(torch.where(own > 0, arrays[-1] / own, 1.0))
