"""The stage that CSVRG and CSVRE share: Algorithms 1 and 4 of the continual minimax paper."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import PerGroup
from torch_cminimax._engine.objective import LossFn
from torch_cminimax._engine.space import Group, Space
from torch_cminimax.optim._base import ContinualOptimizer, Options
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import extragradient_step, svrg_step, with_new_rows

_MOST_EXACT_ROWS = 16
"""More new rows than this are drawn like the old ones, so that the cost of a step stays bounded."""


class SparseSnapshotMethod(ContinualOptimizer):
    """Keeps a snapshot w and the mean operator g of all rows at w, and recomputes them only rarely."""

    alpha: Setting[float | None] = Setting(_checks.either(None, _checks.fraction))
    gap_epsilon: Setting[float | None] = Setting(_checks.either(None, _checks.positive))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        alpha: float | None = 0.1,
        gap_epsilon: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.alpha, self.gap_epsilon = alpha, gap_epsilon
        if gap_epsilon is not None:
            _regularization(Space(self.param_groups), gap_epsilon)  # Refuses unbounded sets at once.

    def _inner_loop(self, stage: Stage, z: Tensor, terms: dict[str, Any]) -> Tensor:
        """Take the stage's steps. ``terms`` are the inputs of ``estimate``."""
        raise NotImplementedError

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z = self._start(stage, z)
        if not stage.old and len(stage.new) <= _MOST_EXACT_ROWS:
            z = stage.repeat(
                extragradient_step, z, self.steps_in(stage), lr=self.rates(stage, z), rows=stage.new
            )
            self._snapshot(stage, z, stage.rows)
            stage.memory["refreshed_rows"] = 0
            return self._output(stage, z)

        refreshing = self._is_due(stage)
        if refreshing:
            self._snapshot(stage, z, stage.old or stage.rows)
        z = self._inner_loop(stage, z, terms := self._terms(stage))
        output = self._output(stage, z, terms)
        if refreshing and stage.new:
            self._snapshot(stage, z, stage.rows)
            stage.memory["refreshed_rows"] = len(stage.rows) if stage.old else 0
        else:
            self._fold_in_new_rows(stage)
        return output

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        self._snapshot(stage, self._start(stage, z), stage.rows)

    def _is_due(self, stage: Stage) -> bool:
        if "snapshot" not in stage.memory or not stage.new:
            return True
        rows = len(stage.rows)
        return self.alpha is not None and rows - stage.memory["refreshed_rows"] >= self.alpha * rows

    def _snapshot(self, stage: Stage, z: Tensor, rows: range) -> None:
        g = stage.operator(z, rows)
        stage.memory.update(snapshot=z, mean=g, mean_rows=len(rows), refreshed_rows=len(rows))
        stage.counts["refreshes"] += 1

    def _fold_in_new_rows(self, stage: Stage) -> Tensor:
        """Make g the mean over all rows, if it is not yet, and return it."""
        memory = stage.memory
        if memory["mean_rows"] < len(stage.rows):
            memory["mean"] = with_new_rows(stage, memory["mean"], memory["snapshot"])
            memory["mean_rows"] = len(stage.rows)
        return memory["mean"]

    def _terms(self, stage: Stage) -> dict[str, Any]:
        w, g = stage.memory["snapshot"], stage.memory["mean"]
        if not 0 < len(stage.new) <= _MOST_EXACT_ROWS:
            return {
                "w": w,
                "g": self._fold_in_new_rows(stage),
                "drawn": stage.draw(stage.rows, self.batch_size),
            }
        rho = len(stage.new) / len(stage.rows)
        return {"w": w, "g": g, "drawn": stage.draw(stage.old, self.batch_size), "new": stage.new, "rho": rho}

    def _start(self, stage: Stage, z: Tensor) -> Tensor:
        memory = stage.memory
        if not stage.old:
            z = stage.project(z)
        strength = None if self.gap_epsilon is None else _regularization(stage.space, self.gap_epsilon)
        if memory.get("strength") != strength:
            memory.pop("snapshot", None)  # Its mean holds another regularization.
            memory["strength"] = strength
        if strength is None:
            return z
        stage.pull_toward(memory.setdefault("center", z), strength)
        # The parameters hold the last output, and the iterate goes on, unless the user has moved them.
        untouched = "output" in memory and torch.equal(z, stage.space.rounded(memory["output"]))
        return memory["iterate"] if untouched else z

    def _output(self, stage: Stage, z: Tensor, terms: dict[str, Any] | None = None) -> Tensor:
        if self.gap_epsilon is None:
            return z
        tau = 1 / self._curvature(stage, z).rms
        if terms is None:
            output = stage.project(z - tau * stage.memory["mean"].to(z))
        else:
            output = stage.repeat(svrg_step, z, 1, lr=PerGroup([tau] * len(stage.space.groups)), **terms)
        stage.memory.update(iterate=z, output=output)
        return output


def _regularization(space: Space, epsilon: float) -> list[float]:
    """For each group, the strength of the operator of ε‖x − x₀‖² / 8D², with D its player's diameter."""
    squared = {False: 0.0, True: 0.0}
    for group in space.groups:
        squared[group.maximize] += _diameter(group) ** 2
    return [epsilon / (4 * squared[group.maximize] or 1.0) for group in space.groups]


def _diameter(group: Group) -> float:
    like = torch.empty(group.shape, device="meta")
    diameter = math.inf if group.constraint is None else group.constraint.diameter(like)
    if math.isinf(diameter):
        raise ValueError(
            "gap_epsilon needs bounded sets. Give every group a constraint, such as L2Ball or Simplex."
        )
    return diameter
