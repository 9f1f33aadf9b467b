"""What stands at the top of a table: titles and the header."""

from collections import Counter
from itertools import islice

from torch_cminimax.data._cells.column import is_missing, unquoted
from torch_cminimax.data._cells.dates import readings as as_date
from torch_cminimax.data._cells.numerals import is_numeric
from torch_cminimax.data._errors import DataError
from torch_cminimax.data._formats.blocks import Row
from torch_cminimax.data._layout import Layout

_CELLS_BELOW = 20


def usual_width(sample: list[Row]) -> int:
    counts = Counter(len(cells) for _, cells in sample)
    return max(counts, key=lambda width: (width > 1, counts[width], width))


def is_title(cells: list[str], width: int) -> bool:
    """Whether a line above the table is prose: it has too few cells to be a header, and is no short row."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if width == 1 or is_numeric(filled[0]):
        return False
    if len(cells) != width:
        return filled[0].startswith("#") or 2 * len(filled) <= width
    return len(filled) == 1 and (width > 2 or bool(cells[0].strip()))


def table_width(sample: list[Row], usual: int) -> int:
    """The first row sets it, less any empty cells that the others do not have, unless it is a short row."""
    first = sample[0][1]
    if any(map(str.strip, first[usual:])):
        return len(first)
    if len(first) < usual and len(sample) > 1:
        kinds = [is_numeric(cell.strip()) for cell in first]
        if any(kinds) and kinds == [is_numeric(cell.strip()) for cell in sample[1][1][: len(first)]]:
            return usual
    return min(usual, len(first))


def starts_with_header(rows: list[list[str]], where: str, earlier: Layout | None) -> bool:
    """Judge the first row by whether its cells are like those below them, or else by the training file."""
    if earlier and earlier.starts_with_header(rows[0]):
        return True
    tops = [unquoted(cell.strip()) for cell in rows[0]]
    numbers = [top for top in tops if is_numeric(top)]
    worded = [i for i, top in enumerate(tops) if not is_numeric(top) and not is_missing(top)]
    words_over_numbers = 0
    for position in worded:
        below = _below(rows, position, _CELLS_BELOW)
        words_over_numbers += 2 * sum(map(is_numeric, below)) > len(below)
        if words_over_numbers > len(numbers):
            return True
    counts_from_zero = len(numbers) > 2 and numbers == [str(i) for i in range(len(numbers))]
    if words_over_numbers and counts_from_zero:
        return True
    if earlier and not earlier.has_header and not words_over_numbers:
        return False
    repeats_words = any(_is_like(tops[position], _below(rows, position)) for position in worded)
    if words_over_numbers or (counts_from_zero and not repeats_words):
        raise DataError(f"{where} may be a header or a row. Give --header true or --header false.")
    return not numbers and not repeats_words


def _below(rows: list[list[str]], position: int, most: int | None = None) -> list[str]:
    cells = (unquoted(row[position].strip()) for row in rows[1:])
    return list(islice((cell for cell in cells if not is_missing(cell)), most))


def _is_like(top: str, below: list[str]) -> bool:
    return top in below or bool(below and as_date(top) and as_date(below[0]))
