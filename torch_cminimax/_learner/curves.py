"""Where a run's curves have points, and what they are called."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

Log = Callable[[dict[str, float], int], None]
"""Takes values by name, and their step."""

_GROWTH = 1.05


def next_point(stage: int) -> int:
    """The next stage after this one at which a curve has a point: one for every 5% that the stages grow."""
    if stage < 1:
        return 1
    level = int(math.log(stage, _GROWTH))
    near = max(stage + 1, int(_GROWTH ** (level + 1)) - 1)
    return next(later for later in count(near) if int(math.log(later, _GROWTH)) > level)


@dataclass(frozen=True)
class Curves:
    """Only ``boards``, which are TensorBoard's, get more than the curves by stage. Other logs have one step axis."""

    boards: Sequence[Log]
    others: Sequence[Log] = ()
    interval: int = 50
    """The stages between two points of the counters. Zero means never."""
    writers: Sequence[Any] = ()
    """The boards' ``SummaryWriter`` objects, for what is not a curve."""

    def logs_counters_at(self, stage: int) -> bool:
        return stage == 1 or (self.interval > 0 and stage % self.interval == 0)

    def by_stage(self, values: Mapping[str, float], stage: int) -> None:
        _send([*self.boards, *self.others], "by_stage", values, stage)

    def by_ifo(self, values: Mapping[str, float], ifo: int) -> None:
        _send(self.boards, "by_ifo", values, ifo)

    def at_a_glance(self, values: Mapping[str, float], stage: int) -> None:
        """TensorBoard sorts its groups and cards by name, so these come first."""
        _send(self.boards, "at_a_glance", values, stage)

    def add_measures(self, values: Mapping[str, float], stage: int, ifo: int) -> None:
        self.by_stage(values, stage)
        self.by_ifo(values, ifo)
        if (distance := values["gradient_mapping"]) > 0:
            # It falls by powers of ten, and a program cannot set TensorBoard's axis to that scale.
            magnitude = {"grad_map_log10": math.log10(distance)}
            self.at_a_glance(magnitude, stage)
            self.by_ifo(magnitude, ifo)
        for name in values.keys() & {"fairness/gap", "progressive_accuracy", "progressive_rmse"}:
            self.at_a_glance({name.replace("/", "_"): values[name]}, stage)


def _send(logs: Sequence[Log], group: str, values: Mapping[str, float], step: int) -> None:
    for log in logs:
        log({f"{group}/{name}": value for name, value in values.items()}, step)
