"""Estimators that release 0.2.0 pickled, before there was a ``Learner``."""

import inspect
import sys
from collections.abc import Mapping
from typing import Any

import torch

from torch_cminimax._learner import scales
from torch_cminimax._learner.features import Features
from torch_cminimax._learner.groups import SensitiveGroups
from torch_cminimax._learner.labels import Labels
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.sizes import by_class_number, growing_sizes
from torch_cminimax.optim._base import history_of

sys.modules["torch_cminimax.estimators._scales"] = scales

_NOW_PROPERTIES = ("classes_", "coef_", "intercept_")


def migrated(state: dict[str, Any], kind: type) -> dict[str, Any]:
    """Later parameters get their defaults."""
    parameters = inspect.signature(kind).parameters.values()
    state = {each.name: each.default for each in parameters if each.default is not each.empty} | state
    if "_problem" not in state:
        return state
    state = {name: value for name, value in state.items() if name not in _NOW_PROPERTIES}
    problem = state.pop("_problem")
    labels = state.get("_labels")
    state["_features"] = Features(
        state["n_features_in_"], problem.features, state.pop("_is_sparse"), None, state.pop("_scales")
    )
    sizes = growing_sizes(problem.features, labels, problem.groups, weighted=True)
    state["_learner"] = learner = Learner(problem, state.pop("optimizer_"), sizes)
    if labels is not None:
        groups = state.pop("groups_")
        state["_labels"] = Labels(labels)
        state["_groups"] = SensitiveGroups.of_values(groups) if groups else SensitiveGroups()
        if isinstance(weights := state["_begun_with"]["class_weight"], Mapping):
            _part_class_weights(learner, by_class_number(weights, labels.tolist()))
    return state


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
