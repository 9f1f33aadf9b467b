"""A batch of sparse rows. A matrix product visits only their entries; anything else reads a dense copy."""

import copy
from functools import cache, reduce

import torch

from torch_cminimax._engine.native.expressions import UNBOUNDED, Buffer, Expr, Index, load, loop_variable
from torch_cminimax._engine.native.program import Assignment, Program
from torch_cminimax._engine.native.values import Ragged, Shape, Value, flatten

_MOST_INNER_ENTRIES = 4
"""With up to so many entries for each of a row's, the loop over the row is the innermost."""


class SparseRows(Value):
    """The ``rows`` of a field that is kept as in ``as_arrays``, or that matrix transposed."""

    is_transposed = False
    _casts: tuple[torch.dtype, ...] = ()

    def __init__(
        self, program: Program, shape: Shape, rows: Value, spans: Buffer, columns: Buffer, values: Buffer
    ) -> None:
        self._program, self._rows, self._parts, self._form = program, rows, (spans, columns, values), shape
        dense = cache(self._dense)
        super().__init__(shape, values.dtype, lambda position: dense().at(position))

    @property
    def varies(self) -> bool:
        return self._rows.varies

    @property
    def cost(self) -> int:
        return 0

    def to(self, dtype: torch.dtype) -> Value:
        other = self._like(super().to(dtype), self.is_transposed)
        other._casts = (*self._casts, dtype)
        return other

    def permute(self, dims: list[int]) -> Value:  # type: ignore[override]
        return self._like(super().permute(dims), self.is_transposed != (dims[0] % 2 == 1))

    def _like(self, dense: Value, is_transposed: bool) -> "SparseRows":
        other = copy.copy(self)
        vars(other).update(shape=dense.shape, dtype=dense.dtype, at=dense.at, pieces=dense.pieces)
        other.is_transposed = is_transposed
        return other

    def times(self, other: Value) -> Value:
        """The matrix product, in which ``other`` is the right factor."""
        shape, other = (self.shape[0], other.shape[1]), self._program.stored(other) if other.cost else other
        # The long side of the result is its inner one, as in a linear layer's weights.
        result = self._zeros(shape[::-1], self.dtype, other.varies)
        extents, row, column, value, k = self._entries(shape[1])
        own, shared = (column, row) if self.is_transposed else (row, column)
        self._add(
            extents,
            result,
            flatten((k, own), shape[::-1]),
            reduce(Expr.to, self._casts, value) * other.at((shared, k)),
        )
        return Value.in_buffer(result, shape[::-1]).permute([1, 0])

    def _dense(self) -> Value:
        result, (extents, row, column, value, _) = (
            self._zeros(self._form, self._parts[2].dtype),
            self._entries(1),
        )
        self._add(extents, result, flatten((row, column), self._form), value)
        return Value.in_buffer(result, self._form)

    def _zeros(self, shape: Shape, dtype: torch.dtype, varies: bool = False) -> Buffer:
        return self._program.buffer_of(self._program.constant(0, dtype).expand(shape), varies or self.varies)

    def _add(self, extents: Shape, buffer: Buffer, index: Index, term: Expr) -> None:
        self._program.body.append(Assignment(extents, buffer, index, load(buffer, index) + term))

    def _entries(self, count: int) -> tuple[Shape, Index, Index, Expr, Index]:
        """Loops over the rows, their entries and a third index k. Gives the extents, row, column, value and k."""
        spans, columns, values = self._parts
        depth = 2 if count <= _MOST_INNER_ENTRIES else 1
        row, k = Index.of(loop_variable(0, self._form[0])), Index.of(loop_variable(3 - depth, count))
        span = Index.of(self._rows.at((row,)), 0, UNBOUNDED) * 2
        entry = Index.of(load(spans, span), 0, UNBOUNDED) + Index.of(loop_variable(depth, UNBOUNDED))
        column = Index.of(load(columns, entry).to(torch.int64), 0, self._form[1] - 1)
        lengths = Ragged(load(spans, span + 1))
        extents = (self._form[0], count, lengths) if depth == 2 else (self._form[0], lengths, count)
        return extents, row, column, load(values, entry), k
