"""The file of an estimator's model, or of a run's."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_cminimax._learner.export.graph import OnnxGraph
from torch_cminimax._learner.export.inputs import encoded_features, plain_features
from torch_cminimax._learner.export.scores import problem_scores
from torch_cminimax._learner.table_model import TableModel
from torch_cminimax.data import Encoding
from torch_cminimax.data._encoding.encoding import contents_of
from torch_cminimax.data._encoding.labels import Quantity
from torch_cminimax.optim._base import history_of
from torch_cminimax.problems import Problem
from torch_cminimax.problems._classification import cutoff_of

_SAMPLE = 1000


def export_table_model(model: TableModel, path: Path) -> None:
    graph = OnnxGraph()
    problem = model.learner.problem
    if frames := model.features.frames:
        names = {name.strip(): name for name in frames.columns if isinstance(name, str)}
        features = encoded_features(graph, frames.encoding, (), names)
    else:
        features = plain_features(graph, model.features, _some_rows(model))
    scores = problem_scores(features, problem)
    if model.labels is None:
        graph.save(path, _add_amount(graph, scores, Quantity("y")))
    else:
        graph.save(
            path, _add_classes(graph, scores, problem, model.labels.values.tolist(), model.labels.order)
        )


def export_problem(problem: Problem, encoding: Encoding, missing: Collection[str], path: Path) -> None:
    """``missing`` has the user's own spellings of a missing cell."""
    graph = OnnxGraph()
    scores = problem_scores(encoded_features(graph, encoding, missing, {}), problem)
    if isinstance(target := contents_of(encoding).target, Quantity):
        graph.save(path, _add_amount(graph, scores, target))
    else:
        order = np.arange(len(target.labels)) if encoding.task == "classification" else None
        graph.save(path, _add_classes(graph, scores, problem, target.labels, order))


def _some_rows(model: TableModel) -> torch.Tensor:
    if not model.has_rows:
        return torch.zeros(0, model.features.width, dtype=torch.float64)
    history: Any = history_of(model.learner.optimizer)
    return history.take(torch.arange(0, len(history), len(history) // _SAMPLE + 1))[0].cpu()


def _add_amount(graph: OnnxGraph, scores: str, target: Quantity) -> dict[str, str]:
    amounts = graph("Add", graph("Mul", graph("Squeeze", scores, [1]), target.scale), target.mean)
    graph.output("prediction", amounts, np.float64)
    return {}


def _add_classes(
    graph: OnnxGraph, scores: str, problem: Any, labels: list[Any], order: np.ndarray | None
) -> dict[str, str]:
    """``labels`` are by class number, and any probabilities are in this ``order``. It gives the metadata."""
    is_binary = problem.task != "multiclass" or cutoff_of(problem) is not None  # One score, against class 0.
    scores = graph("Pad", scores, [0, int(is_binary), 0, 0])
    # A run may name a class that its model has not learned yet, or only one of the model's two.
    scores = graph("Slice", graph("Pad", scores, [0, 0, 0, len(labels)], -np.inf), [0], [len(labels)], [1])
    metadata: dict[str, Any] = {"classes": labels if order is None else [labels[number] for number in order]}
    handicaps = np.zeros(len(labels))
    if cutoff := cutoff_of(problem):
        handicaps[0] = float(cutoff.score)
        metadata |= {"threshold": cutoff.threshold, "positive_class": labels[:2][-1]}
        metadata |= {"positive_rate": cutoff.positive_rate} if cutoff.positive_rate else {}
    best = graph("ArgMax", graph("Add", scores, handicaps), axis=1, keepdims=0)
    values = np.array(labels)
    values = values if values.dtype.kind in "biuf" else values.astype(str)
    graph.output("prediction", graph("Gather", values, best), values.dtype)
    if order is not None:
        probabilities = graph("Gather", graph("Softmax", scores), order, axis=1)
        graph.output("probabilities", probabilities, np.float64, len(labels))
    return {name: json.dumps(value, default=str) for name, value in metadata.items()}
