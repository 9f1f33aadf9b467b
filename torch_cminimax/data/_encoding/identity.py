"""What tells a row from another that is encoded alike: its dropped columns, and the detail that encoding loses."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from torch_cminimax.data._cells import dates, numerals
from torch_cminimax.data._cells.column import NUMBER, Column, key, unquoted
from torch_cminimax.data._cells.number_column import NumberColumn
from torch_cminimax.data._raw import RawTable, fold

USED = ""
"""The name under which the columns that the model uses are hashed together. No column has it."""


def hash_cells(table: RawTable, used: Iterable[str], unused: Iterable[str]) -> dict[str, np.ndarray]:
    """64-bit numbers for each row. An unused column has its own, as another file may lack it.

    Run folders hold these numbers, so a change to them needs a new version of the folder.
    """
    hashes = {
        fold(name): _hash(name, table.column(name), _plain) for name in unused if name != table.row_counter
    }
    together = (_hash(name, table.column(name), key) for name in used)
    return hashes | {USED: sum(together, np.zeros(len(table), dtype=np.int64))}


def _hash(name: str, column: Column, meaning: Callable[[str], str]) -> np.ndarray:
    salt = fold(name)
    codes, meanings = _meanings(column, meaning)
    cells = (f"{salt}\0{text}".encode(errors="replace") for text in meanings)
    digests = b"".join(hashlib.blake2b(cell, digest_size=8).digest() for cell in cells)
    return np.frombuffer(digests, "<i8")[codes]


def _meanings(column: Column, meaning: Callable[[str], str]) -> tuple[np.ndarray, Iterable[str]]:
    """Each row's code, and what each code means."""
    if isinstance(column, NumberColumn) and (column.mark != "," or meaning is key):
        codes, numbers = pd.factorize(column.numbers + 0.0)
        return codes, [*map(repr, numbers.tolist()), ""]
    column = column.spelled()
    return column.codes, map(meaning, column.texts)


def _plain(text: str) -> str:
    """What a cell keeps from format to format. It never depends on other cells, which a grown file adds to."""
    if not NUMBER.fullmatch(text := unquoted(text)):
        readings = set((numerals.readings(text) or dates.readings(text)).values())
        text = readings.pop() if len(readings) == 1 else text
    return key(text)
