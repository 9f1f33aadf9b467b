"""A problem and an optimizer as a LightningModule."""

from collections import Counter
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import SpikeDetection
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax._learner.fields import name_fields, problem_batch
from torch_cminimax._learner.measures import HeldOutMeasures
from torch_cminimax._learner.progressive import Progressive
from torch_cminimax._lookup import default_method, find_method, has_hidden_layer
from torch_cminimax.lightning._ifo_logger import IFOLogger
from torch_cminimax.lightning._reveal_batch import RevealBatch
from torch_cminimax.lightning._saddle_monitor import SaddleMonitor
from torch_cminimax.lightning._trainer import find_callback, require_optimizer, starts_afresh
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem


class MinimaxModule(LightningModule):
    """Trains a problem with any of the optimizers, and validates and tests it with the held-out measures.

    It brings ``RevealBatch``, ``IFOLogger`` and ``SaddleMonitor``, unless the Trainer has its own. A batch
    holds the problem's ``fields``, by name or in order. The row "index" is added where it is missing, and a
    "protected" field that the problem does not take is kept for the fairness measures only. Each row is
    predicted before it is learned, and the monitor reports how well as ``progressive_...`` measures.

    Args:
        problem: The model, its adversary and their loss.
        optimizer: An optimizer's class, or its name as on the command line. The default is ``ReplayAdam``
            for a problem with a hidden layer, unless a ``tol`` is given, and ``AutoSaddle`` otherwise.
        optimizer_options: The optimizer's keyword arguments, such as ``{"budget": 1000}``.

    Attributes:
        monitor: The ``SaddleMonitor`` in use.
        ifo_logger: The ``IFOLogger`` in use.
    """

    def __init__(
        self,
        problem: Problem,
        optimizer: type[ContinualOptimizer] | str | None = None,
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
        self._options, self._is_default = dict(optimizer_options or {}), optimizer is None
        self._method = _find_method(
            default_method(has_hidden_layer(problem), self._options) if optimizer is None else optimizer
        )
        self.monitor, self.ifo_logger = SaddleMonitor(), IFOLogger()
        self._measures = HeldOutMeasures(problem)
        self.progressive = Progressive.of(problem)

    def setup(self, stage: str) -> None:
        if self.progressive and starts_afresh(self.trainer, stage):
            self.progressive.sums.clear()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.progressive:
            checkpoint["progressive"] = dict(self.progressive.sums)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = [state.get("continual", {}).get("method") for state in checkpoint.get("optimizer_states", ())]
        if self._is_default and saved == ["AutoSaddle"]:  # Release 0.1.0 took it for networks too.
            self._method = find_method("auto")
        if self.progressive:
            self.progressive.sums = Counter(checkpoint.get("progressive", {}))

    def forward(self, features: Tensor) -> Tensor:
        return self.problem(features)

    def configure_optimizers(self) -> ContinualOptimizer:
        return self._method(self.problem.param_groups(), self.problem.loss, **self._options)

    def configure_callbacks(self) -> list[Callback]:
        self.monitor = find_callback(self.trainer, SaddleMonitor) or self.monitor
        self.ifo_logger = find_callback(self.trainer, IFOLogger) or self.ifo_logger
        if find_callback(self.trainer, SpikeDetection):
            raise ValueError(
                "SpikeDetection watches the loss that training_step returns, and MinimaxModule computes none there. "
                "Use EarlyStopping('loss', divergence_threshold=...), or a LightningModule of your own."
            )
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
