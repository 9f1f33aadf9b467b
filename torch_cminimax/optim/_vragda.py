"""VR-AGDA: variance-reduced alternating gradient descent-ascent."""

from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Oracle, PerGroup
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import rates_from, svrg_step
from torch_cminimax.optim._svrg import SVRG


class VRAGDA(SVRG):
    """SVRG in which the players move in turn, so that the max player answers the min player's new point.

    With w and g as in ``SVRG``, and a new draw u for each line, an inner step is::

        x = Π(z − lr·(h_u(z) − h_u(w) + g)), for the min player alone
        y = Π(z − lr·(h_u(z) − h_u(w) + g)), for the max player alone, at the new x

    It takes the arguments of ``SVRG``, and with only one player it is ``SVRG``.

    Reference: Yang, Kiyavash and He, "Global Convergence and Variance Reduction for a Class of
    Nonconvex-Nonconcave Minimax Problems".
    """

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        maximizes = [float(group.maximize) for group in stage.space.groups]
        if len(set(maximizes)) == 1:
            return super().run_stage(stage, z)
        z = stage.project(z)
        lr, steps = self.rates(stage, z), self.steps_in(stage)
        for outer in range(self.outer_steps):
            stage.counts["refreshes"] += 1
            z = stage.repeat(
                _alternating_step,
                z,
                steps,
                maximizes=PerGroup(maximizes),
                first=stage.draw(stage.rows, self.batch_size),
                second=stage.draw(stage.rows, self.batch_size),
                lr=rates_from(lr, outer * steps),
                w=z,
                g=stage.operator(z, stage.rows),
            )
        return z


def _alternating_step(
    oracle: Oracle, z: Tensor, *, maximizes: Tensor, first: Tensor, second: Tensor, **terms: Any
) -> Tensor:
    z = torch.where(maximizes > 0, z, svrg_step(oracle, z, drawn=first, **terms))
    return torch.where(maximizes > 0, svrg_step(oracle, z, drawn=second, **terms), z)
