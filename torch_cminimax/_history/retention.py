"""The rule for which rows stay."""

import math
from functools import lru_cache


class Retention:
    """Keeps every row. A subclass lets some go.

    Attributes:
        capacity: The most rows that are held. Beyond it, the oldest leave.
    """

    capacity: float = math.inf


class Window(Retention):
    """Keeps so many latest rows."""

    def __init__(self, size: int) -> None:
        self.capacity = size


KEEP_ALL = Retention()


@lru_cache(maxsize=64)
def retention_of(window: int | None) -> Retention:
    return KEEP_ALL if window is None else Window(window)
