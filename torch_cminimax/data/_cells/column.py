"""A column of cells, stored as its distinct spellings so that each is parsed only once."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"})
NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
THOUSANDS_OR_DECIMALS = re.compile(r"^[+-]?[1-9]\d{0,2}\.\d{3}(?:[eE].*)?$", re.MULTILINE)
EXACT_BELOW = 2**53
"""From here on a float would merge neighbouring codes, so those stay text."""
_QUOTED = re.compile(r"'((?:[^'\\]|\\.|'')*)'", re.DOTALL)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


def to_number(text: str) -> float:
    """The number that a cell spells, or NaN."""
    return float(text) if NUMBER.fullmatch(text) else np.nan


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def unquoted(text: str) -> str:
    """Without the single quotes that Weka and OpenML put around a value."""
    if not (inside := _QUOTED.fullmatch(text)):
        return text
    return re.sub(r"\\([^nrt])|'(')", lambda escape: escape[1] or escape[2], inside[1]).strip()


def key(text: str) -> str:
    """What the spellings of one category share: ``Yes`` and ``yes``, ``+1`` and ``1.0``, ``>50K`` and ``>50K.``."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    if abs(number := to_number(text)) < EXACT_BELOW:
        return repr(number + 0.0)
    return " ".join(unicodedata.normalize("NFC", text).casefold().split()).removesuffix(".") or text


@dataclass(frozen=True, eq=False)
class Column:
    """Row i is ``written[codes[i]]`` in the file. It means that code's text ("" if missing) and value."""

    codes: np.ndarray
    written: np.ndarray
    texts: np.ndarray
    values: np.ndarray
    _results: dict[Any, Any] = field(default_factory=dict)
    # What a typed column holds, such as "lists", if no feature can be made of that.
    unusable: str = ""
    # Whether the format takes NA and the like for values.
    is_literal: bool = False
    # Whether it also tells apart texts with one ``key``, such as a and A.
    is_exact: bool = False
    # Each text in ISO's spelling, if the format declares dates.
    moments: Mapping[str, str] | None = None

    @classmethod
    def of(cls, cells: Any, missing: Collection[str] = ()) -> Self:
        """From an array or Series of any type. ``missing`` adds to the spellings of a missing cell."""
        codes, distinct = pd.factorize(cells)
        return cls.coded(codes, map(str, np.asarray(distinct)), missing)

    @classmethod
    def coded(cls, codes: np.ndarray, distinct: Iterable[str], missing: Collection[str] = ()) -> Self:
        # pandas codes its own missing values as -1, which picks the last text.
        written = [*distinct, ""]
        texts = blanked(map(str.strip, written), missing)
        return cls(codes, _objects(written), _objects(texts), np.array([to_number(text) for text in texts]))

    def spelled(self) -> "Column":
        """With the text of every cell at hand, as it was read."""
        return self

    def spelled_part(self) -> tuple[np.ndarray, "Column"]:
        """The rows whose text is at hand, which include all that hold no number, and their cells."""
        return np.arange(len(self.codes)), self

    def only(self, rows: np.ndarray) -> Self:
        """As if the file had no other rows."""
        codes, used = pd.factorize(self.codes[rows])
        used = np.concatenate([used, [-1]])
        return replace(
            self,
            codes=codes.astype(self.codes.dtype),
            written=self.written[used],
            texts=self.texts[used],
            values=self.values[used],
            _results={},
        )

    def respelled(self, changes: Mapping[int, str]) -> Self:
        """With other texts for these codes."""
        if not (changes := {code: text for code, text in changes.items() if text != self.texts[code]}):
            return self
        texts = self.texts.copy()
        texts[list(changes)] = _objects(changes.values())
        values = self.values.copy()
        values[list(changes)] = [*map(to_number, changes.values())]
        return replace(self, texts=texts, values=values, _results={})

    def rewritten(self, show: Callable[[str], str]) -> Self:
        """For a format that stores a cell otherwise than it shows it."""
        return replace(self, written=_objects(map(show, self.written)))

    def without_quotes(self, missing: Collection[str]) -> Self:
        if "'" not in "".join(self.texts):
            return self
        codes = [code for code, text in enumerate(self.texts) if text[:1] == "'"]
        texts = blanked(map(unquoted, self.texts[codes]), missing, set() if self.is_literal else MISSING)
        return self.respelled(dict(zip(codes, texts, strict=True)))

    def parsed(self, parse: Callable[["Column"], T]) -> T:
        """What ``parse`` makes of the texts, worked out once for all selections of the rows."""
        if parse not in self._results:
            self._results[parse] = parse(self)
        return self._results[parse]

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, codes=self.codes[rows])

    def examples(self, rows: np.ndarray) -> list[str]:
        """The distinct cells of these rows, as written."""
        return list(dict.fromkeys(map(str.strip, self.written[pd.unique(self.codes[rows])])))

    @property
    def numbers(self) -> np.ndarray:
        """Each row's number; NaN where the cell is missing or holds words."""
        return self.values[self.codes]

    @cached_property
    def counts(self) -> np.ndarray:
        """How many rows have each code."""
        return np.bincount(self.codes.astype(np.intp) % len(self.texts), minlength=len(self.texts))

    @property
    def missing(self) -> np.ndarray:
        return self._rows(self.texts == "")

    @property
    def words(self) -> np.ndarray:
        """Which rows hold something other than a number."""
        return self._rows(np.isnan(self.values) & (self.texts != ""))

    def _rows(self, marked: np.ndarray) -> np.ndarray:
        return marked[self.codes] if self.counts @ marked else np.zeros(len(self.codes), dtype=bool)

    @cached_property
    def mostly_numbers(self) -> bool:
        """Whether words, if there are any, are more likely slips than categories."""
        numbers = self.counts @ ~np.isnan(self.values)
        return bool(numbers >= max(self.counts @ (self.texts != "") - numbers, 1))

    def count_categories(self, most: int, *, whole_file: bool = False) -> int:
        """The length of ``categories``, counted no further than ``most``."""
        keys = set[str]()
        for text in filter(None, self.texts if whole_file else self.texts[self.counts > 0]):
            keys.add(self.key_of(text))
            if len(keys) == most:
                break
        return len(keys)

    def categories(self, *, whole_file: bool = False) -> list[str]:
        """One spelling of each category in these rows: numbers by size, then words by alphabet."""
        used = np.arange(len(self.texts)) if whole_file else np.flatnonzero(self.counts)
        # Backwards, so that the file's first spelling of a category is the one that stays.
        codes = {self.key_of(self.texts[code]): code for code in used[::-1] if self.texts[code]}
        by_name = np.array([codes[name] for name in sorted(codes)], dtype=np.int64)
        return self.texts[by_name[np.argsort(self.values[by_name], kind="stable")]].tolist()

    def positions(self, categories: Iterable[str]) -> np.ndarray:
        """Each row's position in ``categories``, or -1."""
        # Of categories that share a key, as an exact column gives them, the one spelled alike is meant.
        spelled = {category: i for i, category in enumerate(categories)}
        keyed = {self.key_of(category): i for category, i in spelled.items()}
        rows, used = pd.factorize(self.codes)
        found = [spelled.get(text, keyed.get(self.key_of(text), -1)) for text in self.texts[used]]
        return np.array(found, dtype=np.int64)[rows]

    def key_of(self, text: str) -> str:
        return text if self.is_exact else key(text)


def marker_numbers(missing: Iterable[str]) -> list[float]:
    """The numbers among these spellings of a missing cell."""
    numbers = (
        to_number(text) if "," not in text else _certain_number(text) for text in map(str.strip, missing)
    )
    return [number for number in numbers if not np.isnan(number)]


def blanked(texts: Iterable[str], missing: Collection[str], usual: Set[str] = MISSING) -> list[str]:
    """With "" for each of the ``usual`` spellings of a missing cell, and of the user's."""
    blanks = usual | {text.strip().casefold() for text in missing}
    texts = ["" if text.casefold() in blanks else text for text in texts]
    if markers := marker_numbers(missing):
        return ["" if _certain_number(text) in markers else text for text in texts]
    return texts


def _certain_number(text: str) -> float:
    """With either decimal mark. NaN for such as ``200,000``, which must wait for its column's notation."""
    text = text.replace(",", ".")
    return np.nan if THOUSANDS_OR_DECIMALS.match(text) else to_number(text)


def _objects(texts: Iterable[str]) -> np.ndarray:
    return np.array(list(texts), dtype=object)
