"""The rule for which rows stay. A method sees only the rows that came and those that left."""

import math
from functools import lru_cache
from typing import ClassVar, Protocol

import numpy as np


class Held(Protocol):
    """What a rule sees of the history."""

    def __len__(self) -> int: ...

    def arrival_of(self, row: int) -> int: ...


class Retention:
    """Keeps every row. A subclass lets the oldest go, or has new rows take the place of any others.

    Attributes:
        capacity: The most rows that a stage has. The oldest leave as others come, at no cost.
        displaces: Whether the rule defines ``displaced``. Its stages then run one at a time.
    """

    capacity: float = math.inf
    displaces: ClassVar[bool] = False

    def displaced(self, held: Held) -> np.ndarray:
        """The rows that give up their places after a stage, ascending. They may be new, and so learned from once."""
        return np.zeros(0, np.int64)


class Window(Retention):
    """Keeps so many latest rows."""

    def __init__(self, size: int) -> None:
        self.capacity = size


KEEP_ALL = Retention()


@lru_cache(maxsize=64)
def retention_of(window: int | None) -> Retention:
    return KEEP_ALL if window is None else Window(window)
