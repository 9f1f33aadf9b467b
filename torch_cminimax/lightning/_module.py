"""A problem and an optimizer as a LightningModule."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax._lookup import find_method
from torch_cminimax.lightning._fields import name_fields, problem_batch
from torch_cminimax.lightning._ifo_logger import IFOLogger
from torch_cminimax.lightning._measures import HeldOutMeasures
from torch_cminimax.lightning._reveal_batch import RevealBatch
from torch_cminimax.lightning._saddle_monitor import SaddleMonitor
from torch_cminimax.lightning._trainer import find_callback, require_optimizer
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem


class MinimaxModule(LightningModule):
    """Trains a problem with any of the optimizers, and validates and tests it with the held-out measures.

    It brings ``RevealBatch``, ``IFOLogger`` and ``SaddleMonitor``, unless the Trainer has its own. A batch
    holds the problem's ``fields``, by name or in order. The row "index" is added where it is missing, and a
    "protected" field that the problem does not take is kept for the fairness measures only.

    Args:
        problem: The model, its adversary and their loss.
        optimizer: An optimizer's class, or its name as on the command line. The default is ``AutoSaddle``.
        optimizer_options: The optimizer's keyword arguments, such as ``{"budget": 1000}``.

    Attributes:
        monitor: The ``SaddleMonitor`` in use.
        ifo_logger: The ``IFOLogger`` in use.
    """

    def __init__(
        self,
        problem: Problem,
        optimizer: type[ContinualOptimizer] | str = "auto",
        *,
        optimizer_options: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be an instance of torch_cminimax.problems.Problem, got {problem!r}. "
                "For another model, write a LightningModule and add the RevealBatch callback."
            )
        self.problem = problem
        self._method, self._options = _find_method(optimizer), dict(optimizer_options or {})
        self.monitor, self.ifo_logger = SaddleMonitor(), IFOLogger()
        self._measures = HeldOutMeasures(problem)

    def forward(self, features: Tensor) -> Tensor:
        return self.problem(features)

    def configure_optimizers(self) -> ContinualOptimizer:
        return self._method(self.problem.param_groups(), self.problem.loss, **self._options)

    def configure_callbacks(self) -> list[Callback]:
        self.monitor = find_callback(self.trainer, SaddleMonitor) or self.monitor
        self.ifo_logger = find_callback(self.trainer, IFOLogger) or self.ifo_logger
        needed = [RevealBatch(), self.ifo_logger, self.monitor]
        return [callback for callback in needed if not find_callback(self.trainer, type(callback))]

    def rows_to_observe(self, batch: Batch) -> Batch:
        """The hook of ``RevealBatch``: the problem's own fields."""
        first_row = require_optimizer(self.trainer, self).samples
        return problem_batch(name_fields(batch, self.problem), self.problem, first_row)

    # The optimizer evaluates the loss and its gradients itself, so Lightning's own pass is left empty.

    def training_step(self, batch: Batch) -> Tensor:
        return torch.zeros(())

    def backward(self, *_: Any, **__: Any) -> None:
        pass

    def optimizer_zero_grad(self, *_: Any, **__: Any) -> None:
        pass

    def on_validation_epoch_start(self) -> None:
        self._measures = HeldOutMeasures(self.problem)

    def validation_step(self, batch: Batch) -> None:
        self._measures.add(batch)

    def on_validation_epoch_end(self) -> None:
        to_logger = False if self.trainer.state.fn == "fit" else None  # A fit's curves are the monitor's.
        self.log_dict(self._measures.compute(), logger=to_logger, sync_dist=True)

    on_test_epoch_start = on_validation_epoch_start
    test_step = validation_step
    on_test_epoch_end = on_validation_epoch_end

    def predict_step(self, batch: Batch) -> Tensor:
        return self(
            batch if isinstance(batch, Tensor) else batch["features" if isinstance(batch, dict) else 0]
        )


def _find_method(wanted: type[ContinualOptimizer] | str) -> type[ContinualOptimizer]:
    if isinstance(wanted, str):
        return find_method(wanted)
    if not (isinstance(wanted, type) and issubclass(wanted, ContinualOptimizer)):
        raise TypeError(
            f"optimizer must be the class or the name of a torch_cminimax optimizer, got {wanted!r}."
        )
    return wanted
