"""Inner steps, and aids to running them, that several methods share."""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import Oracle, PerGroup, PerStep, Scheduled, Step
from torch_cminimax.optim._core.memory import State, unsaved
from torch_cminimax.optim._core.stage import Stage

Schedule = Callable[[Tensor, int], Tensor]
"""A function of the inner steps t = 0, 1, ... (a float64 vector) and of the stage's number."""


Averaging = float | Literal["uniform"] | None
"""Iterate t = 0, 1, ... has the weight t + c for a number c, or 1. With ``None`` only the last counts."""
check_averaging = _checks.either(None, _checks.either("uniform", _checks.positive))


class Averaged(State):
    average: Tensor = unsaved()  # Of the iterates of a stage.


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


def repeat_and_average(
    stage: Stage, step: Step, state: Averaged, steps: int, c: Averaging, **inputs: Any
) -> None:
    """With a ``c``, z ends at the mean of the steps' iterates."""
    if c is None:
        stage.repeat(step, state, steps, **inputs)
        return
    stage.apply(_begin_average, state)
    stage.repeat(_averaged(step), state, steps, share=_shares(c), **inputs)
    stage.apply(_end_average, state)


def _shares(c: float | Literal["uniform"]) -> PerStep:
    """Each iterate's share of all the weights up to it."""
    return by_step(lambda t: 1 / (t + 1) if c == "uniform" else (t + c) / ((t + 1) * (c + t / 2)))


@cache  # Engines know a step by its identity.
def _averaged(step: Step) -> Step:
    def averaged_step(oracle: Oracle, state: Averaged, *, share: Tensor, **inputs: Any) -> None:
        step(oracle, state, **inputs)
        state.average = state.average + share * (state.z - state.average)

    return averaged_step


def _begin_average(oracle: Oracle, state: Averaged) -> None:
    state.average = state.z


def _end_average(oracle: Oracle, state: Averaged) -> None:
    state.z = state.average


def over_rows_held(stage: Stage, mean: Tensor, w: Tensor) -> Tensor:
    """The mean operator at ``w`` of the rows held now, from that of the last stage's rows."""
    if len(stage.left) and stage.old:
        mean = mean.lerp(stage.operator(w, stage.left).to(mean), -len(stage.left) / len(stage.old))
    if stage.new:
        mean = mean.lerp(stage.operator(w, stage.new).to(mean), len(stage.new) / len(stage.rows))
    return mean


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
    return Scheduled(
        lambda start, stop: function(torch.arange(start, stop, dtype=torch.float64, device="cpu"))
    )


def tosses_until_heads(p: float, generator: torch.Generator) -> int:
    if p == 1:
        return 1
    return int(torch.empty((), dtype=torch.float64, device="cpu").geometric_(p, generator=generator))
