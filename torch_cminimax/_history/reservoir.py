"""A uniform sample of a stream in a fixed number of places, and the lottery by which rows get them."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from heapq import heapify, heappop, heappush
from typing import Any

import numpy as np
import torch

from torch_cminimax import _checks
from torch_cminimax._history.batches import Batch

_WORD = 2**64 - 1
_FEW_ROWS = 16


@dataclass(frozen=True)
class Reservoir:
    """Hold at most ``size`` rows, a uniform sample of all those seen. Give it to a method as ``memory``.

    A stage learns from the rows held and from all new ones. Then the rows without a place leave.

    Args:
        size: The number of places.
        by: A function from a batch to one integer a row, such as its class or task. These classes share the places
            equally, and each has a uniform sample of its rows. Places that a small class cannot fill go to the others.

    Example:
        >>> import torch, torch_cminimax as cm
        >>> level = torch.zeros(1, requires_grad=True)
        >>> def loss_fn(rows):
        ...     return (level - rows).square().mean()
        >>> memory = cm.Reservoir(20, by=lambda rows: rows > 0)
        >>> optimizer = cm.AutoSaddle([level], loss_fn, memory=memory, engine="eager", seed=0)
        >>> optimizer.stream(torch.tensor([1.0] * 10 + [0.0] * 90), samples_per_stage=50)
        >>> for _ in range(3):
        ...     optimizer.step()
        >>> print(optimizer.samples, optimizer.held, f"{level.item():.2f}")
        100 20 0.50
    """

    size: int
    by: Callable[[Batch], Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _checks.count("A reservoir's size", self.size))
        _checks.either(None, _checks.function)("by", self.by)


def check_memory(name: str, value: Any) -> Reservoir | None:
    if not isinstance(value, Reservoir | None):
        raise TypeError(f"{name} must be Reservoir(size) or None, got {value!r}.")
    return value


def as_reservoir(memory: Any) -> Reservoir | None:
    """The estimators and the command take its size."""
    return memory if isinstance(memory, Reservoir | None) else Reservoir(_checks.count("memory", memory))


def classes_of(batch: Batch, rows: int, by: Callable[[Batch], Any]) -> list[int]:
    with torch.no_grad():
        given = by(batch)
    try:
        classes = torch.as_tensor(given)
    except (TypeError, ValueError, RuntimeError):
        fault = type(given).__name__
    else:
        if classes.shape not in ((rows,), (rows, 1)):
            fault = f"shape {tuple(classes.shape)} for {rows} rows"
        elif classes.is_floating_point() and classes.frac().any():
            fault = "numbers that are not whole"
        else:
            return classes.flatten().long().tolist()
    raise ValueError(
        f"The reservoir's by returned {fault}. It must give one integer a row, as lambda batch: batch[1] does "
        "for labels. No row of this batch was kept."
    )


def tickets_of(arrivals: np.ndarray, seed: int) -> list[int]:
    """SplitMix64's outputs of these numbers. It has no state, so the sample is the same however rows are batched."""
    if len(arrivals) <= _FEW_ROWS:  # Python's numbers are then the quicker.
        return [_split_mix(arrival, seed) for arrival in arrivals.tolist()]
    return _split_mix(arrivals.astype(np.uint64), seed).tolist()


def _split_mix(number: Any, seed: int) -> Any:
    x = (seed + (number + 1) * 0x9E3779B97F4A7C15) & _WORD
    x = ((x ^ x >> 30) * 0xBF58476D1CE4E5B9) & _WORD
    x = ((x ^ x >> 27) * 0x94D049BB133111EB) & _WORD
    return x ^ x >> 31


class Lottery:
    """The holders of all places. Whoever has the highest ticket in the largest class is the next to leave.

    So each class keeps its lowest tickets, which are a uniform sample of it.
    """

    def __init__(self, tickets: list[int], classes: Iterable[int]) -> None:
        self._size = len(tickets)
        self._heaps: dict[
            int, list[int]
        ] = {}  # Of -(ticket * size + place), which takes less room than pairs.
        for place, (ticket, label) in enumerate(zip(tickets, classes, strict=False)):
            self._heaps.setdefault(label, []).append(-(ticket * self._size + place))
        for heap in self._heaps.values():
            heapify(heap)
        self._find_largest()
        self._refused: dict[int, int] = {}  # By class, a ticket from which on no row will ever get a place.
        self._wins: deque[tuple[int, int]] = (
            deque()
        )  # The number of a row among those entered, and its place.
        self._settled = 0
        self.unsettled = 0

    def enter(self, tickets: list[int], classes: Iterable[int]) -> None:
        """Decide about the next rows. For many stages at once, that is far quicker."""
        refused = self._refused
        for number, (ticket, label) in enumerate(
            zip(tickets, classes, strict=False), self._settled + self.unsettled
        ):
            if ticket < refused.get(label, math.inf):
                if (place := self._offer(ticket, label)) is not None:
                    self._wins.append((number, place))
                elif label in self._heaps:
                    refused[label] = ticket
        self.unsettled += len(tickets)

    def settle(self, rows: int) -> dict[int, int]:
        """The places that so many next rows take, each with its row. Those are numbered on from the last place."""
        won = {}
        wins = self._wins
        while wins and wins[0][0] < self._settled + rows:
            number, place = wins.popleft()
            won[place] = self._size + number - self._settled
        self._settled += rows
        self.unsettled -= rows
        return won

    def _offer(self, ticket: int, label: int) -> int | None:
        entry = -ticket * self._size
        own = self._heaps.get(label, [])
        own_worst = min(entry, own[0]) if own else entry
        largest = self._heaps[self._largest]
        own_class_yields = (len(own) + 1, -own_worst) > (len(largest), -largest[0])
        if own_class_yields and own_worst == entry:
            return None
        place = -heappop(own if own_class_yields else largest) % self._size
        heappush(self._heaps.setdefault(label, own), entry - place)
        if not largest:
            del self._heaps[self._largest]
        self._find_largest()
        return place

    def _find_largest(self) -> None:
        heaps = self._heaps
        self._largest = max(heaps, key=lambda label: (len(heaps[label]), -heaps[label][0]))
