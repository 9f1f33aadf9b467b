"""The operator's Jacobian, by differentiating the loss twice. Products of matrices do this on every engine."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_cminimax import _torch_internals
from torch_cminimax._engine import randomness
from torch_cminimax._engine.checks.watch import Watch
from torch_cminimax._engine.objective import Objective
from torch_cminimax._history import RowNumbers

_PRODUCTS = {Tensor.matmul, Tensor.__matmul__, Tensor.mm, torch.matmul, torch.mm, torch.nn.functional.linear}
_MOST_ENTRIES = 1 << 22
"""Of the largest tensor in a backward pass for many lines of the Jacobian at once."""


def jacobian_of(vector: Tensor, inputs: Sequence[Tensor], lines_at_once: int | None = None) -> Tensor:
    """Line k is the gradient of ``vector[k]`` with respect to all entries of ``inputs``."""

    def line(unit: Tensor) -> Tensor:
        found = _torch_internals.weighted_gradients(vector, inputs, unit)
        parts = [unit.new_zeros(x.shape) if g is None else g for g, x in zip(found, inputs, strict=True)]
        return torch.cat([part.reshape(-1) for part in parts])

    if not vector.requires_grad:
        return vector.new_zeros(len(vector), sum(map(Tensor.numel, inputs)))
    units = torch.eye(len(vector), dtype=vector.dtype, device=vector.device)
    is_cut = lines_at_once is not None and lines_at_once < len(vector)
    return torch.func.vmap(line, chunk_size=lines_at_once if is_cut else None)(units)


def total_linearization(objective: Objective, z: Tensor, rows: RowNumbers, seed: int) -> Tensor:
    """Sums over this rank's part of ``rows``, as one vector: the loss, the operator and its Jacobian."""
    space = objective.space
    total = z.new_zeros(1 + space.size + space.size**2, dtype=space.wide_dtype)
    with objective.borrowed(), randomness.seeded(seed, z.device):
        objective.move_to(z)
        for count, fields in objective.chunks(objective.history.held(rows), dense=True):
            total.add_(_linearization(objective, [field.to_dense() for field in fields]), alpha=count)
    return total


class _WholeProducts(Watch):
    """Under ``vmap``, torch multiplies a matrix by each line in turn, unless that matrix requires a gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.marked: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_product = func in _PRODUCTS and len(args) > 1 and args[0].ndim == 2
        if is_product and args[1].requires_grad and not args[0].requires_grad:
            self.marked.add(args[0].data_ptr())
            args = args[0].detach().requires_grad_(), *args[1:]
        return super().__torch_function__(func, types, args, kwargs)


def _linearization(objective: Objective, fields: list[Tensor]) -> Tensor:
    products = _WholeProducts()
    sizes = [1]

    def note_size(saved: Tensor) -> Tensor:
        if saved.requires_grad and saved.data_ptr() not in products.marked:
            sizes.append(saved.numel())
        return saved.detach()

    with torch.autograd.graph.saved_tensors_hooks(note_size, torch.as_tensor), products:
        loss = objective.loss(fields)
    try:
        gradients = torch.autograd.grad(loss, objective.params, create_graph=True, materialize_grads=True)
        operator = objective.space.operator(gradients)
        jacobian = jacobian_of(operator, objective.params, max(1, _MOST_ENTRIES // max(sizes)))
    except RuntimeError as error:
        raise ValueError(
            f"torch cannot differentiate the loss twice ({str(error).splitlines()[0]}), which curvature needs. "
            "Write that part in other operations, or use AutoSaddle."
        ) from error
    return torch.cat([loss.to(operator.dtype).view(1), operator, jacobian.flatten()]).detach()
