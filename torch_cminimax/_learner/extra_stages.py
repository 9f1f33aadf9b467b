"""Stages with no new rows, and what they may spend."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from torch_cminimax._errors import DivergenceError
from torch_cminimax.optim import AutoSaddle, ContinualNewton, ContinualOptimizer
from torch_cminimax.optim._tuning_free.auto_saddle import USUAL_BUDGET

_SOLVING_STAGES = 12
_FEWEST_SOLVING_CALLS = 200_000
"""Solving takes several stages, as the losses correct themselves between them, and is generous with few rows."""
_NEGLIGIBLE_SHARE = 0.02
_MENDING_STAGES = 24
_EXACT_STAGES = 8
_MENDING_CALLS_PER_ROW = 10
_FEWEST_MENDING_CALLS = 4000


def calls_per_row(optimizer: ContinualOptimizer) -> int:
    return getattr(optimizer, "budget", None) or USUAL_BUDGET


@contextmanager
def spending(optimizer: ContinualOptimizer, calls: int) -> Iterator[None]:
    """With this budget. ``ContinualNewton`` takes what it needs."""
    if not isinstance(optimizer, AutoSaddle):
        yield
        return
    usual = optimizer.budget
    try:
        optimizer.budget = calls
        yield
    finally:
        optimizer.budget = usual


def solving_calls(optimizer: ContinualOptimizer, held: int) -> int:
    """For each stage on the way to the optimum."""
    return max(calls_per_row(optimizer) * held, _FEWEST_SOLVING_CALLS) // _SOLVING_STAGES


def settle(optimizer: ContinualOptimizer) -> None:
    """Go on to the optimum."""
    if isinstance(optimizer, ContinualNewton):
        list(_exact_stages(optimizer))
        return
    with spending(optimizer, solving_calls(optimizer, optimizer.held)):
        for _ in range(_SOLVING_STAGES - 1):
            optimizer.step()


def follow_sample(optimizer: Any, last_rows: int) -> None:
    """A stage fits its new rows too, though a reservoir then lets as many go. After many, fit those that stay."""
    let_go = min(last_rows, optimizer.samples - optimizer.held)
    if optimizer.memory and let_go > _NEGLIGIBLE_SHARE * optimizer.held:
        with spending(optimizer, calls_per_row(optimizer) * math.ceil(min(last_rows / 4, optimizer.held))):
            optimizer.step()


def mending_stages(optimizer: ContinualOptimizer) -> Iterator[None]:
    """For a bound that is missed. Each is taken when it is asked for."""
    with suppress(DivergenceError):  # The last good model then stands, and is judged.
        if isinstance(optimizer, ContinualNewton):
            yield from _exact_stages(optimizer)
            return
        for _ in range(_MENDING_STAGES):
            with spending(optimizer, max(_MENDING_CALLS_PER_ROW * optimizer.held, _FEWEST_MENDING_CALLS)):
                optimizer.step()
            yield


def _exact_stages(optimizer: ContinualNewton) -> Iterator[None]:
    """Each finds the optimum, but an audit then changes the loss. They end when the model stands still."""
    weight = optimizer.param_groups[0]["params"][0]
    for _ in range(_EXACT_STAGES):
        before = weight.detach().clone()
        yield optimizer.step()
        if torch.allclose(before, weight, rtol=1e-3, atol=0):
            return
