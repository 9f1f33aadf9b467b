"""SGDA: stochastic gradient descent-ascent."""

from torch import Tensor

from torch_cminimax.optim._base import ContinualOptimizer
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import gradient_step


class SGDA(ContinualOptimizer):
    """Stochastic gradient descent-ascent over all rows seen. Without a max player it is plain SGD.

    With u drawn from all rows, an inner step is::

        z = Π(z − lr·h_u(z))

    Give the players' groups different values of ``lr`` for the two-timescale form.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
        loss_fn: Gives the mean loss over the rows of a batch.
    """

    def automatic_lr(self, stage: Stage, z: Tensor) -> float:
        # The noise of plain draws never fades, so the size falls with all the steps taken so far.
        return self._curvature(stage, z).quiet_step(stage.number * self.steps_in(stage), self.batch_size)

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        z = stage.project(z)
        drawn = stage.draw(stage.rows, self.batch_size)
        return stage.repeat(gradient_step, z, self.steps_in(stage), lr=self.rates(stage, z), rows=drawn)
