"""From blocks of cells to columns: bare numbers where a large file has many different ones, else spellings."""

import mmap
from collections.abc import Callable, Collection, Iterable
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from torch_cminimax.data._cells.column import Column, marker_numbers
from torch_cminimax.data._cells.number_column import NumberColumn, unpacked
from torch_cminimax.data._errors import DataError
from torch_cminimax.data._formats.blocks import Block
from torch_cminimax.data._formats.plain_numbers import likely_mark, plain_numbers, shown_marks
from torch_cminimax.data._options import Options

_FEW_CELLS = 20_000
_FEW_VALUES = 20
_KEPT_BYTES = 2**24
"""So much text is held, in case its spellings are asked for. A larger file is read again."""
_MOST_DECIMALS = 8
_GROWTH = 8


def gather(
    source: str, body: Iterable[Block], options: Options, again: Callable[[], Iterable[Block]] | None
) -> tuple[np.ndarray, list[Column]]:
    """The line of each row, and the columns. ``again`` gives the same blocks once more."""
    blocks = iter(body)
    first = next(blocks)
    missing = options.missing or ()
    mark = options.decimal or likely_mark(first)
    bare = _many_valued(first, mark) if again and len(first.cells) > _FEW_CELLS else []
    numbers = {position: _Numbers() for position in bare}
    spelled = {position: _Codes() for position in range(first.width) if position not in numbers}
    spellings = _Spellings(source, again, mark, missing)
    lines = []
    for block in chain([first], blocks):
        lines.append(block.lines)
        for position, codes in spelled.items():
            codes.add(block.column(position))
        if bare:
            spellings.offer(block)
            _add_numbers(block.columns(bare), list(numbers.values()), mark, marker_numbers(missing))
    columns = {position: codes.column(missing) for position, codes in spelled.items()}
    columns |= {position: found.column(position, spellings) for position, found in numbers.items()}
    pa.default_memory_pool().release_unused()
    return np.concatenate(lines), [columns[position] for position in range(first.width)]


def _many_valued(block: Block, mark: str) -> list[int]:
    """The positions of the columns with many different numbers."""
    distinct = (np.diff(np.sort(plain_numbers(block, mark)), prepend=-np.inf) > 0).sum(axis=1)
    return np.flatnonzero(distinct > _FEW_VALUES).tolist()


def _add_numbers(block: Block, columns: list["_Numbers"], mark: str, markers: list[float]) -> None:
    numbers = plain_numbers(block, mark)
    if markers:
        numbers[np.isin(numbers, markers)] = np.nan
    if open_ := [i for i, column in enumerate(columns) if not column.shows_mark]:
        for i, has, shows in zip(
            open_, *shown_marks(block.columns(open_), mark, numbers[open_]), strict=True
        ):
            columns[i].has_mark |= has
            columns[i].shows_mark |= shows
    others = np.isnan(numbers)
    for i in np.flatnonzero(others.any(axis=1)).tolist():
        columns[i].others.add(block.column(i).take(np.flatnonzero(others[i])))
    for column, more in zip(columns, numbers, strict=True):
        column.add(more)


class _Codes:
    """A growing column of spellings."""

    def __init__(self) -> None:
        self._known: dict[str, int] = {}
        self._codes = [np.empty(0, dtype=np.int8)]

    def add(self, cells: pa.StringArray) -> None:
        encoded = cells.dictionary_encode()
        known = self._known
        codes = [known.setdefault(text, len(known)) for text in encoded.dictionary.to_pylist()]
        narrow = np.array(codes, dtype=np.min_scalar_type(-len(known) - 1))
        self._codes.append(narrow[encoded.indices.to_numpy()])

    def column(self, missing: Collection[str]) -> Column:
        return Column.coded(np.concatenate(self._codes), self._known, missing)


class _Numbers:
    """A growing column of numbers, in float32 for as long as some number of decimals restores them all."""

    def __init__(self) -> None:
        self.others = _Codes()
        self.has_mark = False
        self.shows_mark = False
        self._room = np.empty(0)
        self._length = 0
        self._decimals: int | None = None

    def add(self, numbers: np.ndarray) -> None:
        start = self._length
        self._length += len(numbers)
        if not start:  # A file of one block is too small to be worth packing.
            self._room = numbers
        elif self._length <= len(self._room) and _fits(numbers, self._decimals):
            self._room[start : self._length] = numbers
        else:
            numbers = np.concatenate([unpacked(self._room[:start], self._decimals), numbers])
            tries = range(self._decimals or 0, _MOST_DECIMALS + 1)
            self._decimals = next((tried for tried in tries if _fits(numbers, tried)), None)
            dtype = np.dtype(np.float64 if self._decimals is None else np.float32)
            # Mapped memory costs nothing until it is filled, and leaves no hole in the heap when it is outgrown.
            memory = mmap.mmap(-1, _GROWTH * len(numbers) * dtype.itemsize, access=mmap.ACCESS_COPY)
            self._room = np.frombuffer(memory, dtype)
            self._room[: self._length] = numbers

    def column(self, position: int, spellings: "_Spellings") -> Column:
        stored = self._room[: self._length]
        spell = partial(spellings.column, position, stored, self._decimals)
        if self.has_mark and not self.shows_mark:  # All are like 1.234, and the notation must be found.
            return spell()
        others = self.others.column(spellings.missing)
        return NumberColumn(stored, self._decimals, others, spell, spellings.mark if self.has_mark else "")


def _fits(numbers: np.ndarray, decimals: int | None) -> bool:
    return (
        decimals is None or not (np.abs(unpacked(numbers.astype(np.float32), decimals) - numbers) > 0).any()
    )


class _Spellings:
    """The cells of a file's bare columns as they are written."""

    def __init__(
        self, source: str, again: Callable[[], Iterable[Block]] | None, mark: str, missing: Collection[str]
    ) -> None:
        self.mark = mark
        self.missing = missing
        self._source = source
        self._again = again
        self._bytes = 0
        self._width = 0
        self._blocks: list[Block] = []
        # The positions of the columns that the blocks hold.
        self._held = range(0)

    def offer(self, block: Block) -> None:
        self._bytes += block.cells.nbytes
        is_small = self._bytes <= _KEPT_BYTES
        self._blocks = [*self._blocks, block] if is_small else []
        self._held = range(block.width if is_small else 0)
        self._width = block.width

    def column(self, position: int, stored: np.ndarray, decimals: int | None) -> Column:
        """The file must still begin with the numbers that are ``stored``."""
        if position not in self._held:
            self._read_from(position)
        codes = _Codes()
        numbers = [np.empty(0)]
        for block in self._blocks:
            cells = block.columns([position - self._held.start])
            codes.add(cells.cells)
            numbers.append(plain_numbers(cells, self.mark)[0])
        found = np.concatenate(numbers)[: len(stored)]
        if len(found) < len(stored) or not ((found == unpacked(stored, decimals)) | np.isnan(stored)).all():
            raise DataError(
                f"{self._source} has changed since it was read, and the spellings of its numbers are lost. "
                "Read it again."
            )
        column = codes.column(self.missing)
        return column if len(column.codes) == len(stored) else column.only(np.arange(len(stored)))

    def _read_from(self, position: int) -> None:
        """Hold this column and, for the next question, as many after it as there is room for."""
        assert self._again is not None
        held = range(position, min(position + 1 + self._width * _KEPT_BYTES // self._bytes, self._width))
        self._blocks = [block.columns(list(held)) for block in self._again() if block.width == self._width]
        self._held = held
