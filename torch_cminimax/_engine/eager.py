"""The reference engine: plain autograd, for any loss, device and dtype."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.checks.watch import Watch
from torch_cminimax._engine.inputs import Argument, Step, Tensors, with_rows_on
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.weighting import Weighting
from torch_cminimax._history import RowNumbers
from torch_cminimax._history.batches import tensors_of


class EagerOracle:
    """With several ranks, each evaluates the rows that it holds, so a batch is split among them."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._history = objective.history
        self.calls = 0

    def __call__(self, z: Tensor, rows: Tensor) -> Tensor:
        return self._reduce(self._local(z, self._take(rows), len(rows)))

    def difference(self, z: Tensor, w: Tensor, rows: Tensor) -> Tensor:
        fields = self._take(rows)
        draws = randomness.get_state(z.device)
        at_z = self._local(z, [field.clone() for field in fields], len(rows))  # The loss may edit its batch.
        randomness.set_state(draws, z.device)
        return self._reduce(at_z - self._local(w, fields, len(rows)))

    def weighted(self, z: Tensor, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        ranks = self._history.ranks
        if ranks.size == 1:
            return self._weighted_local(z, rows, weights)
        mine = self._history.are_held_here(rows).nonzero()[:, 0].to(z.device, non_blocking=True)
        share = torch.zeros_like(z)
        sizes = torch.zeros_like(weights)
        if self._can_take(len(mine), len(rows)):
            share, sizes[mine] = self._weighted_local(z, rows, weights[mine])
        else:
            self.calls += len(rows)
        return ranks.sum(share * (len(mine) / len(rows))), ranks.sum(sizes * (len(mine) / len(rows)))

    def _weighted_local(self, z: Tensor, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        batch = self._objective.batch(self._take(rows))
        weighting = Weighting(tensors_of(batch), weights)
        with self._at(z, len(rows)), weighting:
            loss = self._objective.call(batch)
        return weighting.operator_and_sizes(self._objective, loss)

    def project(self, z: Tensor) -> Tensor:
        return self._objective.space.project(z)

    def _take(self, rows: Tensor) -> list[Tensor]:
        return self._history.shard.take(self._history.held_among(rows))

    def _local(self, z: Tensor, fields: list[Tensor], rows: int) -> Tensor:
        watch = self._at(z, rows)
        held = fields[0].shape[0]
        if not self._can_take(held, rows):
            return torch.zeros_like(z)
        batch = self._objective.batch(fields)
        with watch:
            loss = self._objective.call(batch)
        operator = self._objective.space.operator(self._objective.gradients(loss))
        return operator if held == rows else operator * (held / rows)

    def _can_take(self, held: int, rows: int) -> bool:
        """Whether this rank evaluates its part of a batch. BatchNorm has no statistics of a single row."""
        return held > (rows > 1 and self._objective.norms.are_training)

    def _at(self, z: Tensor, rows: int) -> AbstractContextManager[Any]:
        """Count so many calls at ``z``, and give the context to make them in."""
        # The model may have gone into training mode since the last loop.
        is_watched = not (self.calls or self._objective.norms.are_training)
        self.calls += rows
        self._objective.move_to(z)
        return Watch() if is_watched else nullcontext()

    def _reduce(self, share: Tensor) -> Tensor:
        return self._history.ranks.sum(share)


class EagerEngine:
    name = "eager"

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def begin_stage(self) -> None:
        """Nothing is kept between stages, so nothing can be stale."""

    def repeat(
        self, step: Step, state: Tensors, steps: int, arguments: dict[str, Argument], seed: int
    ) -> tuple[Tensors, int]:
        """The state after ``steps`` steps, and the IFO calls that they made."""
        objective = self._objective
        oracle = EagerOracle(self._objective)
        if (fields := objective.history.resident()) and not (fields[0].is_cpu or objective.history.places):
            arguments = with_rows_on(fields[0].device, arguments)
        fixed = {name: self._serve(a.kind, a.value) for name, a in arguments.items() if not a.per_step}
        varying = {name: self._by_step(a) for name, a in arguments.items() if a.per_step}
        with objective.borrowed(), randomness.seeded(seed, objective.space.device):
            for _ in range(steps):
                current = {name: next(values) for name, values in varying.items()}
                state = step(oracle, state, **fixed, **current)
        return state, oracle.calls

    def tally(self, z: Tensor, rows: range) -> dict[Any, np.ndarray] | None:
        """For each part of the loss, its sums over these rows, if the engine is quicker at that than the loss."""
        return None

    def _by_step(self, argument: Argument) -> Iterator[Any]:
        for some in argument.value.split(256):  # One call makes many views, which is quicker than indexing.
            yield from map(self._objective.space.spread, some) if argument.kind == "groups" else some

    def _serve(self, kind: str, value: Any) -> Any:
        return self._objective.space.spread(value) if kind == "groups" else value

    def total(self, z: Tensor, rows: RowNumbers, seed: int) -> Tensor:
        """The sum of the operator over this rank's part of ``rows``."""
        objective = self._objective
        total = torch.zeros_like(z, dtype=objective.space.wide_dtype)
        with objective.borrowed(), randomness.seeded(seed, z.device):
            objective.move_to(z)
            for count, fields in objective.chunks(objective.history.held(rows)):
                with Watch():
                    loss = objective.loss(fields)
                total.add_(objective.space.operator(objective.gradients(loss)), alpha=count)
        return total
