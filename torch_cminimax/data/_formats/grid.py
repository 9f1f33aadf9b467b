"""From rows of text cells, out of a delimited file or a sheet, to a table: titles, header and names."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count, islice

import numpy as np

from torch_cminimax.data._cells.column import Column, is_missing, unquoted
from torch_cminimax.data._cells.dates import readings as as_date
from torch_cminimax.data._cells.numerals import is_numeric, shows_decimal_commas
from torch_cminimax.data._errors import DataError, counted, listing, numbered, quoted
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._layout import Layout
from torch_cminimax.data._limits import MAX_COLUMNS
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import Defaults, RawTable

Row = tuple[int, list[str]]
SAMPLE_ROWS = 200


def table_from_rows(file: File, rows: Iterable[Row], options: Options, line_word: str = "line") -> RawTable:
    """Make a table of (line number, cells) pairs."""
    blank: list[Row] = []
    filled = _filled(rows, blank)
    sample = list(islice(filled, SAMPLE_ROWS))
    if not sample:
        raise DataError(f"{file.source} has no rows.")
    usual = _usual_width(sample)
    while options.skip_lines is None and len(sample) > 1 and _is_title(sample[0][1], usual):
        line, title = sample.pop(0)
        file.notes.append(f"{line_word} {line} skipped as a title: {quoted(' '.join(title).strip())}")

    # The first row sets the width, less any empty cells that the other rows do not have.
    first = sample[0][1]
    width = len(first) if any(map(str.strip, first[usual:])) else min(usual, len(first))
    check_width(file.source, width)
    lines, grid = _rectangle(chain(sample, filled), width, f"{file.source}, {line_word}")
    table = _split_header(file, lines, grid, options, line_word)
    # An empty line after the last row is no row to any program, but one with delimiters is.
    empty = [line for line, cells in blank if lines[0] < line and (line < lines[-1] or len(cells) > 1)]
    gaps = [f"{counted(len(empty), 'empty row')} left out: {numbered(line_word, empty)}"] if empty else []
    if options.decimal is None and any(map(shows_decimal_commas, table.cells.values())):
        file.notes.append("decimal commas (see --decimal)")
    return replace(table, notes=tuple(file.notes), gaps=(*table.gaps, *gaps))


def _filled(rows: Iterable[Row], blank: list[Row]) -> Iterator[Row]:
    for row in rows:
        if any(map(str.strip, row[1])):
            yield row
        else:
            blank.append(row)


def _split_header(
    file: File, lines: np.ndarray, grid: np.ndarray, options: Options, line_word: str
) -> RawTable:
    width = grid.shape[1]
    has_header = options.header
    if has_header is None:
        has_header = _starts_with_header(
            grid[:SAMPLE_ROWS], f"{file.source}, {line_word} {lines[0]}", file.earlier
        )
    names, gaps = [""] * width, []
    if has_header:
        names = [" ".join(unquoted(cell.strip()).split()) for cell in grid[0]]
        is_header = (grid == grid[0]).all(axis=1)
        if repeats := lines[is_header][1:].tolist():
            gaps.append(
                f"{counted(len(repeats), 'repeat')} of the header skipped: {numbered(line_word, repeats)}"
            )
        lines, grid = lines[~is_header], grid[~is_header]
    if not len(lines):
        raise DataError(f"{file.source} has a header and no rows. If it is data, give --header false.")

    # Sheets leave empty columns beside a table, and some writers end each line with the delimiter.
    kept = [i for i in range(width) if names[i] or any(map(str.strip, grid[:, i]))]
    if not has_header:
        kept = list(range(max(kept[-1] + 1, min(len(options.columns or ()), width))))
    # pandas and R write their row index as a first column without a name.
    has_index = has_header and options.columns is None and not names[kept[0]]
    names = _name_columns(file, [names[i] for i in kept], options.columns)
    return RawTable(
        file.source,
        {name: Column.of(grid[:, i], options.missing or ()) for name, i in zip(names, kept, strict=True)},
        lines,
        has_header=has_header or options.columns is not None,
        line_word=line_word,
        defaults=Defaults(drop=(names[0],) if has_index else ()),
        row_counter=names[0] if has_index and _counts_rows(grid[:, kept[0]]) else None,
        gaps=tuple(gaps),
    )


def _counts_rows(cells: np.ndarray) -> bool:
    return any(all(cell.strip() == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def check_width(source: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise DataError(
            f"{source} has {width:,} columns, past the limit of {MAX_COLUMNS:,}. Use LIBSVM or .npz."
        )


def _usual_width(sample: list[Row]) -> int:
    counts = Counter(len(cells) for _, cells in sample)
    return max(counts, key=lambda width: (width > 1, counts[width], width))


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a line above the table is prose: it has too few cells to be a header, and is no short row."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if width == 1 or is_numeric(filled[0]):
        return False
    if len(cells) != width:
        return filled[0].startswith("#") or 2 * len(filled) <= width
    return len(filled) == 1 and (width > 2 or bool(cells[0].strip()))


def _rectangle(rows: Iterator[Row], width: int, where: str) -> tuple[np.ndarray, np.ndarray]:
    lines: list[int] = []
    flat: list[str] = []
    for line, cells in rows:
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise DataError(
                f"{where} {line}: {counted(len(cells), 'cell')}, where line {lines[0]} has {width}. "
                "Mend the line, or give --delimiter or --skip-lines."
            )
        lines.append(line)
        # One flat list of shared strings keeps memory, and the garbage collector's work, small.
        flat.extend(map(sys.intern, cells[:width]))
    return np.array(lines), np.array(flat, dtype=object).reshape(-1, width)


def _starts_with_header(grid: np.ndarray, where: str, earlier: Layout | None) -> bool:
    """Judge the first row by whether its cells are like those below them, or else by the training file."""
    if earlier and earlier.starts_with_header(grid[0]):
        return True
    words_over_numbers = repeated_words = 0
    numbers = []
    for top, *rest in ([unquoted(cell.strip()) for cell in column] for column in grid.T):
        below = [cell for cell in rest if not is_missing(cell)]
        if is_numeric(top):
            numbers.append(top)
        elif not is_missing(top):
            words_over_numbers += 2 * sum(map(is_numeric, below[:20])) > len(below[:20])
            repeated_words += top in below or bool(below and as_date(top) and as_date(below[0]))
    counts_from_zero = len(numbers) > 2 and numbers == [str(i) for i in range(len(numbers))]
    if words_over_numbers > len(numbers) or (words_over_numbers and counts_from_zero):
        return True
    if earlier and not earlier.has_header and not words_over_numbers:
        return False
    if words_over_numbers or (counts_from_zero and not repeated_words):
        raise DataError(f"{where} may be a header or a row. Give --header true or --header false.")
    return not numbers and not repeated_words


def _name_columns(file: File, header: list[str], given: Sequence[str] | None) -> list[str]:
    if given is not None and len(given) != len(header):
        raise DataError(
            f"--columns gives {counted(len(given), 'name')}, but {file.source} has {len(header)}."
        )
    return distinct_names(
        [name or str(number) for number, name in enumerate(given or header, start=1)], file.notes
    )


def distinct_names(names: Sequence[str], notes: list[str]) -> list[str]:
    """The second ``score`` becomes ``score.1``, as in pandas."""
    taken, found = set(names), dict[str, None]()
    for name in names:
        if name in found:
            name = next(other for number in count(1) if (other := f"{name}.{number}") not in taken)
            taken.add(name)
        found[name] = None
    if renamed := [new for new, old in zip(found, names, strict=True) if new != old]:
        notes.append(f"columns with a repeated name are called {listing(renamed)}")
    return list(found)
