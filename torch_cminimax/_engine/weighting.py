"""A weight for each row, and the size of each row's gradient, from a loss that returns only their mean.

Tensors that come from the batch are followed through the loss. Where one is reduced to a scalar, the gradient
that flows back into each row is multiplied by that row's weight. No value changes.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.nn import Parameter
from torch.overrides import TorchFunctionMode

from torch_cminimax._engine import randomness
from torch_cminimax._engine.objective import Objective, without_a_graph
from torch_cminimax._engine.tracing.recording import tensors_in
from torch_cminimax._history.batches import tensors_of

_LAYERS = {"linear", "bilinear", "matmul", "__matmul__", "mm", "mv", "addmm", "einsum"}
_LAYERS |= {f"conv{kind}{n}d" for kind in ("", "_transpose") for n in (1, 2, 3)}
_NEVER_OF_ROWS = {Parameter, int, float, bool, str, type(None)}
_NO_WEIGHT = 2.0**-40
"""Not zero, since a loss may take a gradient of its own and divide by its length."""
CHECKS = 3


class Weighting(TorchFunctionMode):
    """Around one call of the loss on ``fields``. It sees every call of every step, so it does little."""

    def __init__(self, fields: Iterable[Tensor], weights: Tensor, is_traced: bool = False) -> None:
        super().__init__()
        self._weights, self._rows, self._is_traced = weights, weights.shape[0], is_traced
        # The tensors met, by id: those made from the rows, and the others. Held, their ids stay theirs.
        self._of_rows = {id(field): field for field in fields}
        self._shared: dict[int, Any] = {}
        self._last_layer: Tensor | None = None
        self._reduced: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if is_compiling():
            return func(*args, **kwargs)
        if not (given := self._from_rows((*args, *kwargs.values()) if kwargs else args)):
            result = func(*args, **kwargs)
            self._shared[id(result)] = result
            if type(result) is not Tensor:
                self._shared |= {id(tensor): tensor for tensor in tensors_in(result)}
            return result
        if kwargs.get("reduction") == "mean":  # Known to give a scalar, which spares a second call.
            return self._reduce(func, args, kwargs, given)
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor):
            made = args[0] if func is Tensor.__setitem__ else result
            self._of_rows |= {id(tensor): tensor for tensor in tensors_in(made)}
        elif not result.ndim and result.requires_grad:
            return self._reduce(func, args, kwargs, given, result)
        else:
            self._of_rows[id(result)] = result
            if getattr(func, "__name__", "") in _LAYERS and self._has_rows(result):
                self._last_layer = result
        return result

    def _from_rows(self, values: Sequence[Any]) -> list[Tensor]:
        found = []
        for value in values:
            if id(value) in self._of_rows:
                found.append(value)
            elif type(value) in _NEVER_OF_ROWS:
                continue
            elif isinstance(value, Tensor):
                # A compiled or scripted model makes its output unseen.
                if id(value) not in self._shared and not value.is_leaf:
                    found.append(value)
            elif isinstance(value, tuple | list):
                found += self._from_rows(value)
        return found

    def _has_rows(self, tensor: Tensor) -> bool:
        return tensor.requires_grad and bool(shape := tensor.shape) and shape[0] % self._rows == 0

    def _reduce(self, func: Any, args: Any, kwargs: Any, given: list[Tensor], result: Any = None) -> Any:
        weighted = {id(x): self._weighted(x) for x in given if self._has_rows(x)}
        if weighted or result is None:
            args = [weighted.get(id(x), x) for x in args]
            result = func(*args, **{key: weighted.get(id(x), x) for key, x in kwargs.items()})
        self._shared[id(result)] = result
        return result

    def _weighted(self, x: Tensor) -> Tensor:
        self._reduced, weights, (height, *others) = x, self._weights, x.shape
        if height != self._rows:
            weights = weights[:, None].expand(-1, height // self._rows).flatten()
        weights = weights.view(-1, *[1] * len(others))
        if weights.dtype != x.dtype:
            weights = weights.to(x.dtype)
        if self._is_traced:  # A hook would need a new trace at every stage.
            return x.detach() + weights * (x - x.detach()).nan_to_num(0.0)  # A masked logit is infinite.
        x = x.view_as(x)
        x.grad_fn.register_prehook(lambda found: None if found[0] is None else (weights * found[0],))  # type: ignore[union-attr]
        return x

    def operator_and_sizes(self, objective: Objective, loss: Tensor) -> tuple[Tensor, Tensor]:
        """A row's size is the length of its gradient at the last layer's output: ‖p − y‖ for cross-entropy.

        Like the gradient, it is divided by the number of rows. Without such a layer, it is the length of the
        gradient times the value, where the rows are reduced.
        """
        output = self._reduced if self._last_layer is None else self._last_layer
        if output is None:
            return objective.space.operator(objective.gradients(loss)), torch.zeros_like(self._weights)
        *gradients, at_output = objective.gradients(loss, output)
        if self._last_layer is None:
            at_output = at_output * output.detach()
        if at_output.shape[:-1] != (self._rows,):
            at_output = at_output.reshape(self._rows, -1)
        lengths = torch.linalg.vector_norm(at_output, dim=1)
        return objective.space.operator(gradients), lengths / self._weights


class _SteadyWeighting(Weighting):
    """Without dropout, since other rows may be padded to another length, and so get other draws."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return super().__torch_function__(func, types, args, randomness.without_dropout(kwargs or {}))


def obeys_weights(objective: Objective, z: Tensor, rows: Tensor) -> bool:
    """Whether the gradient is linear in the weights, and rows without weight have no part in it.

    It is true when all weights are 1, so nothing else can be wrong. This takes ``CHECKS`` gradients of ``rows``.
    """
    fields, places = objective.history.take_dense(rows), torch.arange(len(rows), device="cpu")
    counts = places % 2 == 0

    def operator(weight: float, order: Tensor) -> Tensor:
        batch = objective.batch([field[order] for field in fields])
        weighting = _SteadyWeighting(tensors_of(batch), (weight * counts).clamp(min=_NO_WEIGHT).to(z))
        with (
            randomness.seeded(0, z.device),
            objective.norms.resting(),
            weighting,
        ):
            loss = objective.call(batch)
        return weighting.operator_and_sizes(objective, loss)[0]

    with objective.borrowed():
        objective.move_to(z)
        # Powers of two, which round alike. The last has other rows in the places that do not count.
        none, once, twice = (
            operator(0.0, places),
            operator(1.0, places),
            operator(2.0, places - (~counts).long()),
        )
    tolerance = max(1e-3, 4 * torch.finfo(objective.space.model_dtype).eps)
    return not torch.dist(none + twice, 2 * once) > tolerance * once.norm() + 1000 * _NO_WEIGHT


def is_plain_mean(objective: Objective, rows: Tensor) -> bool:
    """Whether the loss of these rows is the mean of those of their two halves."""
    fields = objective.history.take_dense(rows)

    def value(half: slice) -> float:
        with randomness.seeded(0, objective.space.device), randomness.WithoutDropout():
            return float(
                without_a_graph(lambda: objective.loss([field[half].clone() for field in fields])).detach()
            )

    middle = len(rows) // 2
    halves = value(slice(middle)) + value(slice(middle, 2 * middle))
    return math.isclose(halves / 2, value(slice(2 * middle)), rel_tol=1e-5)
