"""A loss on rows that are only evaluated."""

from lightning_utilities import apply_to_collection
from torch import Tensor

from torch_cminimax._engine.checks.side_effects import SideEffects
from torch_cminimax._engine.objective import LossFn, without_a_graph
from torch_cminimax._history import Batch


class HeldOutLoss:
    """Works in any gradient mode, for a loss that takes gradients too, and keeps it from logging these rows."""

    def __init__(self, loss_fn: LossFn) -> None:
        self._loss_fn = loss_fn
        self._side_effects: SideEffects | None = None

    def __call__(self, batch: Batch) -> float:
        def evaluate() -> float:
            # Copies, as a loss may edit its batch, and an inference tensor cannot take gradients.
            copies = apply_to_collection(batch, Tensor, Tensor.clone)
            return float(side_effects.muted(self._loss_fn, copies).detach())

        side_effects = self._side_effects or SideEffects()
        if self._side_effects is None:
            side_effects.find(lambda: without_a_graph(evaluate))
            self._side_effects = side_effects
        return without_a_graph(evaluate)
