"""A model's inputs, and the features that they become."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
import torch

from torch_cminimax._learner.export.categories import category_positions
from torch_cminimax._learner.export.dates import date_features
from torch_cminimax._learner.export.graph import OnnxGraph
from torch_cminimax._learner.export.numbers import as_decimals, require_float32
from torch_cminimax._learner.features import Features
from torch_cminimax.data import Encoding
from torch_cminimax.data._cells.column import marker_numbers
from torch_cminimax.data._encoding.calendar import Date
from torch_cminimax.data._encoding.encoding import contents_of
from torch_cminimax.data._encoding.features import Number, Numbered, OneHot

Blocks = list[tuple[str, np.ndarray]]
"""Values of the graph, each with the numbers of its features."""


@dataclass
class GraphFeatures:
    """Blocks of ``amounts``, and the positions of ``categories``, which are never spread out one-hot."""

    graph: OnnxGraph
    is_sparse: bool
    amounts: Blocks = field(default_factory=list)
    categories: Blocks = field(default_factory=list)

    def times(self, weight: np.ndarray) -> str:
        """features @ weight.T. An unseen category, at -1, picks a line of zeros."""
        terms = [self.graph("MatMul", values, weight.T[places]) for values, places in self.amounts]
        for positions, places in self.categories:
            table = np.pad(weight.T[places], [(0, 1), (0, 0)])
            terms.append(self.graph("Gather", table, self.graph("Squeeze", positions, [1])))
        return self.graph("Sum", *terms)

    def among(self, wanted: np.ndarray) -> tuple[str, list[int]]:
        """These features side by side, and their order. There is one of each block besides, so that none is empty."""
        graph = self.graph
        blocks: list[str] = []
        order = []
        for values, places in self.amounts + self.categories:
            chosen = np.union1d(np.flatnonzero(np.isin(places, wanted)), [0])
            if len(blocks) < len(self.amounts):
                blocks.append(graph("Gather", values, chosen, axis=1))
            else:
                blocks.append(graph.cast(graph("Equal", values, chosen), np.float64))
            order += places[chosen].tolist()
        return graph("Concat", *blocks, axis=1), order


def encoded_features(
    graph: OnnxGraph, encoding: Encoding, missing: Collection[str], names: Mapping[str, str]
) -> GraphFeatures:
    """``missing`` has the user's own spellings of that, and ``names`` any that the encoding has changed."""
    features = GraphFeatures(graph, encoding.sparse)
    contents = contents_of(encoding)
    # Once two files' deciles have been joined, they are no longer numbers of the column.
    examples = {
        each.column: each.deciles if each.latest == each.middle else [each.latest]
        for each in contents.magnitudes
    }
    numbers, number_places = [], []
    for part, places in zip(contents.features, contents.places, strict=True):
        if isinstance(part, Numbered):
            features.amounts.append((_numbered(graph, part), places))
            continue
        name = names.get(part.column, part.column)
        if isinstance(part, OneHot):
            cells = graph.input(name, str, "A category, or the empty string.")
            features.categories.append((category_positions(graph, cells, part.categories, missing), places))
        elif isinstance(part, Date):
            cells = graph.input(name, str, "An ISO date or time, or the empty string.")
            features.amounts.append((date_features(graph, cells, part), places))
        else:
            if part.scale != 1:  # Else the column was constant, or its deviation is not known.
                require_float32(name, part.mean, part.scale, examples.get(part.column, []))
            numbers.append((graph.input(name, np.float32, "A number, or NaN."), part))
            number_places.append(places)
    if numbers:
        features.amounts.append((_standardized(graph, dict(numbers), missing), np.concatenate(number_places)))
    return features


def _standardized(graph: OnnxGraph, parts: Mapping[str, Number], missing: Collection[str]) -> str:
    cells = graph("Concat", *parts, axis=1)
    for marker in marker_numbers(missing):
        cells = graph("Where", graph("Equal", cells, np.float32(marker)), np.float32("nan"), cells)
    means, centers, scales = np.array([(part.mean, part.center, part.scale) for part in parts.values()]).T
    return graph("Div", graph("Sub", _finite(graph, as_decimals(graph, cells), means), centers), scales)


def _numbered(graph: OnnxGraph, part: Numbered) -> str:
    meaning = f"The features numbered {part.first} to {part.last}."
    cells = graph.input("X", np.float32, meaning, part.last + 1 - part.first)
    if part.removed:
        cells = graph("Gather", cells, [int(name) - part.first for name in part.names], axis=1)
    for name, mean, deviation in zip(part.names, part.center or (), part.scale or (), strict=False):
        require_float32(name, mean, deviation, [round(mean)])
    values = graph("Div", _finite(graph, as_decimals(graph, cells), None), part.scale or 1.0)
    return graph("Sub", values, np.divide(part.center or 0.0, part.scale or 1.0))


def plain_features(graph: OnnxGraph, features: Features, held: torch.Tensor) -> GraphFeatures:
    """Of an array, or a frame of numbers. Some rows ``held`` tell which columns came as float32."""
    offsets = np.zeros(features.used) if features.offsets is None else features.offsets
    names = features.names
    came_as_float32 = np.ones(features.used, dtype=bool)
    for column, stored in _filled_columns(held):
        numbers = stored + offsets[column]
        came_as_float32[column] = (numbers == torch.from_numpy(numbers).float().numpy()).all()
        if not came_as_float32[column] and np.ptp(numbers):
            require_float32(names[column], numbers.mean(), numbers.std(), numbers.tolist())
    if features.columns is None:
        cells = graph.input("X", np.float32, "The array's rows.", features.used)
    else:
        cells = graph(
            "Concat", *(graph.input(name, np.float32, "A number, or NaN.") for name in names), axis=1
        )
    values = graph.cast(cells, np.float64)
    if not came_as_float32.all():
        values = graph("Where", came_as_float32, values, as_decimals(graph, cells))
    values = graph("Sub", _finite(graph, values, features.scales.means), offsets)
    return GraphFeatures(graph, features.is_sparse, [(values, np.arange(features.used))])


def _filled_columns(rows: torch.Tensor) -> Iterator[tuple[int, np.ndarray]]:
    """Those that are not all zero, each with its cells in any order."""
    entries = rows.to_sparse_coo().coalesce()
    matrix = scipy.sparse.csc_array((entries.values().numpy(), entries.indices().numpy()), shape=rows.shape)
    for column in np.flatnonzero(np.diff(matrix.indptr)):
        filled = matrix.data[matrix.indptr[column] : matrix.indptr[column + 1]]
        yield int(column), np.concatenate([filled, np.zeros(len(rows) - len(filled))])


def _finite(graph: OnnxGraph, values: str, means: np.ndarray | None) -> str:
    """With any ``means`` for NaN. What is still not finite is refused, as by ``predict``."""
    if means is not None:
        values = graph("Where", graph("IsNaN", values), means, values)
    complaint = "The numbers must be finite" if means is not None else "X must be finite, and hold no NaN"
    return graph.refusing(values, graph("Not", graph("Less", graph("Abs", values), np.inf)), complaint)
