"""From rows of text cells, out of a delimited file or a sheet, to a table of named columns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from torch_cminimax.data._cells.column import Column, unquoted
from torch_cminimax.data._cells.number_column import NumberColumn
from torch_cminimax.data._cells.numerals import shows_decimal_commas
from torch_cminimax.data._errors import DataError, counted, listing
from torch_cminimax.data._formats.blocks import Block, Row
from torch_cminimax.data._formats.body import Body, Piece
from torch_cminimax.data._formats.files import File
from torch_cminimax.data._formats.gathering import gather
from torch_cminimax.data._formats.totals import without_totals
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import Defaults, RawTable


def table_from_rows(file: File, rows: Iterable[Row], options: Options, line_word: str = "line") -> RawTable:
    """Make a table of (line number, cells) pairs."""
    return _table(file, Body(file, iter([list(rows)]), options, line_word), options, None)


def table_from_pieces(file: File, pieces: Callable[[], Iterator[Piece]], options: Options) -> RawTable:
    """Make a table of a file that comes in pieces, and can be read again."""
    return _table(file, Body(file, pieces(), options), options, partial(_read_again, file, pieces, options))


def _read_again(file: File, pieces: Callable[[], Iterator[Piece]], options: Options) -> Iterable[Block]:
    return Body(file, pieces(), options)


def _table(file: File, body: Body, options: Options, again: Callable[[], Iterable[Block]] | None) -> RawTable:
    lines, columns = gather(file.source, body, options, again)
    notes = file.notes + body.notes
    names = [" ".join(unquoted(cell.strip()).split()) for cell in body.header or [""] * body.width]
    # Sheets leave empty columns beside a table, and some writers end each line with the delimiter.
    kept = [i for i, column in enumerate(columns) if names[i] or _is_filled(column)]
    if not body.header:
        kept = list(range(max(kept[-1] + 1, min(len(options.columns or ()), body.width))))
    # pandas and R write their row index as a first column without a name.
    has_index = bool(body.header) and options.columns is None and not names[kept[0]]
    names = _name_columns(file.source, [names[i] for i in kept], options.columns, notes)
    table = RawTable(
        file.source,
        {name: columns[i] for name, i in zip(names, kept, strict=True)},
        lines,
        tuple(notes),
        has_header=bool(body.header) or options.columns is not None,
        line_word=body.line_word,
        defaults=Defaults(drop=(names[0],) if has_index else ()),
        options=options,
        gaps=body.gaps,
    )
    table = without_totals(table, options)
    table = table.with_cells(
        {name: column.spelled() for name, column in table.cells.items() if _has_other_cells(column)}
    )
    if options.decimal is None and any(map(shows_decimal_commas, table.cells.values())):
        table = replace(table, notes=(*table.notes, "decimal commas (see --decimal)"))
    return (
        replace(table, row_counter=names[0]) if has_index and _counts_rows(table.cells[names[0]]) else table
    )


def _is_filled(column: Column) -> bool:
    return isinstance(column, NumberColumn) or any(map(str.strip, column.written))


def _has_other_cells(column: Column) -> bool:
    """Whether bare numbers stand beside cells that are neither such numbers nor missing."""
    return isinstance(column, NumberColumn) and not column.spelled_part()[1].missing.all()


def _counts_rows(column: Column) -> bool:
    if isinstance(column, NumberColumn):
        numbers = column.numbers
        return not column.mark and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())
    cells = column.written[column.codes]
    return any(all(cell.strip() == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


def _name_columns(source: str, header: list[str], given: Sequence[str] | None, notes: list[str]) -> list[str]:
    if given is not None and len(given) != len(header):
        raise DataError(f"--columns gives {counted(len(given), 'name')}, but {source} has {len(header)}.")
    return distinct_names(
        [name or str(number) for number, name in enumerate(given or header, start=1)], notes
    )


def distinct_names(names: Sequence[str], notes: list[str]) -> list[str]:
    """The second ``score`` becomes ``score.1``, as in pandas."""
    taken = set(names)
    found = dict[str, None]()
    for name in names:
        if name in found:
            name = next(other for number in count(1) if (other := f"{name}.{number}") not in taken)
            taken.add(name)
        found[name] = None
    if renamed := [new for new, old in zip(found, names, strict=True) if new != old]:
        notes.append(f"columns with a repeated name are called {listing(renamed)}")
    return list(found)
