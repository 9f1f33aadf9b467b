"""Dates in a format of Java's ``SimpleDateFormat``, which is how ARFF declares them."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache

from torch_cminimax.data._cells.dates import readings

_PART = re.compile(r"'((?:[^']|'')*)'|([a-zA-Z])\2*|.")
# Letters whose length matters come first, from the longest.
_DIRECTIVES = {
    **{"yyy": "%Y", "yy": "%y", "y": "%Y", "MMMM": "%B", "MMM": "%b", "M": "%m", "EEEE": "%A", "E": "%a"},
    **{"d": "%d", "D": "%j", "H": "%H", "h": "%I", "m": "%M", "s": "%S", "S": "%f", "a": "%p"},
    **{"Z": "%z", "X": "%z", "z": "%Z"},
}


def to_iso(text: str, format: str) -> str:
    """The moment in ISO's spelling and without its zone, or "" if the text does not fit the format."""
    pattern, order = _translated(format)
    # A time alone falls on NO_DAY, and a day without a year in a leap year.
    year = "" if "y" in order else "1972 " if order else "0001 "
    with suppress(ValueError, re.error):
        return datetime.strptime(year + text, "%Y " * bool(year) + pattern).replace(tzinfo=None).isoformat()
    # Writers leave out a time of 00:00, and Python knows few names of zones.
    return readings(text).get(order, "")


@cache
def _translated(format: str) -> tuple[str, str]:
    """The format for ``strptime``, and its order of day, month and year."""
    pattern = order = ""
    for part in _PART.finditer(format):
        if part[2]:
            pattern += next((new for old, new in _DIRECTIVES.items() if part[0].startswith(old)), part[0])
            order += part[2].lower() * (part[2] in "yMdD")
        else:
            literal = part[0] if part[1] is None else part[1].replace("''", "'") or "'"
            pattern += literal.replace("%", "%%")
    return pattern, order
