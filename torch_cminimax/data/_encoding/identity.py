"""What tells a row from another that is encoded alike: its dropped columns, and the detail that encoding loses."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np

from torch_cminimax.data._cells import dates, numerals
from torch_cminimax.data._cells.column import NUMBER, Column, key, unquoted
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
    cells = (f"{salt}\0{meaning(text)}".encode(errors="replace") for text in column.texts)
    digests = b"".join(hashlib.blake2b(cell, digest_size=8).digest() for cell in cells)
    return np.frombuffer(digests, "<i8")[column.codes]


def _plain(text: str) -> str:
    """What a cell keeps from format to format. It never depends on other cells, which a grown file adds to."""
    if not NUMBER.fullmatch(text := unquoted(text)):
        readings = set((numerals.readings(text) or dates.readings(text)).values())
        text = readings.pop() if len(readings) == 1 else text
    return key(text)
