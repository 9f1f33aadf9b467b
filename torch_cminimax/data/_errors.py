"""The one error for bad input, and the phrases that messages share."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class DataError(ValueError):
    """A file, a cell or an option that cannot be used. The message says where, and what to do."""


class Refusals:
    """Gathers the first error about each column, so that the user can mend them all in one go."""

    def __init__(self) -> None:
        self.by_column: dict[str, str] = {}

    @contextmanager
    def about(self, column: str) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            self.by_column.setdefault(column, str(error))

    def raise_any(self) -> None:
        messages = list(self.by_column.values())
        if len(messages) > 1:
            messages.insert(0, f"{len(messages):,} columns cannot be used as they are:")
        if messages:
            raise DataError("\n  ".join(messages))


def quoted(text: object) -> str:
    """Quote a piece of the user's file, cut short and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    names = list(items)
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def numbered(word: str, numbers: Sequence[int], most: int = 20) -> str:
    """Such as "lines 3, 7 to 9", for rising numbers."""
    spans: list[list[int]] = []
    for number in numbers:
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    shown = ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in spans[:most])
    rest = sum(last + 1 - first for first, last in spans[most:])
    return f"{word}{'s' * (len(numbers) > 1)} {shown}{f' and {rest:,} more' * bool(rest)}"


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
