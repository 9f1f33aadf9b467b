"""Checks that the loss is a mean of row losses, which every method here relies on."""

import math
from collections.abc import Callable
from contextlib import suppress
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
    """Stops BatchNorm before it changes its running statistics."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        refuse_batch_statistics(func, kwargs or {})
        return func(*args, **(kwargs or {}))


class _Gauge(Watch):
    """Also notes how coarse the loss's rounding is."""

    saw_half = False
    rounding = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if not torch.compiler.is_compiling() and isinstance(result, Tensor) and result.is_floating_point():
            self.saw_half |= result.dtype.itemsize < 4
            if result.ndim <= 1 and result.layout == torch.strided:  # The terms that a loss is summed from.
                with suppress(RuntimeError):  # It is empty, or has no value of its own, as under vmap.
                    largest = float(result.detach().nan_to_num(0.0, 0.0, 0.0).abs().max())
                    self.rounding = max(self.rounding, largest * torch.finfo(result.dtype).eps)
        return result


def vet(objective: Objective, z: Tensor) -> None:
    """Try the loss on a few rows: at first, and whenever the rows or the stages have doubled."""
    rows, (uses_then, rows_then) = len(objective.history), objective.vetted_at
    objective.uses += 1
    if objective.uses < 2 * uses_then and rows < 2 * rows_then:
        return
    with randomness.seeded(0, z.device), objective.borrowed():
        spread = torch.linspace(0, rows - 1, min(rows, _ROWS), dtype=torch.float64, device="cpu").long()
        fields = objective.history.take_dense(spread)
        objective.first_row = [field[:1].clone() for field in fields]
        if z.is_meta:
            return
        if objective.projects:
            # Away from the start, where a loss is often zero or the same for all rows.
            objective.move_to(objective.space.project(z + 0.1 * torch.rand_like(z) / math.sqrt(len(z))))
        if not rows_then:
            _choose_dtype(objective, fields)
        _require_mean(objective, fields)
        if not rows_then and any(field.sparse for field in objective.history.schema.fields):
            _choose_layout(objective, objective.first_row)
    objective.vetted_at = objective.uses, rows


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
    """Float64 rows are cast to a float32 model's dtype, and others only if the loss cannot take them as they are."""
    wanted = objective.space.model_dtype
    others = {field.dtype for field in fields if field.is_floating_point()} - {wanted}
    preferred = wanted == torch.float32 and torch.float64 in others
    choices = [preferred, not preferred] if others else [False]
    for objective.casts_rows in choices:
        try:
            _value(objective, fields, [0], Watch())
            return
        except NotAMeanError:
            raise
        except (RuntimeError, ValueError, IndexError) as error:
            if objective.casts_rows == choices[-1]:
                shapes = ", ".join(str((1, *field.shape[1:])) for field in fields)
                error.add_note(
                    f"loss_fn failed on one row, given as {shapes}. It must take any number of rows, so use "
                    "squeeze(-1) and not squeeze(). If the rows are wrong, call optimizer.discard_waiting()."
                )
                raise


def _require_mean(objective: Objective, fields: list[Tensor]) -> None:
    watch, rows = _Gauge(), list(range(len(fields[0])))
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
    tolerance = _COPIES / 3 if is_random else 5e-2 if coarse else 2e-4
    if not abs(together - mean) > tolerance * scale + 30 * watch.rounding + 1e-12:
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
