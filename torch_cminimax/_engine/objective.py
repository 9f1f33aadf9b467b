"""The user's loss as a function of z and of rows of the history."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.checks.side_effects import SideEffects
from torch_cminimax._engine.norms import Norms
from torch_cminimax._engine.reentrant import gradients_by_backward, has_reentrant_checkpoint
from torch_cminimax._engine.space import Space
from torch_cminimax._engine.tracing.unsupported import Unsupported
from torch_cminimax._history import Batch, History, RowNumbers, in_blocks
from torch_cminimax._history.batches import tensors_of, with_each_tensor

LossFn = Callable[[Batch], Tensor]
ResultT = TypeVar("ResultT")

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
    for_networks: bool = False
    parts: Sequence[Any] = ()
    """The modules of ``losses`` that it has been seen to call."""
    undoings: list[Callable[[], None]] = field(default_factory=list)
    """What to call, last first, if the stage that is running fails."""
    adapts_steps: bool = False  # Whether the method shortens its steps as soon as the loss gets steeper.
    casts_rows: bool = False
    takes_sparse: bool = False
    is_tallied: bool = False
    """Whether the loss calls a module whose sums over rows are to be traced with it."""
    emphasis: Callable[[range], Any] | None = None
    """``Survey.emphasis``, if the loss has parts."""
    autocast: torch.dtype | None = None
    """That of the stage's caller, which only a network's steps follow."""
    is_heavy: bool = False
    """Whether it is a network that is too much work for a compiled loop to gain, frozen parts included."""
    batch_size: int = 16
    """The method's, which such a network is known to have the memory for."""
    promise: object = None  # While it is one object, and not None, the loss's owner vouches for the loss.
    uses: int = 0
    vetted_at: tuple[int, int] = (0, 0)
    """The uses and the rows when the loss was last checked."""
    first_row: list[Tensor] = field(default_factory=list)
    telling_fields: Sequence[int] | None = ()
    """The fields that show whether a new row could change what the loss divides by. None if only the loss can."""
    per_row_divisors: set[Any] = field(default_factory=set)
    side_effects: SideEffects = field(default_factory=SideEffects)

    def __post_init__(self) -> None:
        self.norms = Norms(are_allowed=self.for_networks)
        self._flat_params: list[Tensor] = []
        self._reentrant_at = -1, False

    @property
    def needs_mean(self) -> bool:
        return not self.for_networks or bool(self.parts)

    def loss(self, fields: Sequence[Tensor]) -> Tensor:
        """The mean loss of these rows at what the parameters now hold. It trains no BatchNorm layer."""
        with self.norms.resting():
            return self.call(self.batch(fields))

    def loss_of_served(self, fields: Sequence[Tensor]) -> Tensor:
        """The loss for a trace."""
        if self.norms.are_training:
            raise Unsupported("it has BatchNorm in training mode")
        return self.call(self.history.schema.build(fields))

    def call(self, batch: Batch) -> Tensor:
        """The loss with the model in whatever mode it is."""
        if self.autocast is None:
            return self.side_effects.muted(self.loss_fn, batch)
        with torch.autocast(self.space.device.type, self.autocast):
            return self.side_effects.muted(self.loss_fn, batch)

    def batch(self, fields: Sequence[Tensor]) -> Batch:
        """Rows of the history as the loss takes them."""
        schema = self.history.schema
        if not schema.is_packed:
            return schema.build([self.serve(field) for field in fields])
        batch = schema.build(fields)
        is_ready = not self.casts_rows and all(x.device == self.space.device for x in tensors_of(batch))
        return batch if is_ready else with_each_tensor(batch, self.serve)

    def serve(self, field: Tensor) -> Tensor:
        if field.device != self.space.device:
            if field.dtype == torch.float64:
                field = field.to(self.space.wide_dtype)  # The device may have no float64.
            field = field.to(self.space.device, non_blocking=field.is_cpu)
        if self.casts_rows and field.is_floating_point():
            field = field.to(self.space.model_dtype)
        return field if field.layout == torch.strided or self.takes_sparse else field.to_dense()

    def gradients(self, loss: Tensor, *others: Tensor) -> list[Tensor]:
        """With respect to each parameter, and then to each of ``others``."""
        inputs = [*self.params, *others]
        found: Sequence[Tensor | None] = [None]
        if loss.requires_grad and self._is_reentrant(loss):
            found = gradients_by_backward(loss, inputs)
        elif loss.requires_grad:
            found = torch.autograd.grad(loss, inputs, allow_unused=True)
        if all(gradient is None for gradient in found[: len(self.params)]):
            raise ValueError(
                "The loss does not depend on any of the optimizer's parameters. loss_fn must compute it from "
                "those very tensors, outside torch.no_grad and without detaching it."
            )
        return [
            torch.zeros_like(p) if g is None else g if g.layout == torch.strided else g.to_dense()
            for g, p in zip(found, inputs, strict=True)
        ]

    def _is_reentrant(self, loss: Tensor) -> bool:
        if self._reentrant_at[0] != self.uses:  # The graph is searched once in a stage.
            self._reentrant_at = self.uses, has_reentrant_checkpoint(loss)
        return self._reentrant_at[1]

    def operator(self, fields: Sequence[Tensor]) -> Tensor:
        return self.space.operator(self.gradients(self.loss(fields)))

    def full_loss(self, z: Tensor, sample: RowNumbers | None = None) -> float:
        """The mean over all rows, or over a ``sample`` of them."""
        history = self.history
        rows = range(len(history)) if sample is None else sample
        total = torch.zeros((), dtype=self.space.wide_dtype, device=z.device)
        with self.borrowed(), randomness.seeded(0, z.device):
            self.move_to(z)
            for count, fields in self.chunks(history.held(rows)):
                total += count * self.loss(fields).detach().reshape(()).to(total)
        return float(history.ranks.sum(total)) / len(rows)

    def move_to(self, z: Tensor) -> None:
        """Put ``z`` into the parameters. Only inside ``borrowed``."""
        if self._flat_params and z.dtype == self.space.model_dtype:
            torch.split_with_sizes_copy(z, self.space.sizes, out=self._flat_params)
        else:
            for param, value in zip(self.params, self.space.unflatten(z), strict=True):
                param.data.copy_(value)
        torch.clear_autocast_cache()

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Let ``move_to`` change the parameters, and put their values back whatever happens."""
        saved = torch.cat([p.detach().reshape(-1) for p in self.params])
        outer = self._flat_params
        if all(p.is_contiguous() for p in self.params):  # Then one call fills them all.
            self._flat_params = [p.data.view(-1) for p in self.params]
        try:
            yield
        finally:
            self.move_to(saved)
            self._flat_params = outer

    def chunks(self, held: RowNumbers, dense: bool = False) -> Iterator[tuple[int, list[Tensor]]]:
        """Rows of this rank's shard in pieces of bounded size, each with its number of rows."""
        fitting = _CHUNK_BYTES // max(self.history.schema.row_bytes, 1)
        size = _CHUNK_ROWS if self.takes_sparse and not dense else max(1, min(_CHUNK_ROWS, fitting))
        for indices in in_blocks(held, min(size, max(self.batch_size, 2)) if self.is_heavy else size):
            yield len(indices), self.history.shard.take(indices)


def without_a_graph(evaluate: Callable[[], ResultT]) -> ResultT:
    """Call a loss for its value: with gradients off, to spare memory, unless it takes some of its own."""
    try:
        with torch.inference_mode(False), torch.no_grad():
            return evaluate()
    except RuntimeError as error:
        if not lacks_gradients(error):
            raise
    with torch.inference_mode(False), torch.enable_grad():
        return evaluate()


def lacks_gradients(error: BaseException) -> bool:
    signs = "does not require grad", "doesn't require grad", "requires_grad=false", "inference tensor"
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)


@cache
def _autocast_type(device: torch.device) -> str | None:
    return device.type if torch.amp.is_autocast_available(device.type) else None


class FullPrecision:
    """Gradients on, and the caller's inference mode and autocast off: differences of gradients need every digit.

    Attributes:
        callers_autocast: The dtype that it has turned off, if any.
    """

    def __init__(self, device: torch.device) -> None:
        self.callers_autocast: torch.dtype | None = None
        self._contexts: list[torch.inference_mode | torch.enable_grad | torch.autocast] = []
        if torch.is_inference_mode_enabled():
            self._contexts.append(torch.inference_mode(False))
        if not torch.is_grad_enabled():
            self._contexts.append(torch.enable_grad())
        if (kind := _autocast_type(device)) and torch.is_autocast_enabled(kind):
            self.callers_autocast = torch.get_autocast_dtype(kind)
            self._contexts.append(torch.autocast(kind, enabled=False))

    def __enter__(self) -> None:
        for context in self._contexts:
            context.__enter__()

    def __exit__(self, *_: object) -> None:
        for context in reversed(self._contexts):
            context.__exit__(None, None, None)
