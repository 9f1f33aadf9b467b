"""A hidden layer that is trained once and then frozen, so that the problem on its units stays convex."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

_FEWEST_ROWS = 100
_MOST_ROWS = 30_000
_MOST_COLUMNS = 512
_BATCH = 256
_ROUNDS = 30
_MOST_STEPS_A_ROUND = 40
_PATIENCE = 5
_LR = 0.015
_DECAY = 30.0
"""Divided by the number of rows, so that it fades as a prior does."""
_STANDARD_ERRORS = 2
"""How clear the gain must be. The held-out rows have also chosen the round, which flatters it."""


class _Examples(NamedTuple):
    """The target is numbers, or classes from 0."""

    features: Tensor
    target: Tensor
    weight: Tensor
    outputs: int

    def at(self, rows: Tensor | slice) -> "_Examples":
        return _Examples(self.features[rows], self.target[rows], self.weight[rows], self.outputs)

    def split(self) -> tuple["_Examples", "_Examples"]:
        """Those to train on, and those held out."""
        fifth = len(self.target) // 5
        return self.at(slice(fifth, None)), self.at(slice(fifth))

    def losses(self, scores: Tensor) -> Tensor:
        if self.target.is_floating_point():
            return (scores[:, 0] - self.target).square()
        if self.outputs == 1:
            return F.softplus(scores[:, 0] * (1 - 2 * self.target))
        return F.cross_entropy(scores, self.target, reduction="none")

    def mean(self, values: Tensor) -> Tensor:
        return self.weight @ values / self.weight.sum()


@torch.inference_mode(False)
@torch.enable_grad()
def train_units(
    features: Tensor, target: Tensor, weight: Tensor, *, classes: int | None, width: int = 32, seed: int
) -> tuple[Tensor, Tensor]:
    """``H`` and ``c`` of the units ``relu(features @ H.T + c)``. They are zeros unless they help on held-out rows."""
    generator = torch.Generator().manual_seed(seed)
    H = torch.zeros(width, features.shape[1], dtype=features.dtype)
    c = torch.zeros(width, dtype=features.dtype)
    rows = weight.nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=generator)[:_MOST_ROWS]]
    if len(rows) < _FEWEST_ROWS or len(target[rows].unique()) < 2:
        return H, c
    columns, cells = _dense_columns(features, rows)
    if not len(columns):
        return H, c
    cells, center, scale = _standardized(cells)
    if classes is None:
        examples = _Examples(cells, _standardized(target[rows])[0], weight[rows].float(), outputs=1)
    else:
        examples = _Examples(cells, target[rows].long(), weight[rows].float(), classes if classes > 2 else 1)
    slopes, offsets = _trained_layer(examples, width, generator)
    if _gains_from(examples, F.linear(cells, slopes, offsets).relu()):
        H[:, columns] = (slopes / scale).to(H)
        c[:] = offsets - (slopes / scale) @ center
    return H, c


def _dense_columns(features: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Of the columns that these rows fill most often, those that vary, and their cells."""
    if features.layout == torch.strided:
        cells = features[rows]
        counts = cells.count_nonzero(0)
    else:
        cells = features.to_sparse_coo().index_select(0, rows).coalesce()
        counts = cells.indices()[1, cells.values() != 0].bincount(minlength=cells.shape[1])
    columns = counts.argsort(descending=True, stable=True)[:_MOST_COLUMNS]
    cells = cells.index_select(1, columns).to_dense()
    varies = (cells != cells[0]).any(0)
    return columns[varies], cells[:, varies]


def _standardized(cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In float32, beside the columns' centers and scales."""
    center = cells.mean(0, dtype=torch.float64)
    centered = cells - center
    # Unlike the standard deviation, this does not blow up a rare category.
    scale = centered.square().sum(0) / centered.abs().sum(0)
    return centered.div_(scale).float(), center, scale


def _trained_layer(examples: _Examples, width: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """That of a network with a linear path beside it, from the round of least held-out loss."""
    training, held_out = examples.split()
    count, columns = training.features.shape
    zeros = examples.features.new_zeros
    slopes = zeros(width, columns).normal_(std=0.5 / columns**0.5, generator=generator)
    offsets = zeros(width)
    head = zeros(examples.outputs, width).normal_(std=0.1, generator=generator)
    direct = zeros(examples.outputs, columns)
    bias = zeros(examples.outputs)
    params = [param.requires_grad_() for param in (slopes, head, direct, offsets, bias)]
    groups: list[dict[str, Any]] = [
        {"params": params[:3], "weight_decay": _DECAY / count},
        {"params": params[3:]},
    ]
    optimizer = torch.optim.Adam(groups, fused=True)

    def loss(batch: _Examples) -> Tensor:
        units = F.linear(batch.features, slopes, offsets).relu()
        return batch.mean(batch.losses(F.linear(units, head, bias) + F.linear(batch.features, direct)))

    steps = min(_MOST_STEPS_A_ROUND, 5 + count // 50)
    layers = []
    losses = []
    for done in range(_ROUNDS):
        for group in optimizer.param_groups:
            group["lr"] = _LR * (1 - done / _ROUNDS)
        for rows in torch.randint(count, (steps, _BATCH), generator=generator):
            optimizer.zero_grad()
            loss(training.at(rows)).backward()
            optimizer.step()
        with torch.no_grad():
            losses.append(float(loss(held_out)))
            layers.append((slopes.clone(), offsets.clone()))
        best = losses.index(min(losses))
        if done - best >= _PATIENCE:
            break
    return layers[best]


def _gains_from(examples: _Examples, units: Tensor) -> bool:
    """Whether the linear model is clearly better with these units beside its columns."""
    widened = examples._replace(features=torch.cat([examples.features, units], dim=1))
    gains = _held_out_losses(examples) - _held_out_losses(widened)
    _, held_out = examples.split()
    gain = held_out.mean(gains)
    standard_error = (held_out.weight * (gains - gain)).norm() / held_out.weight.sum()
    return bool(gain > _STANDARD_ERRORS * standard_error)


def _held_out_losses(examples: _Examples) -> Tensor:
    """Each row's, under the linear model with the usual penalty."""
    training, held_out = examples.split()
    slopes = examples.features.new_zeros(examples.outputs, examples.features.shape[1], requires_grad=True)
    bias = examples.features.new_zeros(examples.outputs, requires_grad=True)
    optimizer = torch.optim.LBFGS([slopes, bias], max_iter=50, history_size=10, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimizer.zero_grad()
        loss = training.mean(training.losses(F.linear(training.features, slopes, bias)))
        loss = loss + slopes.square().sum() / (2 * training.weight.sum())
        loss.backward()
        return loss

    optimizer.step(objective)
    return held_out.losses(F.linear(held_out.features, slopes, bias)).detach()
