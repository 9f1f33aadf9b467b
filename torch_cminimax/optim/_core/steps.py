"""Inner steps, and aids to running them, that several methods share."""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import Oracle, PerGroup, PerStep, Step
from torch_cminimax.optim._core.memory import Memory
from torch_cminimax.optim._core.stage import Stage

Schedule = Callable[[Tensor, int], Tensor]
"""A function of the inner steps t = 0, 1, ... (a float64 vector) and of the stage's number."""


Averaging = float | Literal["uniform"] | None
"""Iterate t = 0, 1, ... has the weight t + c for a number c, or 1. With ``None`` only the last counts."""
check_averaging = _checks.either(None, _checks.either("uniform", _checks.positive))

_CANCELLED = 1e-3


class Snapshot(Memory):
    """What a variance-reduced method keeps, so that a stage need not read all rows."""

    snapshot: Tensor  # The point w.
    mean: Tensor  # g, the rows' mean operator at w.

    @property
    def point(self) -> Tensor | None:
        """w, if there is one. A method from outside may keep it without g."""
        return self._stored.get("snapshot")


def gradient_step(oracle: Oracle, z: Tensor, *, lr: Tensor, rows: Tensor) -> Tensor:
    return oracle.project(z - lr * oracle(z, rows))


def extragradient_step(oracle: Oracle, z: Tensor, *, lr: Tensor, rows: Tensor) -> Tensor:
    halfway = oracle.project(z - lr * oracle(z, rows))
    return oracle.project(z - lr * oracle(halfway, rows))


def estimate(
    oracle: Oracle,
    z: Tensor,
    *,
    w: Tensor,
    g: Tensor,
    drawn: Tensor,
    new: Tensor | None = None,
    rho: float = 0.0,
) -> Tensor:
    """The variance-reduced estimate v(z). ``new`` rows, a share ``rho`` of all, are evaluated exactly."""
    old = oracle.difference(z, w, drawn) + g.to(z.dtype)
    return old if new is None else (1 - rho) * old + rho * oracle(z, new)


def svrg_step(oracle: Oracle, z: Tensor, *, lr: Tensor, **terms: Any) -> Tensor:
    return oracle.project(z - lr * estimate(oracle, z, **terms))


def svre_step(
    oracle: Oracle, z: Tensor, *, lr: Tensor, eta: float, w: Tensor, g_all: Tensor, **terms: Any
) -> Tensor:
    anchor = z + (1 - eta) * (w - z)
    halfway = oracle.project(anchor - lr * g_all.to(z.dtype))
    return oracle.project(anchor - lr * estimate(oracle, halfway, w=w, **terms))


def repeat_and_average(
    stage: Stage, step: Step, z: Tensor, steps: int, c: Averaging, **inputs: Any
) -> Tensor:
    if c is None:
        return stage.repeat(step, z, steps, **inputs)
    _, mean = stage.repeat(averaged(step), (z, z), steps, share=shares(c), **inputs)
    return mean


def shares(c: float | Literal["uniform"]) -> PerStep:
    """Each iterate's share of all the weights up to it."""
    return by_step(lambda t: 1 / (t + 1) if c == "uniform" else (t + c) / ((t + 1) * (c + t / 2)))


@cache  # Engines know a step by its identity.
def averaged(step: Step) -> Step:
    """``step`` on the state (z, mean), where each new z gets the given ``share`` of the running mean."""

    def averaged_step(
        oracle: Oracle, state: tuple[Tensor, Tensor], *, share: Tensor, **inputs: Any
    ) -> tuple[Tensor, Tensor]:
        z, mean = state
        z = step(oracle, z, **inputs)
        return z, mean + share * (z - mean)

    return averaged_step


def over_rows_held(stage: Stage, mean: Tensor, w: Tensor) -> Tensor:
    """The mean operator at ``w`` of the rows held now, from that of the last stage's rows."""
    if len(stage.left) and stage.old:
        mean = mean.lerp(stage.operator(w, stage.left).to(mean), -len(stage.left) / len(stage.old))
    if stage.new:
        mean = mean.lerp(stage.operator(w, stage.new).to(mean), len(stage.new) / len(stage.rows))
    return mean


def drop_from_snapshot(stage: Stage) -> None:
    if (held := Snapshot(stage.memory)).exists:
        before, held.mean = held.mean, over_rows_held(stage, held.mean, held.snapshot)
        if not held.mean.norm() >= _CANCELLED * before.norm():
            del held.mean  # The rows were so large that what is left is mostly their rounding.


def rates_from(lr: PerGroup, first: int) -> PerGroup:
    """The step sizes for a loop that begins at the stage's inner step ``first``."""
    rates = lr.values
    if not isinstance(rates, PerStep):
        return lr
    return PerGroup(PerStep(lambda start, stop: rates.block(first + start, first + stop)))


def rates_at(stage: Stage, lr: PerGroup, step: int) -> Tensor:
    """The step sizes at one inner step, as a vector like z."""
    rates = lr.values.block(step, step + 1)[0].tolist() if isinstance(lr.values, PerStep) else lr.values
    return stage.space.spread(rates)


def scheduled(schedule: Schedule, stage: Stage) -> PerStep:
    return by_step(lambda t: torch.as_tensor(schedule(t, stage.number), dtype=t.dtype).expand(len(t)))


def by_step(function: Callable[[Tensor], Tensor]) -> PerStep:
    """The input whose values ``function`` gives, from the inner steps t = 0, 1, ... as a float64 vector."""
    return PerStep(lambda start, stop: function(torch.arange(start, stop, dtype=torch.float64, device="cpu")))


def tosses_until_heads(p: float, generator: torch.Generator) -> int:
    if p == 1:
        return 1
    return int(torch.empty((), dtype=torch.float64, device="cpu").geometric_(p, generator=generator))
