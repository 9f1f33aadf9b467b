"""What is grown from the rows and then stands still, so that the problem on top of it stays convex."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_cminimax._history.sparse import slice_rows
from torch_cminimax.losses._term import resize

ROUNDS = 100
LEAVES = 32
_PENALIZED_UNIT = 0.03
"""A leaf is penalized as a feature of this size would be."""
STEP_UNIT = 0.25
"""Its weight is kept in a larger unit, in which it takes steps as long as a column's."""
_BLOCK_ROWS = 512


class Grown(nn.Module):
    """It describes a row by a further field, and adds scores that are linear in its ``weight``.

    Until it is first grown, it adds nothing.
    """

    weight: nn.Parameter
    grown_at: Tensor
    """The rows that had come by the last growth."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("grown_at", torch.tensor(0))

    def describe(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def scores(self, description: Tensor) -> Tensor:
        raise NotImplementedError

    def squares(self) -> Tensor:
        return self.weight.square().sum()

    def make_room(self, features: int, outputs: int) -> None:
        """Follow a problem that has grown. With more outputs, it is due to be grown anew."""
        raise NotImplementedError

    def clear(self) -> None:
        """Keep nothing of the rows that it was grown from."""
        for tensor in self.state_dict().values():
            tensor.zero_()


class Forest(Grown):
    """Boosted trees, whose leaves each have a weight that corrects the booster's value.

    A row starts in leaf 0. Split s moves it from the leaf ``divided`` to leaf s + 1, if its cell in ``column``
    is above ``limit``. The trees of the first output come first.
    """

    divided: Tensor
    column: Tensor
    limit: Tensor
    value: Tensor
    size: Tensor
    """The rows that each leaf was grown on."""
    lowest: Tensor
    highest: Tensor

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("lowest", torch.full((features,), -torch.inf))
        self.register_buffer("highest", torch.full((features,), torch.inf))
        trees = outputs * ROUNDS
        self.weight = nn.Parameter(torch.zeros(trees, LEAVES))
        self.register_buffer("value", torch.zeros(trees, LEAVES))
        self.register_buffer("size", torch.zeros(trees, LEAVES))
        self.register_buffer("divided", torch.zeros(LEAVES - 1, trees, dtype=torch.uint8))
        self.register_buffer("column", torch.zeros(LEAVES - 1, trees, dtype=torch.int64))
        self.register_buffer("limit", torch.full((LEAVES - 1, trees), torch.inf))

    def describe(self, features: Tensor) -> Tensor:
        """Each row's leaf in each tree. NumPy compares several times as fast as torch does."""
        divided, column, limit = (x.cpu().numpy() for x in (self.divided, self.column, self.limit))
        if features.layout != torch.strided:
            used, column = np.unique(column, return_inverse=True)
            column = column.reshape(limit.shape)
        rows = features.shape[0]
        leaves = np.zeros((rows, len(self.value)), np.uint8)
        for start in range(0, rows, _BLOCK_ROWS):
            block = slice_rows(features, start, min(start + _BLOCK_ROWS, rows)).detach().cpu()
            if block.layout != torch.strided:
                block = block.to_sparse_coo().index_select(1, torch.from_numpy(used)).to_dense()
            cells = np.ascontiguousarray(block.numpy().T)
            leaf = np.zeros((len(self.value), len(block)), np.uint8)
            for split in range(LEAVES - 1):
                moves = (cells[column[split]] > limit[split, :, None]) & (leaf == divided[split, :, None])
                leaf = np.maximum(leaf, moves.view(np.uint8) * np.uint8(split + 1))
            leaves[start : start + _BLOCK_ROWS] = leaf.T
        return torch.from_numpy(leaves).to(features.device)

    def scores(self, description: Tensor) -> Tensor:
        values = (self.value + STEP_UNIT * self.weight).flatten()
        places = description + torch.arange(0, len(values), LEAVES, dtype=torch.int32, device=values.device)
        return values.index_select(0, places.flatten()).view(len(places), -1, ROUNDS).sum(2)

    def squares(self) -> Tensor:
        return (STEP_UNIT / _PENALIZED_UNIT) ** 2 * super().squares()

    def clear(self) -> None:
        self.load_state_dict(Forest(len(self.lowest), len(self.value) // ROUNDS).state_dict())

    def note_ranges(self, features: Tensor) -> None:
        """Of the rows that it was grown on, with as much again on either side."""
        if features.layout == torch.strided:
            lowest, highest = features.aminmax(dim=0)
            width = (highest - lowest).where(highest > lowest, torch.inf)
            self.lowest.copy_(lowest - width)
            self.highest.copy_(highest + width)

    def within_range(self, features: Tensor) -> Tensor:
        """Trees are not thrown by a cell far outside their rows, and the linear part beside them should not be."""
        return features.clamp(self.lowest, self.highest) if features.layout == torch.strided else features

    def make_room(self, features: int, outputs: int) -> None:
        added = features - len(self.lowest)
        resize(self.lowest, pad(self.lowest, (0, added), value=-torch.inf))
        resize(self.highest, pad(self.highest, (0, added), value=torch.inf))
        if outputs * ROUNDS != len(self.value):
            for name, bare in Forest(features, outputs).to(self.value).state_dict().items():
                resize(getattr(self, name), bare)


class HiddenUnits(Grown):
    """A ReLU layer, of which only the output weights follow each row."""

    slopes: Tensor
    offsets: Tensor
    ceilings: Tensor
    """The most that each unit reached when it was trained. Beyond that, one outlier can undo all its gain."""

    def __init__(self, features: int, outputs: int, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, width))
        self.register_buffer("slopes", torch.zeros(width, features))
        self.register_buffer("offsets", torch.zeros(width))
        self.register_buffer("ceilings", torch.zeros(width))

    def describe(self, features: Tensor) -> Tensor:
        return (features @ self.slopes.T + self.offsets).relu().minimum(self.ceilings)

    def scores(self, description: Tensor) -> Tensor:
        return description @ self.weight.T

    def make_room(self, features: int, outputs: int) -> None:
        resize(self.slopes, pad(self.slopes, (0, features - self.slopes.shape[1])))
        if outputs != len(self.weight):
            resize(self.weight, self.weight.new_zeros(outputs, len(self.slopes)))
            self.grown_at.zero_()


def grown_part(problem: nn.Module) -> Grown | None:
    return getattr(problem, "_grown", None)


def attach(grown: Grown, problem: Any) -> None:
    """Batches then end in the rows' descriptions, which spares each step from making them."""
    problem.add_module("_grown", grown)
    problem.fields = (*problem.fields, "grown")
    problem.grow()
