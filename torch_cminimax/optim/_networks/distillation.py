"""Holds a module's outputs on old rows near those that it gave when it had just learned them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax._engine import randomness
from torch_cminimax._engine.norms import evaluating
from torch_cminimax._engine.objective import without_a_graph
from torch_cminimax._history import in_blocks
from torch_cminimax._history.batches import tensors_of
from torch_cminimax.optim._core import Memory, Oracle, Stage
from torch_cminimax.optim._networks.row_table import RowTable, overwrite

OUTPUTS = RowTable("outputs", "first_output", 0.0)
"""For each row, how many outputs it has, and then those. It has none at first, and few if the module has grown."""

_STRENGTH = 2.0
_ROWS_FOR_SPREAD = 256
_UNUSED = (
    "distill must be a module that loss_fn calls, and the loss must depend on trained parameters through its output: "
    "its 'logits', or else its first tensor. Give the model or its head, and call it as module(...). The parts of a "
    "compiled model cannot be followed."
)


class OutputScale(Memory):
    output_shape: list[int] | None = None  # Of a row's, but for the last dimension, in which it may grow.
    usual_gradient: float = 0.0  # The mean length of the loss's gradient at a row's output.
    matched_steps: int = 0


class Distillation:
    """One stage's.

    An output that is as far from its stored one as the rows' are from their mean is pulled back twice as hard as the
    loss usually pulls. So neither the outputs' units nor the loss's matter.
    """

    def __init__(self, stage: Stage, module: nn.Module) -> None:
        self._stage = stage
        self._module = module
        self._memory = OutputScale(stage.memory)
        self._is_new = OUTPUTS.name not in stage.memory
        self._table = OUTPUTS.opened(stage, (1,))
        self._gradients: list[Tensor] = []
        spread = self._spread()
        self._strength = _STRENGTH * self._memory.usual_gradient / spread if spread else 0.0

    def _spread(self) -> float:
        rows = len(self._stage.old)
        sample = self._table[: rows : rows // _ROWS_FOR_SPREAD + 1].astype(np.float64)
        is_stored = np.arange(sample.shape[1] - 1) < sample[:, :1]
        counts = is_stored.sum(0).clip(min=1)
        deviations = (sample[:, 1:] - sample[:, 1:].sum(0) / counts) * is_stored
        return float(np.sqrt((np.square(deviations).sum(0) / counts).sum()))

    @contextmanager
    def matching(self, rows: Tensor, weights: Tensor | None) -> Iterator[None]:
        """Around one gradient of these rows."""
        mine = self._stage.history.are_held_here(rows)
        stored = torch.from_numpy(self._table[rows.cpu()[mine].numpy()])
        weights = None if weights is None else weights[mine]
        known = len(self._gradients)
        hooks: list[Any] = []

        def match(output: Tensor) -> None:
            if output.requires_grad and not hooks:
                hooks.append(
                    output.register_hook(partial(self._with_pull, output.detach().clone(), stored, weights))
                )

        with self._hearing(match):
            yield
        if len(self._gradients) == known and (len(stored) > 1 or self._stage.history.ranks.size == 1):
            raise ValueError(_UNUSED)

    def _with_pull(self, output: Tensor, stored: Tensor, weights: Tensor | None, gradient: Tensor) -> Tensor:
        rows = len(stored)
        outputs = self._by_row(output, rows)
        self._gradients.append(self._by_row(gradient, rows).norm(dim=1).sum())
        stored = stored.to(outputs.device, non_blocking=True)
        targets = nn.functional.pad(stored[:, 1:], (0, outputs.shape[1] + 1 - stored.shape[1]))
        is_stored = torch.arange(outputs.shape[1], device=outputs.device) < stored[:, :1]
        pull = (outputs - targets).nan_to_num(0.0, 0.0, 0.0) * is_stored * (self._strength / rows)
        pull = pull if weights is None else pull * weights[:, None]
        turned = gradient.reshape(rows, *self._memory.output_shape or (), -1).movedim(-1, 1)
        return gradient + pull.reshape(turned.shape).movedim(1, -1).reshape(gradient.shape).to(gradient.dtype)

    def finish(self, z: Tensor, batch_size: int) -> None:
        """Store the new rows' outputs at ``z``."""
        stage = self._stage
        memory = self._memory
        total = sum(self._gradients, z.new_zeros(()))
        total, steps = stage.history.ranks.sum(
            torch.stack([total, z.new_tensor(len(self._gradients))])
        ).tolist()
        if steps:
            memory.matched_steps += int(steps)
            memory.usual_gradient += (total - steps * memory.usual_gradient) / memory.matched_steps
        objective = stage.objective
        with objective.borrowed(), randomness.seeded(stage.seed(), z.device), evaluating(self._module):
            objective.move_to(z)
            for rows in in_blocks(stage.rows if self._is_new else stage.new, max(batch_size, 2)):
                self._store(rows if len(rows) > 1 else rows.repeat(2))  # A loss may compare rows.

    def _store(self, rows: Tensor) -> None:
        stage = self._stage
        found: list[Tensor] = []
        with self._hearing(lambda output: found.append(output.detach().clone())), randomness.WithoutDropout():
            without_a_graph(partial(stage.objective.loss, stage.history.take_dense(rows)))
        if not found:
            raise ValueError(_UNUSED)
        # A masked logit is infinite, and is never matched.
        outputs = stage.history.ranks.first(self._by_row(found[0], len(rows))).nan_to_num(0.0, 0.0, 0.0)
        width = outputs.shape[1]
        if width >= self._table.shape[1]:
            self._table = OUTPUTS.widened(stage, 1 + width)
        entries = np.zeros((len(rows), self._table.shape[1]), np.float32)
        entries[:, 0] = width
        entries[:, 1 : 1 + width] = outputs.cpu().numpy()
        overwrite(stage, self._table, rows.numpy(), entries)

    def _by_row(self, output: Tensor, rows: int) -> Tensor:
        """As a matrix, in which outputs that are added later come last."""
        shape = list(output.shape[1:-1])
        if len(output) != rows or self._memory.output_shape not in (None, shape):
            raise ValueError(
                f"The module given as distill gave shape {tuple(output.shape)} for {rows} rows. Its first dimension "
                "must be the rows, and the others must not vary by batch. Give a module after the pooling."
            )
        self._memory.output_shape = shape
        return output.reshape(rows, *shape, -1).movedim(-1, 1).flatten(1).float()

    def _hearing(self, hear: Callable[[Tensor], None]) -> Any:
        def hook(module: nn.Module, inputs: Any, result: Any) -> None:
            if isinstance(result, Mapping):
                result = result.get("logits", result)
            # A model that works out its own loss gives that first.
            if (output := next((x for x in tensors_of(result) if x.ndim), None)) is not None:
                hear(output)

        return self._module.register_forward_hook(hook)


def forget_outputs(stage: Stage) -> None:
    if stage.memory.pop(OUTPUTS.name, None) is not None:
        OutputScale(stage.memory).clear()


def distilling_step(
    oracle: Oracle, state: Any, *, inner: Callable[..., Any], distillation: Distillation, **inputs: Any
) -> Any:
    """For the eager engine."""
    with distillation.matching(inputs["rows"], inputs.get("weights")):
        return inner(oracle, state, **inputs)
