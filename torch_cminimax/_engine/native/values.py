"""Tensors as functions from indices to scalar expressions."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import TypeVar

import torch

from torch_cminimax._engine.native.expressions import Buffer, Expr, Index, load, loop_variable

Shape = tuple[int, ...]
Position = tuple[Index, ...]
Pieces = dict[int, Shape]

T = TypeVar("T")

_COST_OF_A_CALL = 10


class Ragged(int):
    """The extent of a loop whose ``length`` the loops around it decide. As a number it is only a guess."""

    length: Expr

    def __new__(cls, length: Expr) -> "Ragged":
        self = super().__new__(cls, 100)
        self.length = length
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ragged) and other.length is self.length

    def __hash__(self) -> int:
        return hash(self.length)


class Value:
    """A tensor whose entry at a position is ``at(position)``.

    A vector may be made of ``pieces``: by offset, the shape in which each stretch is best looped over.
    That is how z, which is flat, costs no more than the parameters it is cut into.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        at: Callable[[Position], Expr],
        pieces: Pieces | None = None,
    ) -> None:
        self.shape, self.dtype = tuple(shape), dtype
        self.at = cache(at)
        self.pieces = pieces or {0: self.shape}

    @classmethod
    def in_buffer(
        cls, buffer: Buffer, shape: Shape, start: Index | None = None, pieces: Pieces | None = None
    ) -> "Value":
        return cls(
            shape, buffer.dtype, lambda p: load(buffer, (start or Index()) + flatten(p, shape)), pieces
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def domains(self) -> Iterator[tuple[Shape, Callable[[Position], Position]]]:
        """The loop nests that cover the value: each one's extents, and a map from them to positions."""
        if len(self.shape) != 1:
            yield self.shape, lambda position: position
            return
        for offset, shape in self.pieces.items():
            yield shape, lambda position, offset=offset, shape=shape: (flatten(position, shape) + offset,)  # type: ignore[misc]

    @cached_property
    def _samples(self) -> list[Expr]:
        return [self.at(place(loop_position(shape))) for shape, place in self.domains() if math.prod(shape)]

    @property
    def varies(self) -> bool:
        return any(sample.varies for sample in self._samples)

    @property
    def cost(self) -> int:
        """The arithmetic that one entry takes, without what the loops over it leave unchanged."""
        return max((cost_of(sample, self.size == 1) for sample in self._samples), default=0)

    @property
    def is_computed(self) -> bool:
        """Whether any entry takes arithmetic, and is not merely read."""
        return any(map(cost_of, self._samples))

    def view(self, shape: Sequence[int], place: Callable[[Position], Sequence[Index]]) -> "Value":
        return Value(shape, self.dtype, lambda position: self.at(tuple(place(position))))

    def to(self, dtype: torch.dtype) -> "Value":
        return (
            self
            if dtype == self.dtype
            else Value(self.shape, dtype, lambda p: self.at(p).to(dtype), self.pieces)
        )

    def expand(self, shape: Shape) -> "Value":
        if shape == self.shape:
            return self
        added = len(shape) - len(self.shape)
        return self.view(
            shape, lambda p: [Index() if n == 1 else i for i, n in zip(p[added:], self.shape, strict=True)]
        )

    def reshape(self, shape: Shape) -> "Value":
        if shape == self.shape:
            return self
        reshaped = self.view(shape, lambda position: unflatten(flatten(position, shape), self.shape))
        if len(shape) == 1:
            reshaped.pieces = {0: tuple(n for n in self.shape if n != 1)}
        return reshaped

    def permute(self, dims: Sequence[int]) -> "Value":
        dims = [dim % len(dims) for dim in dims]
        return self.view(
            [self.shape[d] for d in dims], lambda p: [p[dims.index(d)] for d in range(len(dims))]
        )

    def narrow(self, dim: int, start: int, length: int, step: int = 1) -> "Value":
        narrowed = self.view(
            replaced(self.shape, dim, length), lambda p: replaced(p, dim, p[dim] * step + start)
        )
        if len(self.shape) == 1 and step == 1:
            narrowed.pieces = merge_pieces([{o - start: s for o, s in self.pieces.items()}], length)
        return narrowed


def replaced(items: Sequence[T], place: int, item: T) -> tuple[T, ...]:
    place %= len(items)
    return (*items[:place], item, *items[place + 1 :])


def merge_pieces(all_pieces: Sequence[Pieces], length: int) -> Pieces:
    """The pieces of a vector of ``length`` entries, cut wherever one of ``all_pieces`` is."""
    cuts = sorted({0, length} | {offset for pieces in all_pieces for offset in pieces if 0 < offset < length})
    merged: Pieces = {}
    for start, stop in pairwise(cuts):
        fitting = [p[start] for p in all_pieces if start in p and math.prod(p[start]) == stop - start]
        merged[start] = max(fitting, key=len, default=(stop - start,))
    return merged


def flatten(position: Position, shape: Shape) -> Index:
    flat = Index()
    for index, extent in zip(position, shape, strict=True):
        flat = flat * extent + index
    return flat


def unflatten(flat: Index, shape: Shape) -> Position:
    position = []
    for extent in reversed(shape[1:]):
        flat, index = divmod(flat, extent)
        position.append(index)
    return (flat, *reversed(position)) if shape else ()


def loop_position(shape: Shape, order: Sequence[int] | None = None) -> Position:
    """The position inside a loop nest over ``shape``, whose loops are over the dimensions in ``order``."""
    order = [dim for dim, extent in enumerate(shape) if extent != 1] if order is None else order
    return tuple(
        Index.of(loop_variable(order.index(d), n)) if d in order else Index() for d, n in enumerate(shape)
    )


def cost_of(expr: Expr, with_invariants: bool = True) -> int:
    total, pending, seen = 0, [expr], set()
    while pending:
        expr = pending.pop()
        if expr not in seen and expr.args and expr.buffer is None and (expr.loops or with_invariants):
            seen.add(expr)
            total += _COST_OF_A_CALL if "math." in expr.template else 1
            pending += expr.parts()
    return total
