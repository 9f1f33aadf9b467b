"""The one error for bad input, and the phrases that messages share."""

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """A file, a cell or an option that cannot be used. The message says where, and what to do."""


def quoted(text: object) -> str:
    """Quote a piece of the user's file, cut short and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    names = list(items)
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def nearest(name: str, known: Iterable[str]) -> list[str]:
    folded = {candidate.casefold(): candidate for candidate in known}
    return [folded[match] for match in difflib.get_close_matches(name.casefold(), folded)]


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the known names nearest to ``name``, or with all of them when none is near."""
    known = list(known)
    near = nearest(name, known)
    return f"Nearest: {listing(near)}." if near else f"Choose from {listing(known, most=20)}."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
