"""The reference engine: plain autograd, for any loss, device and dtype."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.inputs import Argument, State, Step
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.vetting import Watch
from torch_cminimax._history import RowNumbers


class EagerOracle:
    """With several ranks, each evaluates the rows that it holds, so a batch is split among them."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._history = objective, objective.history
        self.calls = 0

    def __call__(self, z: Tensor, rows: Tensor) -> Tensor:
        return self._reduce(self._local(z, self._take(rows), len(rows)))

    def difference(self, z: Tensor, w: Tensor, rows: Tensor) -> Tensor:
        fields = self._take(rows)
        draws = randomness.get_state(z.device)
        at_z = self._local(z, [field.clone() for field in fields], len(rows))  # The loss may edit its batch.
        randomness.set_state(draws, z.device)
        return self._reduce(at_z - self._local(w, fields, len(rows)))

    def project(self, z: Tensor) -> Tensor:
        return self._objective.space.project(z)

    def _take(self, rows: Tensor) -> list[Tensor]:
        return self._history.shard.take(self._history.held_among(rows))

    def _local(self, z: Tensor, fields: list[Tensor], rows: int) -> Tensor:
        # The model may have gone into training mode since the last loop.
        watch = nullcontext() if self.calls else Watch()
        self.calls += rows
        held = fields[0].shape[0]
        if held == 0:
            return torch.zeros_like(z)
        self._objective.move_to(z)
        with watch:
            loss = self._objective.loss(fields)
        operator = self._objective.space.operator(self._objective.gradients(loss))
        return operator if held == rows else operator * (held / rows)

    def _reduce(self, share: Tensor) -> Tensor:
        return self._history.ranks.sum(share)


class EagerEngine:
    name = "eager"

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def begin_stage(self) -> None:
        """Nothing is kept between stages, so nothing can be stale."""

    def repeat(
        self, step: Step, state: State, steps: int, arguments: dict[str, Argument], seed: int
    ) -> tuple[State, int]:
        """The state after ``steps`` steps, and the IFO calls that they made."""
        objective, oracle = self._objective, EagerOracle(self._objective)
        fixed = {name: self._serve(a.kind, a.value) for name, a in arguments.items() if not a.per_step}
        varying = {name: a for name, a in arguments.items() if a.per_step}
        with objective.borrowed(), randomness.seeded(seed, objective.space.device):
            for t in range(steps):
                current = {name: self._serve(a.kind, a.value[t]) for name, a in varying.items()}
                state = step(oracle, state, **fixed, **current)
        return state, oracle.calls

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
