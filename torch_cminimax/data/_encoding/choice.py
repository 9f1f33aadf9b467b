"""What each column of a first file becomes: numbers, categories, dates, or nothing."""

import re
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._cells.notation import Respelled
from torch_cminimax.data._cells.number_column import NumberColumn
from torch_cminimax.data._encoding.calendar import Date
from torch_cminimax.data._encoding.features import Number, Numbered, OneHot, moments
from torch_cminimax.data._encoding.roles import Roles
from torch_cminimax.data._errors import DataError, counted, listing, quoted
from torch_cminimax.data._limits import MAX_CATEGORIES
from torch_cminimax.data._raw import RawTable, name_words

Feature = Number | OneHot | Date

FEW_CATEGORIES = 20
_MANY_CATEGORIES = 200
_FEW_SLIPS = 5
_NAMES_OF_IDS = {"id", "uid", "uuid", "guid", "identifier"}
_ENDS_LIKE_AN_ID = re.compile(r"(?!.*(?:paid|valid|acid|bid|grid|fluid|solid)$).+id|index")


@dataclass
class FeatureChoice:
    """The features of a first file, and the columns that are left out: ``empty``, ``text`` and ``copies``."""

    features: list[Feature] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    copies: list[str] = field(default_factory=list)
    # Of the features, those that are categories only for their leading zeros.
    codes: list[str] = field(default_factory=list)

    @classmethod
    def make(
        cls, table: RawTable, read: Respelled, roles: Roles, scale: bool, weights: np.ndarray | None
    ) -> Self:
        """A column that must be refused is added to the refusals of ``read``."""
        choice = cls()
        taken = roles.not_features
        for name in roles.labels:
            with read.refusals.about(name):
                _require_usable(table, name, "Choose another column, or convert this one.")
        for name in (name for name in table.columns if name not in taken):
            column = table.cells[name]
            with read.refusals.about(name):
                if name in roles.categorical:
                    choice.features.append(_one_hot(table, name))
                elif column.unusable:
                    _require_usable(table, name, "Convert the column, or leave it out with --drop.")
                elif any(_is_copy(table, name, original) for original in roles.labels):
                    choice.copies.append(name)
                elif column.missing.all():
                    choice.empty.append(name)
                elif name in read.notation.date_order:
                    choice.features.append(Date.fit(table, name))
                elif _is_id_or_text(name, column):
                    choice.text.append(name)
                    read.refusals.by_column.pop(name, None)
                elif column.mostly_numbers and not _holds_codes(column):
                    choice.features.append(_number(table, name, scale, weights))
                else:
                    choice.features.append(_one_hot(table, name))
                    choice.codes += [name] * column.mostly_numbers
        return choice

    def notes(self, table: RawTable) -> list[str]:
        def shown(name: str) -> str:
            filled = ~table.cells[name].missing
            (first,) = table.cells[name].examples(np.arange(len(table)) == filled.argmax())
            return f"{quoted(name)} ({quoted(first)}, ...)"

        ids = [part.column for part in self.features if _looks_like_id(part.column, table.cells[part.column])]
        wide = [part for part in self.features if len(part.names) > _MANY_CATEGORIES]
        notes = {
            "left out as IDs, names or free text (to keep one, name it in --categorical)": ", ".join(
                map(shown, self.text)
            ),
            "empty, so left out, and never used even if a later file fills them": listing(
                self.empty, most=50
            ),
            "left out as copies of the target or the protected column": listing(self.copies),
            "codes with leading zeros, so categories and not amounts": listing(self.codes),
            "used as features, though numbered or named like IDs (see --drop)": listing(ids),
            "a feature for each of many values (see --drop)": ", ".join(
                f"{quoted(part.column)} ({len(part.names):,})" for part in wide
            ),
        }
        return [f"{note}: {columns}" for note, columns in notes.items() if columns]


def _require_usable(table: RawTable, name: str, remedy: str) -> None:
    if name in table.cells and (kind := table.cells[name].unusable):
        raise DataError(
            f"{table.source}, column {quoted(name)} holds {kind}, not numbers, text or dates. {remedy}"
        )


def _number(table: RawTable, name: str, scale: bool, weights: np.ndarray | None) -> Number:
    remedy = "Most of this column is numbers. Mend the cell, or see --missing, --categorical and --drop."
    mean, deviation = moments(table.numbers(name, remedy), weights)
    return Number(name, mean, mean, deviation) if scale else Number(name, mean, 0.0, 1.0)


def _one_hot(table: RawTable, name: str) -> OneHot:
    column = table.cells[name]
    if len(categories := column.categories()) > MAX_CATEGORIES:
        raise DataError(
            f"{table.source}, column {quoted(name)}: {len(categories):,} categories, past the limit of "
            f"{MAX_CATEGORIES:,}. Leave it out with --drop."
        )
    return OneHot(name, categories + [""] * bool(column.missing.any()))


def _is_copy(table: RawTable, name: str, original: str) -> bool:
    """Whether the file has this label's column twice."""
    first, second = sorted((name, original), key=len)
    stem, _, number = second.rpartition(".")
    if stem != first or not number.isdecimal() or original not in table.cells:
        return False
    one, other = table.cells[name], table.cells[original]
    return np.array_equal(one.texts[one.codes], other.texts[other.codes])


def _holds_codes(column: Column) -> bool:
    """Whether its numbers are all mere digits, some with a leading zero. No amount is written as 00501."""
    if isinstance(column, NumberColumn):
        return False
    numbers = column.texts[(column.counts > 0) & ~np.isnan(column.values)]
    return all(map(str.isdecimal, numbers)) and any(text[0] == "0" and text != "0" for text in numbers)


def _is_id_or_text(name: str, column: Column) -> bool:
    filled = int(np.count_nonzero(~column.missing))
    words = len(pd.unique(column.codes[column.words])) if column.words.any() else 0
    # Numbers with a few words among them are measurements with slips. With many, they are codes such as tickets.
    slips = 0 if _NAMES_OF_IDS.intersection(name_words(name)) else max(_FEW_SLIPS, filled / 20)
    if column.mostly_numbers and words <= slips and not _holds_codes(column):
        return False
    most = min(max(FEW_CATEGORIES, filled // 2), MAX_CATEGORIES)
    return column.count_categories(most + 1) > most


def _looks_like_id(name: str, column: Column) -> bool:
    words = name_words(name)
    if _NAMES_OF_IDS.intersection(words):
        return True
    numbers = column.numbers
    if len(numbers) > FEW_CATEGORIES and numbers[1] - numbers[0] == 1 and (np.diff(numbers) == 1).all():
        return True
    if not words or not _ENDS_LIKE_AN_ID.fullmatch(words[-1]):
        return False
    return bool((numbers == numbers.round()).all() and len(np.unique(numbers)) == len(numbers))


def describe(matrix: Numbered | None, columns: list[Feature]) -> str:
    kinds = []
    if matrix:
        treatment = "scaled" if matrix.scale else "as they are"
        kinds.append(f"numbered {matrix.first} to {matrix.last}, {treatment}")
    if numbers := [part for part in columns if isinstance(part, Number)]:
        treatment = (
            "standardized" if any(part.center or part.scale != 1 for part in numbers) else "as they are"
        )
        kinds.append(f"{counted(len(numbers), 'column')} of numbers, {treatment}")
    if one_hot := [part.column for part in columns if isinstance(part, OneHot)]:
        kinds.append(f"one-hot {listing(one_hot)}")
    if dates := [part.column for part in columns if isinstance(part, Date)]:
        kinds.append(f"dates or times {listing(dates)}")
    return "; ".join(kinds)
