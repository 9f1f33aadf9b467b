"""Inner steps, and aids to running them, that several methods share."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Oracle, PerGroup, PerStep, Step
from torch_cminimax.optim._stage import Stage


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
    old = oracle.difference(z, w, drawn) + g
    return old if new is None else (1 - rho) * old + rho * oracle(z, new)


def svrg_step(oracle: Oracle, z: Tensor, *, lr: Tensor, **terms: Any) -> Tensor:
    return oracle.project(z - lr * estimate(oracle, z, **terms))


def svre_step(
    oracle: Oracle, z: Tensor, *, lr: Tensor, eta: float, w: Tensor, g_all: Tensor, **terms: Any
) -> Tensor:
    anchor = z + (1 - eta) * (w - z)
    halfway = oracle.project(anchor - lr * g_all)
    return oracle.project(anchor - lr * estimate(oracle, halfway, w=w, **terms))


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


def with_new_rows(stage: Stage, mean: Tensor, w: Tensor) -> Tensor:
    """The mean operator of all rows at ``w``, from that of the old rows."""
    return mean.lerp(stage.operator(w, stage.new).to(mean), len(stage.new) / len(stage.rows))


def rates_from(lr: PerGroup, first: int) -> PerGroup:
    """The step sizes for a loop that begins at the stage's inner step ``first``."""
    rates = lr.values
    if not isinstance(rates, PerStep):
        return lr
    return PerGroup(PerStep(lambda start, stop: rates.block(first + start, first + stop)))


def rates_at(lr: PerGroup, step: int) -> Sequence[float]:
    """Each group's step size at one inner step."""
    rates = lr.values
    return rates.block(step, step + 1)[0].tolist() if isinstance(rates, PerStep) else rates


def tosses_until_heads(p: float, generator: torch.Generator) -> int:
    if p == 1:
        return 1
    return int(torch.empty((), dtype=torch.float64, device="cpu").geometric_(p, generator=generator))
