"""Each column's part in a row's score, against a usual row."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._history import History
from torch_cminimax._history.sparse import slice_rows
from torch_cminimax.problems import Classification, Regression
from torch_cminimax.problems._grown import LEAVES, ROUNDS, STEP_UNIT, Forest, HiddenUnits, grown_part

BASE = "base"
_AVERAGED_ROWS = 8192
_BLOCK_CELLS = 1 << 20


def usual_row(history: History) -> Tensor:
    """The mean features of the rows held, or of an even sample of them."""
    features = history.take(torch.arange(0, len(history), 1 + len(history) // _AVERAGED_ROWS))[0].cpu()
    ones = torch.ones(1, features.shape[0], dtype=features.dtype, device="cpu")
    return (ones @ features)[0] / features.shape[0]


@torch.no_grad()
def column_parts(
    problem: Classification | Regression, features: Tensor, usual: Tensor, columns: Sequence[Any]
) -> tuple[list[Any], Tensor]:
    """The columns' names and then ``BASE``, and each one's part in each row's score.

    The score is a regression's prediction, the positive class's logit, or of more classes the highest.

    Args:
        columns: The column that each feature comes from. Any further features are padding.
    """
    places = {name: place for place, name in enumerate(dict.fromkeys(columns))}
    owners = torch.tensor([places[name] for name in columns], device=features.device)
    rows = features.shape[0]
    size = 1 + _BLOCK_CELLS // features.shape[1]
    blocks = []
    for start in range(0, rows, size):
        block = slice_rows(features, start, min(start + size, rows)).to_dense()
        scores, by_feature = _feature_parts(problem, block, usual.to(block))
        parts = scores.new_zeros(len(block), len(places)).index_add(1, owners, by_feature[:, : len(owners)])
        blocks.append(torch.column_stack([parts, scores - parts.sum(1)]))
    return [*map(shown_name, places), BASE], torch.cat(blocks)


def shown_name(column: Any) -> Any:
    return f"{column} (column)" if column == BASE else column


def _feature_parts(problem: Any, features: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
    """The scores, and the parts in them, in float64."""
    scores, output = problem.predict(features).view(len(features), -1)[:, -len(problem.weight) :].max(1)
    grown = grown_part(problem)
    slopes = problem.weight[output]
    if (hidden := problem.hidden) is not None:
        slopes = _through(hidden.weight, lambda x: hidden(x).relu(), features, usual, slopes)
    elif isinstance(grown, HiddenUnits):
        slopes += _through(grown.slopes, grown.describe, features, usual, grown.weight[output])
    elif isinstance(grown, Forest):
        seen = grown.within_range(features) if isinstance(problem, Regression) else features
        return scores.double(), (slopes * (seen - usual) + _along_paths(grown, features, output)).double()
    return scores.double(), (slopes * (features - usual)).double()


def _through(
    layer: Tensor, units: Callable[[Tensor], Tensor], features: Tensor, usual: Tensor, weights: Tensor
) -> Tensor:
    """Each unit counts with the slope of its chord from the usual row, as in DeepLIFT's rescale rule."""
    chords = (units(features) - units(usual[None])) / ((features - usual) @ layer.T)
    return (weights * chords.nan_to_num().clamp(0, 1)) @ layer


def _along_paths(forest: Forest, features: Tensor, output: Tensor) -> Tensor:
    """Each split on a row's path changes the mean value of the leaves ahead, and its column gets that change."""
    parts = torch.zeros_like(features)
    leaf = forest.describe(features).long()
    value = forest.value + STEP_UNIT * forest.weight
    size = forest.size.clone()
    trees = torch.arange(len(value), device=value.device)
    counts = trees // ROUNDS == output[:, None]
    for split in reversed(range(LEAVES - 1)):  # The two leaves are joined again.
        left = forest.divided[split].long()
        right = split + 1
        before = value[trees, leaf]
        size[trees, left] += size[:, right]
        share = size[:, right] / size[trees, left].clamp(min=1)
        value[trees, left] += share * (value[:, right] - value[trees, left])
        leaf = leaf.where(leaf != right, left)
        parts.index_add_(1, forest.column[split], counts * (before - value[trees, leaf]))
    return parts
