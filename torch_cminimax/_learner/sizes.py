"""The arguments of a problem that its table decides, and the problem built from them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import torch

from torch_cminimax._checks import non_negative, one_of
from torch_cminimax.problems import Classification, Problem, Regression
from torch_cminimax.problems._grown import Forest, HiddenUnits, attach

Sizes = dict[str, Any]
GROWING = ("classes", "groups", "features")
_USUAL_WIDTH = 32


def grows(problem: type[Problem]) -> bool:
    """Whether it takes weights and any number of groups, and lets later classes, groups and categories join."""
    return issubclass(problem, Classification | Regression)


def build_problem(kind: type[Problem], sizes: Sizes, options: Mapping[str, Any], seed: int = 0) -> Problem:
    """Options overrule what the data decided, but for class weights, which it turned from labels into a list."""
    class_weight = {name: value for name, value in sizes.items() if name == "class_weight"}
    arguments = {**sizes, **options, **class_weight}
    model = (
        one_of("linear", "trees", "network")("model", arguments.pop("model", "linear"))
        if grows(kind)
        else "linear"
    )
    if model == "trees" and arguments.get("hidden"):
        raise ValueError("Trees have no hidden layer. Leave out hidden, or take the model 'network'.")
    width = arguments.pop("hidden", 0) if model == "network" else 0
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        problem: Any = kind(**arguments)
    if isinstance(problem, Classification) and problem.fairness is not None:
        problem.fairness.allows_unknown = True
    if model == "trees":
        attach(Forest(problem.features, len(problem.weight)), problem)
    elif model == "network":
        attach(HiddenUnits(problem.features, len(problem.weight), width or _USUAL_WIDTH), problem)
    return problem


def growing_sizes(features: int, classes: Sequence[Any] | None, groups: int, weighted: bool) -> Sizes:
    """There is room for two classes and groups, even if one has come so far."""
    sizes = {"features": features, "groups": max(2, groups), "weighted": weighted}
    return sizes if classes is None else sizes | {"classes": max(2, len(classes))}


def by_class_number(
    weights: Mapping[Any, float],
    classes: Sequence[Any],
    identity: Callable[[Any], Hashable] = lambda label: label,
) -> list[float]:
    """A class that is not named has the weight 1."""
    known = {identity(label): non_negative("A class's weight", weight) for label, weight in weights.items()}
    return [known.get(identity(label), 1.0) for label in classes]
