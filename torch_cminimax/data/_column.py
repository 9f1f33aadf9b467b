"""A column of cells, stored as its distinct spellings so that each is parsed only once."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"})
NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


def to_number(text: str) -> float:
    """The number that a cell spells, or NaN."""
    return float(text) if NUMBER.fullmatch(text) else np.nan


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def key(text: str) -> str:
    """What the spellings of one category share: ``Yes`` and ``yes``, ``+1`` and ``1.0``, ``>50K`` and ``>50K.``."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    # Past 2**53 a float would merge neighbouring codes, so those stay text.
    if abs(number := to_number(text)) < 2**53:
        return repr(number + 0.0)
    return " ".join(unicodedata.normalize("NFC", text).casefold().split()).removesuffix(".") or text


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds ``texts[codes[i]]``, which is "" for a missing cell and has the value ``values[codes[i]]``."""

    codes: np.ndarray
    texts: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, cells: Any, missing: Iterable[str] = ()) -> Self:
        """From an array or Series of any type. ``missing`` adds to the spellings of a missing cell."""
        codes, distinct = pd.factorize(cells)
        blanks = MISSING | {text.strip().casefold() for text in missing}
        texts = [str(cell).strip() for cell in np.asarray(distinct)]
        texts = ["" if text.casefold() in blanks else text for text in texts]
        # pandas codes its own missing values as -1, which picks the last text.
        return cls.from_codes(codes, [*texts, ""])

    @classmethod
    def from_codes(cls, codes: np.ndarray, texts: list[str]) -> Self:
        return cls(codes, np.array(texts, dtype=object), np.array([to_number(text) for text in texts]))

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(self.codes[rows], self.texts, self.values)

    def text(self, row: int) -> str:
        return self.texts[self.codes[row]]

    @property
    def numbers(self) -> np.ndarray:
        """Each row's number; NaN where the cell is missing or holds words."""
        return self.values[self.codes]

    @property
    def missing(self) -> np.ndarray:
        return (self.texts == "")[self.codes]

    @property
    def words(self) -> np.ndarray:
        """Which rows hold something other than a number."""
        return np.isnan(self.numbers) & ~self.missing

    @property
    def mostly_numbers(self) -> bool:
        """Whether words, if there are any, are more likely slips than categories."""
        return bool((~np.isnan(self.numbers)).sum() >= max(self.words.sum(), 1))

    def categories(self, *, whole_file: bool = False) -> list[str]:
        """One spelling of each category in these rows: numbers by size, then words by alphabet."""
        used = np.arange(len(self.texts)) if whole_file else np.unique(self.codes)
        # Backwards, so that the file's first spelling of a category is the one that stays.
        codes = {key(self.texts[code]): code for code in used[::-1] if self.texts[code]}
        by_name = np.array([codes[name] for name in sorted(codes)], dtype=np.int64)
        return self.texts[by_name[np.argsort(self.values[by_name], kind="stable")]].tolist()

    def positions(self, categories: Iterable[str]) -> np.ndarray:
        """Each row's position in ``categories``, or -1."""
        position = {key(category): i for i, category in enumerate(categories)}
        rows, used = pd.factorize(self.codes)
        return np.array([position.get(key(text), -1) for text in self.texts[used]], dtype=np.int64)[rows]
