"""Checks that the loss is a mean of row losses, which every method here relies on."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_cminimax._engine import randomness
from torch_cminimax._engine.objective import Objective
from torch_cminimax._history.sparse import as_csr

_ROWS = 8
_COPIES = 16


class NotAMeanError(ValueError):
    """The loss of a batch is not the mean of its rows' losses."""


def refuse_batch_statistics(func: Callable[..., Any], kwargs: dict[str, Any]) -> None:
    if func is functional.batch_norm and kwargs.get("training"):
        raise NotAMeanError(
            "The loss uses BatchNorm in training mode, which makes each row's loss depend on the other rows. "
            "Call .eval() on the BatchNorm layers, or use LayerNorm or GroupNorm."
        )


class Watch(TorchFunctionMode):
    """Stops BatchNorm before it changes its running statistics, and notes half precision."""

    saw_half = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        refuse_batch_statistics(func, kwargs or {})
        result = func(*args, **(kwargs or {}))
        self.saw_half |= isinstance(result, Tensor) and result.dtype in (torch.float16, torch.bfloat16)
        return result


def vet(objective: Objective, z: Tensor) -> None:
    """Try the loss on the first rows, once with one row and again when there are several."""
    rows = min(len(objective.history), _ROWS)
    if objective.vetted_rows == _ROWS or rows < max(2 * objective.vetted_rows, objective.vetted_rows + 1):
        return
    with randomness.seeded(0, z.device), objective.borrowed():
        fields = objective.history.take_dense(torch.arange(rows))
        objective.first_row = [field[:1].clone() for field in fields]
        if z.is_meta:
            return
        if objective.projects:
            # Away from the start, where a loss is often zero or the same for all rows.
            objective.move_to(objective.space.project(z + 0.1 * torch.rand_like(z) / math.sqrt(len(z))))
        if not objective.vetted_rows:
            _choose_dtype(objective, fields)
        _require_mean(objective, fields)
        if any(field.sparse for field in objective.history.schema.fields):
            _choose_layout(objective, fields)
    objective.vetted_rows = rows if rows <= _ROWS // 2 else _ROWS


def _value(objective: Objective, fields: list[Tensor], rows: list[int], watch: Watch) -> float:
    def evaluate(with_gradients: bool) -> Any:
        batch = [field[rows] for field in fields]
        with torch.set_grad_enabled(with_gradients), watch:
            return objective.loss(batch)

    try:
        loss = evaluate(False)
    except RuntimeError as error:
        if "does not require grad" not in str(error):
            raise
        loss = evaluate(True)  # The loss takes gradients of its own.
    if not isinstance(loss, Tensor):
        raise NotAMeanError(
            f"loss_fn returned {type(loss).__name__}. Return the mean loss as a scalar tensor."
        )
    if loss.numel() != 1:
        raise NotAMeanError(
            f"loss_fn returned shape {tuple(loss.shape)} for {len(rows)} rows, not a scalar. "
            "Return the mean over the rows: add .mean(), or use reduction='mean'."
        )
    return float(loss.detach())


def _choose_dtype(objective: Objective, fields: list[Tensor]) -> None:
    """Cast floating rows to the model's dtype if the loss cannot take them as they are."""
    try:
        _value(objective, fields, [0], Watch())
    except RuntimeError as error:
        differs = any(f.is_floating_point() and f.dtype != objective.space.model_dtype for f in fields)
        if objective.casts_rows or not differs:
            shapes = ", ".join(str((1, *field.shape[1:])) for field in fields)
            error.add_note(f"loss_fn failed on one row, given as {shapes}. It must take any number of rows.")
            raise
        objective.casts_rows = True
        _choose_dtype(objective, fields)


def _require_mean(objective: Objective, fields: list[Tensor]) -> None:
    watch, rows = Watch(), list(range(len(fields[0])))
    generators = randomness.get_state(objective.space.device)
    singles = [_value(objective, fields, [row], watch) for row in rows]
    is_random = randomness.have_moved(generators, objective.space.device)
    is_random |= any(_value(objective, fields, [0], watch) != singles[0] for _ in range(3))
    copies = _COPIES if is_random else 2
    if is_random:
        singles += [_value(objective, fields, [row], watch) for row in rows * (_COPIES // len(rows))]
    together = _value(objective, fields, rows * copies, watch)
    mean, scale = sum(singles) / len(singles), sum(map(abs, singles)) / len(singles)
    coarse = watch.saw_half or objective.space.device.type != "cpu"
    # A random loss can only be told from a sum, which is many times larger.
    tolerance = _COPIES / 3 if is_random else 5e-2 if coarse else 1e-3
    if not abs(together - mean) > tolerance * scale + 1e-12:
        return
    raise NotAMeanError(
        f"loss_fn must return the mean of its rows' losses, but {len(rows) * copies} rows give {together:.6g} "
        f"together and {mean:.6g} on average alone. If it sums over the rows, use .mean() or reduction='mean'. "
        "Other causes: shapes (n, 1) and (n,) that broadcast, class weights, and statistics of the batch."
    )


def _choose_layout(objective: Objective, fields: list[Tensor]) -> None:
    """Give the loss sparse rows if it gets the same gradient from them as from dense ones."""
    schema = objective.history.schema
    sparse = [
        as_csr(rows) if field.sparse else rows for rows, field in zip(fields, schema.fields, strict=True)
    ]
    expected = objective.operator([field.clone() for field in fields])
    objective.takes_sparse = True
    try:
        error = torch.dist(objective.operator(sparse), expected)
        objective.takes_sparse = bool(error <= 1e-3 * torch.linalg.vector_norm(expected))
    except (RuntimeError, TypeError, IndexError):
        objective.takes_sparse = False
