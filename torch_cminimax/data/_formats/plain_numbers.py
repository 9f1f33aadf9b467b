"""The numbers in a block of cells, as far as they are written plainly, all at once."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_cminimax.data._cells.column import EXACT_BELOW, THOUSANDS_OR_DECIMALS
from torch_cminimax.data._formats.blocks import Block

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?$"
_SAMPLE = 2000
_SWAP_MARKS = bytes.maketrans(b".,", b",.")


def likely_mark(block: Block) -> str:
    """The decimal mark of most cells. A wrong one costs only time, as it leaves the cells to a closer look."""
    sample = block.cells.take(np.linspace(0, len(block.cells) - 1, min(len(block.cells), _SAMPLE), dtype=int))
    return max(".,", key=lambda mark: _matches(sample, rf"^ *[+-]?\d+[{mark}]\d+ *$").sum())


def plain_numbers(block: Block, mark: str) -> np.ndarray:
    """Columns by rows. NaN for a cell that needs a closer look: a word, 007, 5%, or a number with the other mark."""
    cells = _with_points(block.cells, mark)
    offsets, content = _buffers(cells)
    if not len(content):
        return np.full((block.width, len(block.lines)), np.nan)
    first, second, last = (
        content.take(at, mode="clip") for at in (offsets[:-1], offsets[:-1] + 1, offsets[1:] - 1)
    )
    lengths = np.diff(offsets)
    is_padded = (first == ord("0")) & _are_digits(second) & (lengths > 1)
    may_be_plain = _are_digits(last) & (lengths > 0) & (first <= ord("9")) & ~is_padded
    try:
        numbers = _cast(cells, may_be_plain)
    except pa.ArrowInvalid:  # Asking each cell takes several times as long.
        numbers = _cast(cells, may_be_plain & _matches(cells, _PLAIN))
    numbers[np.abs(numbers) >= EXACT_BELOW] = np.nan
    return numbers.reshape(block.width, -1)


def shown_marks(block: Block, mark: str, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, whether one of its ``numbers`` has the mark, and whether one cannot mean thousands by it."""
    cells = _with_points(block.cells, mark)
    if not (_buffers(cells)[1] == ord(".")).any():
        return np.zeros(block.width, dtype=bool), np.zeros(block.width, dtype=bool)
    marked = pc.match_substring(cells, ".").to_numpy(zero_copy_only=False) & ~np.isnan(numbers.ravel())
    doubtful = _matches(cells, THOUSANDS_OR_DECIMALS.pattern)
    return marked.reshape(numbers.shape).any(axis=1), (marked & ~doubtful).reshape(numbers.shape).any(axis=1)


def _with_points(cells: pa.StringArray, mark: str) -> pa.StringArray:
    offsets, content = _buffers(cells)
    if mark == ",":
        swapped = pa.py_buffer(content.tobytes().translate(_SWAP_MARKS))
        cells = pa.StringArray.from_buffers(len(cells), pa.py_buffer(offsets), swapped)
    return pc.ascii_trim(cells, " ") if (content == ord(" ")).any() else cells


def _buffers(cells: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts, and the bytes of all. The array must be no slice of another."""
    _, offsets, content = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1)
    return starts, np.frombuffer(content or b"", np.uint8, starts[-1])


def _are_digits(characters: np.ndarray) -> np.ndarray:
    return (characters >= ord("0")) & (characters <= ord("9"))


def _matches(cells: pa.StringArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _cast(cells: pa.StringArray, chosen: np.ndarray) -> np.ndarray:
    validity = pa.py_buffer(np.packbits(chosen, bitorder="little"))
    masked = pa.StringArray.from_buffers(len(cells), *cells.buffers()[1:], validity)
    return np.array(masked.cast(pa.float64()).to_numpy(zero_copy_only=False))
