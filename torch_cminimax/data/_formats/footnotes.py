"""What stands below a table: sources, remarks and ruled lines."""

import re

from torch_cminimax.data._cells.column import is_missing
from torch_cminimax.data._cells.dates import readings as as_date
from torch_cminimax.data._cells.numerals import is_numeric
from torch_cminimax.data._formats.blocks import Row

_RULE = re.compile(r"[-=_—–`~]{3}[-=_—–`~+| ]*")
_ANNOUNCED = re.compile(r"[*†‡#©¹²³]|[(\[]\w{1,2}[)\]] |\d\) |\(\d+ \w+.*\)$|[^\W\d][^:]{0,30}:(\s|$)")
_PROSE = re.compile(
    r"(?=.*[^\W\d]{2})((\S+\s+){3}\S|\S+\s.*[.!]$|\d+ (rows|records)\b"
    r"|((foot)?notes?|sources?|quellen?|generated|exported|printed|end of)\b)",
    re.IGNORECASE,
)
_MOST_LINES = 100
_MODEL_ROWS = 50


def is_rule(cells: list[str]) -> bool:
    """Whether it is a line such as ``-----``, or empty."""
    return all(_RULE.fullmatch(cell) for cell in map(str.strip, cells) if cell)


def footnotes_start(rows: list[Row], sample: list[Row], width: int) -> int:
    """Where the last ``rows`` of a file stop being like its first, the ``sample``."""
    # The header is no model of a row, and in a short file nor are the last lines.
    full = [cells for _, cells in sample if sum(map(bool, map(str.strip, cells))) >= min(width, 2)]
    models = full[1 : max(2, len(full) // 2 + 1)][:_MODEL_ROWS] or full
    start = len(rows)
    for position in range(len(rows) - 1, max(len(rows) - _MOST_LINES, 0) - 1, -1):
        line, cells = rows[position]
        filled = {i: cell.strip() for i, cell in enumerate(cells) if cell.strip()}
        if line <= sample[0][0]:
            break
        if is_rule(cells) or _is_remark(filled, len(cells) != width, models, width):
            start = position
        # A few words that fit no column are a remark only below a remark, a rule or an empty line.
        elif 2 * len(filled) > width or _any_fits(filled, models) or not _has_letter(filled):
            break
    return start


def _is_remark(filled: dict[int, str], is_ragged: bool, models: list[list[str]], width: int) -> bool:
    position, first = next(iter(filled.items()))
    if not _is_word(first):
        return False
    above = [cell for cell in _column(models, position) if cell != first]

    def stands_out(pattern: re.Pattern[str], text: str) -> bool:
        return bool(pattern.match(text)) and 10 * sum(bool(pattern.match(cell)) for cell in above) <= len(
            above
        )

    is_misplaced = any(_is_word(cell) and _are_values(_column(models, i)) for i, cell in filled.items())
    is_lone = len(filled) == 1 < width
    if stands_out(_ANNOUNCED, first) and (is_ragged or is_misplaced or is_lone or first.endswith(":")):
        return True
    if not (is_ragged or is_misplaced or is_lone) or _any_fits(filled, models):
        return False
    return (is_lone and is_misplaced and _has_letter(filled)) or stands_out(_PROSE, " ".join(filled.values()))


def _any_fits(filled: dict[int, str], models: list[list[str]]) -> bool:
    """Whether a cell is a number or date below such, or a category of its column."""
    columns = ((cell, _column(models, position)) for position, cell in filled.items())
    return any(cell in above or (_is_value(cell) and _are_values(above)) for cell, above in columns)


def _column(models: list[list[str]], position: int) -> list[str]:
    cells = (cells[position].strip() for cells in models if position < len(cells))
    return [cell for cell in cells if not is_missing(cell)]


def _is_value(cell: str) -> bool:
    return is_numeric(cell) or bool(as_date(cell))


def _are_values(cells: list[str]) -> bool:
    return 2 * sum(map(_is_value, cells)) > len(cells)


def _is_word(cell: str) -> bool:
    return not _is_value(cell) and not is_missing(cell)


def _has_letter(filled: dict[int, str]) -> bool:
    return any(re.search(r"[^\W\d]", cell) and _is_word(cell) for cell in filled.values())
