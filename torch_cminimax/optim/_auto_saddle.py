"""AutoSaddle: variance reduction that chooses its own step sizes, inner steps and refreshes."""

from typing import Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.inputs import PerStep
from torch_cminimax._engine.objective import LossFn
from torch_cminimax.optim._base import ContinualOptimizer, RunOptions
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._smoothness import smoothness
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import averaged, svrg_step


class AutoSaddle(ContinualOptimizer):
    """Spends ``budget`` gradient calls for each new row, half on refreshes and half on inner steps."""

    budget: Setting[int] = Setting(_checks.count)

    def __init__(
        self, params: ParamsT, loss_fn: LossFn, *, budget: int = 300, **options: Unpack[RunOptions]
    ) -> None:
        super().__init__(params, loss_fn, **options)
        self.budget = budget

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        memory, rows, before = stage.memory, len(stage.rows), stage.counts["ifo"]
        credit = memory.get("credit", 0) + (self.budget * len(stage.new) or 2 * rows + self.budget)
        if "snapshot" in memory and stage.new:
            at_snapshot = stage.operator(memory["snapshot"], stage.new)
            memory["mean"] = memory["mean"].lerp(at_snapshot, len(stage.new) / rows)
        else:
            self.take_snapshot(stage, z := stage.project(z))
        lr = self.rates(stage, z)
        while (left := credit - stage.counts["ifo"] + before) >= 2 * self.batch_size:
            if memory["since"] >= max(rows, 64):
                self.take_snapshot(stage, z)
                continue
            steps = max(1, min(left, max(rows, 64)) // (2 * self.batch_size))
            share = PerStep(2 / (torch.arange(steps) + 2.0))
            terms = {"w": memory["snapshot"], "g": memory["mean"]}
            drawn = stage.draw(stage.rows, self.batch_size)
            _, z = stage.repeat(averaged(svrg_step), (z, z), steps, share=share, lr=lr, drawn=drawn, **terms)
            memory["since"] += 2 * self.batch_size * steps
        memory["credit"] = left
        return z

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        stage.memory.update(snapshot=z, mean=stage.operator(z, stage.rows), since=0)
        stage.counts["refreshes"] += 1

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        return 0.1 / smoothness(stage, z)
