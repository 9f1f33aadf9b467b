"""What the modules share."""

import math
import warnings
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_cminimax import _checks
from torch_cminimax._constraints import Box
from torch_cminimax._engine.surveyed import Requirement, Surveyed
from torch_cminimax._errors import BoundWarning
from torch_cminimax._tensors import add_to, on_host
from torch_cminimax.losses._inputs import valid_group
from torch_cminimax.losses._units import Place

_MOST_GROWTH = 1 / 16
"""A group that has grown by more than this share is counted at once."""
_PATIENT_AUDITS = 4
_PATIENT_CALLS = 30_000


class Term(Surveyed):
    """A module of ``losses``."""

    title: ClassVar[str]
    """What its names in a report start with."""

    def param_groups(self) -> list[dict[str, Any]]:
        """Its own variables, as parameter groups for the optimizer."""
        return []

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        """What ``report`` says of it, given the sums over all rows."""
        raise NotImplementedError


class CountingTerm(Term):
    """A module that counts each group's rows, as the first of its sums."""

    counts: Tensor
    uncounted: Tensor
    """Each group's rows since the last count."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        for name in ("counts", "uncounted"):
            self.register_buffer(name, torch.zeros(shape, dtype=torch.int64))

    @property
    def reads_all_rows(self) -> bool:
        return True

    def recount(self, sums: Tensor | None, rows: int) -> None:
        super().recount(sums, rows)
        self.counts.copy_(torch.tensor(0) if sums is None else sums[0])
        self.uncounted.zero_()

    @property
    def notes(self) -> list[Tensor]:
        return [self.uncounted]

    def note(self, sums: np.ndarray) -> None:
        add_to(self.uncounted, sums[0, ...])

    def is_outdated(self, sums: np.ndarray | None) -> bool:
        uncounted = on_host(self.uncounted) if sums is None else on_host(self.uncounted) + sums[0]
        return bool(np.count_nonzero(_MOST_GROWTH * on_host(self.counts) < uncounted))

    def _shares(self, like: Tensor) -> Tensor:
        """Each group's share of the rows. One without rows counts as having one, to keep divisions finite."""
        dtype = torch.promote_types(like.dtype, torch.float32)
        sizes = torch.where(self.counts > 0, self._sizes.to(dtype), 1.0)
        return (sizes / self.rows.clamp(min=1).to(dtype)).to(like.device)

    @property
    def _sizes(self) -> Tensor:
        """As how many rows each group counts."""
        return self.counts


class GroupedTerm(CountingTerm):
    """A module whose last input is each row's group."""

    allows_unknown = False
    """Whether -1 is an unknown group, which ``Fairness`` can leave out. Otherwise groups given as ±1 are refused."""

    def __init__(self, groups: int, *leading: int) -> None:
        super().__init__((*leading, _checks.count("groups", groups)))

    @property
    def groups(self) -> int:
        return self.counts.shape[-1]

    def grow(self, groups: int) -> None:
        """Make room for so many groups, and keep what has been learned. The optimizer goes on by itself."""
        added = _checks.count("groups", groups) - self.groups
        if added < 0:
            raise ValueError(f"There are {self.groups} groups already, so there cannot be {groups}.")
        for tensor in (*self.parameters(), *self.buffers()):
            if tensor.ndim and added:
                resize(tensor, pad(tensor, (0, added)))

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        return [valid_group(self, inputs[-1], self.groups, -1 if self.allows_unknown else 0)]

    def _places(self, group: Tensor) -> Tensor:
        """``group`` as indices. ``requirements`` refuse a number out of range, with a better message than indexing."""
        return group.long().clamp(0, self.groups - 1)


class WeightedTerm(GroupedTerm):
    """A module for which a row of weight k is k rows. Its sums start as ``weighted_sums_by_cell`` does."""

    totals: Tensor
    """Each group's weight."""

    def __init__(self, groups: int, *leading: int) -> None:
        super().__init__(groups, *leading)
        self.register_buffer("totals", torch.zeros(self.counts.shape))

    def _later_buffers(self, saved: dict[str, Any]) -> dict[str, Tensor]:
        return {"totals": saved["counts"].float()}

    @property
    def _sizes(self) -> Tensor:
        return self.totals

    def recount(self, sums: Tensor | None, rows: int) -> None:
        super().recount(sums, rows)
        self.totals.copy_(torch.tensor(0) if sums is None else sums[1])


class Patience(nn.Module):
    """Warns once, when a bound has been missed at several audits running and the model comes no closer."""

    excess: Tensor
    audits: Tensor
    since: Tensor
    has_warned: Tensor

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.register_buffer("excess", torch.zeros(shape))
        self.register_buffer("audits", torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("since", torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("has_warned", torch.zeros(shape, dtype=torch.bool))

    def note(self, excess: float, calls: int, message: str, place: Place = (), times: int = 1) -> None:
        """``excess`` is by how much more than chance explains the bound is missed, after so many calls."""
        if not excess >= 0.9 * float(self.excess[place]) > 0:
            self.excess[place] = excess
            self.audits[place] = 0
            self.since[place] = calls
        self.audits[place] += 1
        is_long = calls - self.since[place] >= times * _PATIENT_CALLS
        if is_long and self.audits[place] >= _PATIENT_AUDITS and not self.has_warned[place]:
            self.has_warned[place] = True
            warnings.warn(message, BoundWarning, stacklevel=2)


BOUND_OPTIONS = {"least_budget": 300}
"""On a network, a bound's multiplier needs hundreds of steps to find its level, however few rows are held."""


def multiplier_group(multipliers: Tensor, least_smoothness: float, most: float = math.inf) -> dict[str, Any]:
    """The rows that ``AutoSaddle`` probes may miss those that feel a multiplier, and so suggest any step."""
    return {
        "params": [multipliers],
        "maximize": True,
        "constraint": Box(0.0, most),
        "least_smoothness": least_smoothness,
    }


def by_group(name: str, values: Tensor, counts: Tensor) -> dict[str, Tensor]:
    return {f"{name}_{group}": values[group] for group, count in enumerate(counts.tolist()) if count}


@torch.no_grad()
def resize(tensor: Tensor, values: Tensor) -> None:
    """Give a parameter values of another shape, as the same object, which is how optimizers know it."""
    tensor.set_(values.detach().contiguous())  # type: ignore[call-overload]
    tensor.grad = None
