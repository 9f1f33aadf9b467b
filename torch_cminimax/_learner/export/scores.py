"""A problem's ``predict`` as operators."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax import problems
from torch_cminimax._learner.export.graph import ML
from torch_cminimax._learner.export.inputs import GraphFeatures
from torch_cminimax._learner.matrices import as_array
from torch_cminimax._lookup import name_of
from torch_cminimax.problems._grown import LEAVES, ROUNDS, STEP_UNIT, Forest, HiddenUnits, grown_part

_SUPERVISED = problems.Classification, problems.Regression
_LINEAR = (
    problems.Ridge,
    problems.RobustRegression,
    problems.RobustLogistic,
    problems.RobustMulticlass,
    problems.FairClassification,
    problems.AUCMaximization,
)
_OF_NODES = "treeids", "nodeids", "modes", "featureids", "truenodeids", "falsenodeids", "values_as_tensor"
_OF_LEAVES = "treeids", "nodeids", "ids", "weights_as_tensor"


def problem_scores(features: GraphFeatures, problem: Any) -> str:
    """A column for each output. Of two classes, that is the positive one's score."""
    graph = features.graph
    if _predicts_as(problem, _SUPERVISED):
        return _supervised(_as_seen_by(problem, features), problem)
    if _predicts_as(problem, _LINEAR):
        weight = as_array(problem.weight).reshape(len(problem.weight), -1)
        intercept = problem.predict(problem.weight.new_zeros(1, len(weight)))
        return graph("Add", features.times(weight.T), as_array(intercept))
    raise ValueError(
        f"The problem {name_of(type(problem))} cannot be exported. Fit with --problem classification or regression, "
        "or give torch_cminimax.load_run(DIR).problem to torch.onnx.export, which leaves out the encoding."
    )


def _predicts_as(problem: Any, kinds: tuple[type[problems.Problem], ...]) -> bool:
    own = type(problem)
    return any((own.predict, own.forward) == (kind.predict, kind.forward) for kind in kinds)


def _as_seen_by(problem: Any, features: GraphFeatures) -> GraphFeatures:
    """Rounded as its own features are, which decides a tie at a tree's limit, and ``within_range``."""
    graph, forest = features.graph, grown_part(problem)
    amounts = []
    for values, places in features.amounts:
        if problem.weight.dtype == torch.float32:
            values = graph.cast(graph.cast(values, np.float32), np.float64)
        if isinstance(forest, Forest) and isinstance(problem, problems.Regression) and not features.is_sparse:
            values = graph(
                "Min", graph("Max", values, as_array(forest.lowest)[places]), as_array(forest.highest)[places]
            )
        amounts.append((values, places))
    return replace(features, amounts=amounts)


def _supervised(features: GraphFeatures, problem: Any) -> str:
    graph = features.graph

    def units(slopes: Tensor, offsets: Tensor) -> str:
        return graph("Max", graph("Add", features.times(as_array(slopes)), as_array(offsets)), 0.0)

    if problem.hidden is None:
        scores = features.times(as_array(problem.weight))
    else:
        scores = graph(
            "MatMul", units(problem.hidden.weight, problem.hidden.bias), as_array(problem.weight).T
        )
    grown = grown_part(problem)
    if isinstance(grown, Forest):
        scores = graph("Add", scores, _trees(features, grown))
    elif isinstance(grown, HiddenUnits):
        capped = graph("Min", units(grown.slopes, grown.offsets), as_array(grown.ceilings))
        scores = graph("Add", scores, graph("MatMul", capped, as_array(grown.weight).T))
    return graph("Add", scores, as_array(problem.intercept))


def _trees(features: GraphFeatures, forest: Forest) -> str:
    """The operator gives float32, so the value of each tree's first leaf is kept out of it, and added after."""
    graph = features.graph
    values = as_array(forest.value) + STEP_UNIT * as_array(forest.weight)
    cells, order = features.among(forest.column.cpu().numpy())
    place_of = {feature: place for place, feature in enumerate(order)}
    nodes: list[tuple[Any, ...]] = []
    leaves: list[tuple[Any, ...]] = []
    for tree in range(len(values)):
        splits = _splits(forest, tree)
        for node, (feature, limit, above, below) in enumerate(splits):
            nodes.append((tree, node, "BRANCH_GT", place_of[feature], above, below, limit))
        for node, value in enumerate(values[tree, : len(splits) + 1] - values[tree, 0], start=len(splits)):
            nodes.append((tree, node, "LEAF", 0, 0, 0, 0.0))
            leaves.append((tree, node, tree // ROUNDS, value))
    firsts = values[:, 0].reshape(-1, ROUNDS).sum(1)
    tables = _attributes("nodes", _OF_NODES, nodes) | _attributes("target", _OF_LEAVES, leaves)
    scores = graph("TreeEnsembleRegressor", cells, domain=ML, n_targets=len(firsts), **tables)
    return graph("Add", graph.cast(scores, np.float64), firsts)


def _splits(forest: Forest, tree: int) -> list[tuple[int, float, int, int]]:
    """Each one's feature and limit, and the nodes above and below that. The leaves are numbered after the splits."""
    count = int(forest.limit[:, tree].isfinite().sum())
    divided, column, limit = (
        each[:, tree].tolist() for each in (forest.divided, forest.column, forest.limit)
    )
    next_node = [count + leaf for leaf in range(LEAVES)]
    splits = []
    for split in reversed(range(count)):
        splits.append((column[split], limit[split], next_node[split + 1], next_node[divided[split]]))
        next_node[divided[split]] = split
    return splits[::-1]


def _attributes(prefix: str, names: tuple[str, ...], entries: list[tuple[Any, ...]]) -> dict[str, Any]:
    *lists, doubles = zip(*entries, strict=True)
    return {f"{prefix}_{name}": each for name, each in zip(names, [*lists, np.array(doubles)], strict=True)}
