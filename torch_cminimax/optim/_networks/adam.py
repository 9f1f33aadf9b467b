"""AdamW's step with a moving mean of the iterates, and the options that a group gives it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._constraints import Box
from torch_cminimax._engine.space import Group
from torch_cminimax.optim._core import Oracle, PerGroup, PerStep

EPS = 1e-8

Iterates = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]
"""z, its moving mean, the two moments with their bias corrected, and the last gradient's norm."""


class AdamOptions(NamedTuple):
    betas: tuple[float, float]
    eps: float = EPS
    weight_decay: float = 0.0

    @classmethod
    def of(cls, group: dict[str, Any]) -> "AdamOptions":
        """Checked each time, as a scheduler or the user may change them."""
        betas = group["betas"]
        if not isinstance(betas, tuple | list) or len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers in [0, 1), got {betas!r}.")
        return cls(
            (float(betas[0]), float(betas[1])),
            _checks.positive("eps", group["eps"]),
            _checks.non_negative("weight_decay", group["weight_decay"]),
        )


def inputs_of_steps(groups: list[Group], sizes: Sequence[float], steps: range) -> dict[str, Any]:
    """What a step takes from the groups, for the steps of these numbers."""
    options = [AdamOptions.of(group.options) for group in groups]
    kept = [1 - size * each.weight_decay for size, each in zip(sizes, options, strict=True)]
    joint = [group.span for group in groups if not isinstance(group.constraint, Box | None)]
    return {
        "lr": _by_group(sizes),
        "eps": _by_group([each.eps for each in options]),
        "kept": _by_group(kept) if any(each.weight_decay for each in options) else None,
        "of_m": _shares([each.betas[0] for each in options], steps),
        "of_v": _shares([each.betas[1] for each in options], steps),
        "joint": tuple((span.start, span.stop) for span in joint),
        "is_free": all(group.constraint is None for group in groups),
    }


def _by_group(values: Sequence[float]) -> float | PerGroup:
    """One number where that will do, since a vector like z costs a pass over memory."""
    return values[0] if len(set(values)) == 1 else PerGroup(values)


def _shares(betas: Sequence[float], steps: range) -> PerStep | PerGroup:
    """What each step's gradient contributes to a moment."""
    shares = [[(1 - beta) / (1 - beta**t) for beta in betas] for t in steps]
    table = torch.tensor(shares, dtype=torch.float64, device="cpu")
    return PerStep(table[:, 0]) if len(set(betas)) == 1 else PerGroup(PerStep(table))


def plain_step(oracle: Oracle, state: Iterates, *, rows: Tensor, **terms: Any) -> Iterates:
    return _update(oracle, state, oracle(state[0], rows), **terms)


def weighted_step(
    oracle: Oracle,
    state: Iterates,
    *,
    rows: Tensor,
    weights: Tensor,
    sizes: Tensor,
    slot: Tensor,
    **terms: Any,
) -> Iterates:
    h, found = oracle.weighted(state[0], rows, weights)
    sizes.index_put_((slot,), found[None])
    return _update(oracle, state, h, **terms)


def _update(
    oracle: Oracle,
    state: Iterates,
    h: Tensor,
    *,
    lr: Tensor | float,
    eps: Tensor | float,
    kept: Tensor | float | None,
    max_norm: float | None,
    pull: float | None,
    of_m: Tensor,
    of_v: Tensor,
    of_mean: Tensor,
    joint: tuple[tuple[int, int], ...],
    is_free: bool,
) -> Iterates:
    z, mean, m, v, _ = state
    norm = torch.linalg.vector_norm(h)
    if max_norm is not None:
        h = h * (max_norm / (norm + 1e-6)).clamp(max=1.0)
    squares = h * h
    for start, stop in joint:
        squares = torch.cat(
            [squares[:start], squares[start:stop].mean().expand(stop - start), squares[stop:]]
        )
    m = m.lerp(h, of_m)
    v = v.lerp(squares, of_v)
    z = z if pull is None else z.lerp(mean, pull)
    z = z if kept is None else kept * z
    z = z.addcdiv(lr * m, v.sqrt() + eps, value=-1)
    z = z if is_free else oracle.project(z)
    return z, mean.lerp(z, of_mean), m, v, norm
