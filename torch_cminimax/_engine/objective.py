"""The user's loss as a function of z and of rows of the history."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_cminimax._engine.space import Space
from torch_cminimax._history import Batch, History, RowNumbers, in_blocks

LossFn = Callable[[Batch], Tensor]

_CHUNK_ROWS = 2048
_CHUNK_BYTES = 16 << 20


@dataclass
class Objective:
    loss_fn: LossFn
    params: list[Tensor]
    """The tensors that the loss reads: the space's own, except in a deep copy whose loss is a closure."""
    space: Space
    history: History
    projects: bool
    casts_rows: bool = False
    takes_sparse: bool = False
    uses: int = 0
    vetted_at: tuple[int, int] = (0, 0)
    """The uses and the rows when the loss was last checked."""
    first_row: list[Tensor] = field(default_factory=list)

    def loss(self, fields: Sequence[Tensor]) -> Tensor:
        """The mean loss of these rows at what the parameters now hold."""
        return self.loss_fn(self.history.schema.build([self.serve(field) for field in fields]))

    def serve(self, field: Tensor) -> Tensor:
        if field.device != self.space.device:
            field = field.to(self.space.device, non_blocking=field.is_cpu)
        if self.casts_rows and field.is_floating_point():
            field = field.to(self.space.model_dtype)
        return field if field.layout == torch.strided or self.takes_sparse else field.to_dense()

    def gradients(self, loss: Tensor) -> list[Tensor]:
        found = torch.autograd.grad(loss, self.params, allow_unused=True) if loss.requires_grad else [None]
        if all(gradient is None for gradient in found):
            raise ValueError(
                "The loss does not depend on any of the optimizer's parameters. loss_fn must compute it from "
                "those very tensors, outside torch.no_grad and without detaching it."
            )
        return [
            torch.zeros_like(p) if g is None else g.to_dense()
            for g, p in zip(found, self.params, strict=True)
        ]

    def operator(self, fields: Sequence[Tensor]) -> Tensor:
        return self.space.operator(self.gradients(self.loss(fields)))

    def move_to(self, z: Tensor) -> None:
        """Put ``z`` into the parameters. Only inside ``borrowed``."""
        for param, value in zip(self.params, self.space.unflatten(z), strict=True):
            param.data.copy_(value)
        torch.clear_autocast_cache()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Let ``move_to`` change the parameters, and put their values back whatever happens."""
        saved = torch.cat([p.detach().reshape(-1) for p in self.params])
        try:
            yield
        finally:
            self.move_to(saved)

    def chunks(self, held: RowNumbers, dense: bool = False) -> Iterator[tuple[int, list[Tensor]]]:
        """Rows of this rank's shard in pieces of bounded size, each with its number of rows."""
        fitting = _CHUNK_BYTES // max(self.history.schema.row_bytes, 1)
        size = _CHUNK_ROWS if self.takes_sparse and not dense else max(1, min(_CHUNK_ROWS, fitting))
        for indices in in_blocks(held, size):
            yield len(indices), self.history.shard.take(indices)


class FullPrecision:
    """Gradients on, and the caller's inference mode and autocast off: differences of gradients need every digit."""

    def __init__(self, device: torch.device) -> None:
        self._contexts: list[torch.inference_mode | torch.enable_grad | torch.autocast] = []
        if torch.is_inference_mode_enabled():
            self._contexts.append(torch.inference_mode(False))
        if not torch.is_grad_enabled():
            self._contexts.append(torch.enable_grad())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            self._contexts.append(torch.autocast(device.type, enabled=False))

    def __enter__(self) -> None:
        for context in self._contexts:
            context.__enter__()

    def __exit__(self, *_: object) -> None:
        for context in reversed(self._contexts):
            context.__exit__(None, None, None)
