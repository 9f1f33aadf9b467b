"""Bounds on the means of any values of the rows."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax._constraints import Box
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.surveyed import Requirement
from torch_cminimax.losses._inputs import by_row_and_bound, checked_bounds
from torch_cminimax.losses._term import BOUND_OPTIONS, CountingTerm, Patience, multiplier_group
from torch_cminimax.losses._units import Place, Unit

_TOLERANCE = 0.02
"""The share of the values' size by which their mean may pass the bound without a warning."""
_MOST_MULTIPLIER = 2.5
"""Adam lowers a multiplier no faster than it raised it. From here, about 250 steps undo a miss of any length."""
_UNCAPPED = repr(Box(0.0, math.inf))
_KNEE = 1.5
"""A multiplier m stands for m + (m / 1.5)⁶: gentle where most bounds need it, and 24 at its most."""
_STUCK_AUDITS = 8
_LIFT = 0.25
"""After so many audits without progress, each adds about this to what m stands for. So no price is out of reach."""
_KEPT_GAIN = 0.8
_UNPRESSED_PATIENCE = 4  # A warning waits so many times as long while the multiplier has room to rise.


class _MeanBound(CountingTerm):
    is_audited = True
    keeps_its_value = False
    _sign: ClassVar[int]  # Of mean − bound, where the bound is missed.
    bound: Any
    gain: Tensor
    is_steep: Tensor

    def __init__(self, bound: float | Sequence[float] | Tensor) -> None:
        bounds = checked_bounds(bound, self._sign)
        super().__init__(bounds.shape)
        self.unit = Unit(bounds.shape)
        self.patience = Patience(bounds.shape)
        self.multipliers = nn.Parameter(torch.zeros(bounds.shape))
        self.register_buffer("gain", torch.ones(bounds.shape))
        self.register_buffer("is_steep", torch.tensor(False))
        if bounds.ndim:
            self.register_buffer("bound", torch.zeros(bounds.shape))
        self.bound = bounds

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bound":
            bounds = checked_bounds(value, self._sign, self.multipliers.shape)
            value = bounds.to(self.multipliers, copy=True) if bounds.ndim else bounds.item()
        super().__setattr__(name, value)

    def _later_buffers(self, saved: dict[str, Any]) -> dict[str, Tensor]:
        """Release 0.2.0 chose every row, and its multiplier had no cap and stood for itself."""
        rows = saved["rows"]
        zero = torch.zeros_like(rows)
        return {"counts": rows.clone(), "uncounted": zero, "gain": zero + 1.0, "is_steep": zero.bool()}

    def param_groups(self) -> list[dict[str, Any]]:
        return [multiplier_group(self.multipliers, least_smoothness=2.0) | BOUND_OPTIONS]

    def adopted_by(self, objective: Objective) -> None:
        """A steep price would make fixed steps diverge, and would upset a run or a constraint made without it."""
        if not objective.adapts_steps:
            self.is_steep.fill_(False)
        for group in objective.space.groups:
            is_own = group.options["params"][0] is self.multipliers and repr(group.constraint) == _UNCAPPED
            if is_own and objective.adapts_steps and (self.is_steep or not self.rows):
                group.options["constraint"] = Box(0.0, _MOST_MULTIPLIER)
                self.is_steep.fill_(True)

    def forward(self, values: Tensor, where: Tensor | None = None) -> Tensor:
        return self._evaluate(*by_row_and_bound(self, self.counts.numel(), values, where))

    def _value(self, *inputs: Tensor) -> Tensor:
        values, where = inputs
        excess = self._sign * (values - self.bound)
        excess = torch.where((where != 0) & (excess != -math.inf), excess, 0.0)
        charge = (self._weights() * excess).sum(1).mean()
        return charge - charge.detach()

    def _pressure(self) -> Tensor:
        return self.multipliers + (self.is_steep * self.multipliers / _KNEE) ** 6

    def _weights(self) -> Tensor:
        """Of each chosen row. The root of the share gives every multiplier's gradient the same variance."""
        return self.gain * self._pressure() / (self.unit() * self._shares(self.multipliers).sqrt())

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        where = inputs[1]
        complaint = (
            f"{type(self).__name__} takes where= as a mask, and a row has {{:g}}. For one bound a task, give "
            "task[:, None] == torch.arange(tasks)."
        )
        return [Requirement(where, (where == 0) | (where == 1), complaint)]

    def sums(self, *inputs: Tensor) -> Tensor:
        """For each bound: the chosen rows, their distances from it, and their values."""
        values, where = inputs
        distances = (values - self.bound).abs()
        distances = torch.where(distances < math.inf, distances, values.abs())
        table = torch.stack([torch.ones_like(values), distances, values])
        return torch.where(where != 0, table, 0.0).cpu().double().sum(1).view(3, *self.counts.shape)

    @property
    def notes(self) -> list[Tensor]:
        return super().notes + self.unit.notes

    def note(self, sums: np.ndarray) -> None:
        super().note(sums)
        for place in np.ndindex(self.counts.shape):
            self.unit.add(sums[1][place], int(sums[0][place]), place)

    def is_outdated(self, sums: np.ndarray | None) -> bool:
        return super().is_outdated(sums) or (sums is not None and self.unit.would_change(sums[0]))

    def audit(self, sums: Tensor) -> None:
        for place in np.ndindex(self.counts.shape):
            if sums[0][place]:
                self._audit_one(place, *(sums[1:, *place] / sums[0][place]).tolist())

    def _audit_one(self, place: Place, size: float, mean: float) -> None:
        bound = float(self.bound[place] if place else self.bound)
        excess = self._sign * (mean - bound) - _TOLERANCE * max(size, abs(bound))
        multiplier = self.multipliers[place].item()
        self.patience.note(
            excess,
            int(self.audited_at),
            f"{type(self).__name__}'s mean{list(place) or ''} stays at {mean:.4g} on the rows held, so the model "
            f"seems unable to meet the bound {bound:g}. The run goes on. Loosen the bound, or give the model more "
            "freedom or the optimizer more or longer steps.",
            place,
            times=1 if multiplier > 0.9 * _MOST_MULTIPLIER else _UNPRESSED_PATIENCE,
        )
        if self.is_steep and self.patience.audits[place] >= _STUCK_AUDITS:
            self.gain[place] += _LIFT / (1 + self._pressure()[place].item())
        elif excess < 0 and multiplier < _KNEE:
            self.gain[place] = max(1.0, _KEPT_GAIN * self.gain[place].item())

    def findings(self, sums: Tensor) -> dict[str, Tensor]:
        bounds = checked_bounds(self.bound, self._sign)
        prices = (self._weights() * self._shares(self.multipliers)).cpu() * (sums[0] > 0) * bounds.isfinite()
        return {
            "_".join([name, *map(str, place)]): values[place]
            for name, values in {"mean": sums[2] / sums[0], "bound": bounds, "multiplier": prices}.items()
            for place in np.ndindex(bounds.shape)
            if values[place].isfinite()
        }


class MeanAtMost(_MeanBound):
    """Holds the mean of one value a row at or below ``bound``, or several such means. Add it to a loss.

    Call it with the values, which the model's gradients must reach, and perhaps with a mask ``where`` of the rows
    that the mean is over. For k bounds, each is shaped (rows, k), or (rows,) to serve them all. It has the gradients
    of Σ λ·(mean − bound), with prices λ ≥ 0 that are maximized, and the value zero, so that the loss that is logged
    stays the model's own. A bound without rows binds nothing, and one that stays unmet gives one ``BoundWarning``.
    ``report`` gives "mean_at_most/mean", "/bound" and "/multiplier" (λ), or "/mean_0" and so on for several bounds.

    Args:
        bound: The most that the mean may be, or a sequence of k such numbers. ``math.inf`` binds nothing.
            Assign to ``bound``, or to one of its entries, to change it between stages.
    """

    title = "mean_at_most"
    _sign = 1


class MeanAtLeast(_MeanBound):
    """Holds a mean at or above ``bound``. It is used as ``MeanAtMost`` is, and reports as "mean_at_least/mean".

    Args:
        bound: The least that the mean may be, or a sequence of such numbers. ``-math.inf`` binds nothing.
    """

    title = "mean_at_least"
    _sign = -1
