"""Checks that the loss is a mean of row losses, where a method or a part of the loss relies on that."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine import randomness
from torch_cminimax._engine.checks.divisors import IGNORED, Divisors, Site
from torch_cminimax._engine.checks.watch import Watch
from torch_cminimax._engine.checks.workload import Workload
from torch_cminimax._engine.indices import guarding_indices, require_valid_indices
from torch_cminimax._engine.objective import Objective, without_a_graph
from torch_cminimax._errors import NotAMeanError
from torch_cminimax._history.batches import tensors_of
from torch_cminimax._history.sparse import as_csr
from torch_cminimax._tensors import holds, row_numbers

_ROWS = 8
_MOST_BYTES = 8 << 20
_COPIES = 16
_BLOCK_ROWS = 256
_NETWORKS_WAIT = 64
"""A network's calls are dear, so it is tried again only when the stages have grown so many times."""


class _Gauge(Watch):
    """Also notes how coarse the loss's rounding is."""

    def __init__(self, is_on: bool = True) -> None:
        super().__init__()
        self._is_on = is_on
        self.saw_half = False
        self.rounding = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if not self._is_on or torch.compiler.is_compiling():
            return result
        if isinstance(result, Tensor) and result.is_floating_point():
            self.saw_half |= result.dtype.itemsize < 4
            if result.ndim <= 1 and result.layout == torch.strided:  # The terms that a loss is summed from.
                with suppress(RuntimeError):  # It is empty, or has no value of its own, as under vmap.
                    largest = float(result.detach().nan_to_num(0.0, 0.0, 0.0).abs().max())
                    self.rounding = max(self.rounding, largest * torch.finfo(result.dtype).eps)
        return result


def vet(objective: Objective, z: Tensor) -> None:
    """Try the loss on a few rows, at first and whenever the rows or the stages have doubled.

    If a row could change what the loss divides by, every new row is tried too.
    """
    history = objective.history
    (uses_then, rows_then) = objective.vetted_at
    held = len(history)
    objective.uses += 1
    if objective.promise is not None:
        is_due = not rows_then
    elif objective.for_networks:
        is_due = objective.uses >= _NETWORKS_WAIT * uses_then
    else:
        is_due = objective.uses >= 2 * uses_then or held >= 2 * rows_then
    if is_due:
        searching = objective.norms.searching()
        with guarding_indices(z.device), randomness.seeded(0, z.device), objective.borrowed(), searching:
            _try_a_few_rows(objective, z, is_first=not rows_then)
        objective.vetted_at = objective.uses, held
    require_valid_indices(objective, range(history.vetted, held))
    if objective.telling_fields != ():
        for start in range(history.vetted, held, _BLOCK_ROWS):
            _try_new_rows(objective, range(start, min(start + _BLOCK_ROWS, held)))
    history.vetted = held


def _try_a_few_rows(objective: Objective, z: Tensor, is_first: bool) -> None:
    rows = len(objective.history)
    most = max(2, objective.history.schema.rows_in(_MOST_BYTES, stay_sparse=False))
    spread = torch.linspace(0, rows - 1, min(rows, _ROWS, most), dtype=torch.float64, device="cpu").long()
    fields = objective.history.take_dense(spread)
    objective.first_row = [field[:1].clone() for field in fields]
    if z.is_meta:
        return
    if objective.projects:
        # Away from the start, where a loss is often zero or the same for all rows.
        objective.move_to(objective.space.project(z + 0.1 * torch.rand_like(z) / math.sqrt(len(z))))

    # A network's loss may compare the rows of a batch, and so needs two.
    tried = [0, len(spread) - 1] if objective.for_networks else [0]

    def first_value() -> float:
        with randomness.seeded(0, z.device):
            return (
                _choose_dtype(objective, fields, tried)
                if is_first
                else _value(objective, fields, tried, Watch())
            )

    objective.side_effects.find(first_value)
    if objective.needs_mean:
        if not objective.history.schema.is_packed:
            _study_divisors(objective, fields)
        if not _is_plainly_a_mean(objective, fields):
            _require_mean(objective, fields, _Gauge())
    if is_first and any(field.sparse for field in objective.history.schema.fields):
        _choose_layout(objective, objective.first_row)


def _study_divisors(objective: Objective, fields: list[Tensor]) -> None:
    once, twice = (_divisors(objective, _copies(objective.first_row, count)) for count in (1, 2))
    objective.per_row_divisors = once.per_row(twice)
    objective.telling_fields = twice.telling_fields(objective.per_row_divisors)
    if objective.telling_fields != ():
        _require_equal_divisors(objective, fields)


def _try_new_rows(objective: Objective, rows: range) -> None:
    history = objective.history
    telling = objective.telling_fields
    fields = history.viewed(rows) or history.take_dense(row_numbers(rows))
    if telling is None or any(holds(fields[k], IGNORED) for k in telling):
        _require_equal_divisors(objective, fields)


def _divisors(objective: Objective, fields: list[Tensor]) -> Divisors:
    def evaluate() -> Divisors:
        batch = [field.clone() for field in fields]
        with randomness.seeded(0, objective.space.device), Divisors(batch) as divisors:
            objective.loss(batch)
        return divisors

    return without_a_graph(evaluate)


def _require_equal_divisors(objective: Objective, fields: list[Tensor]) -> None:
    """Compare these rows with as many copies of the first. Unlike a check of values, this serves a random loss."""

    def faults(fields: list[Tensor]) -> list[Site]:
        expected = _divisors(objective, _copies(objective.first_row, len(fields[0])))
        return [
            s for s in _divisors(objective, fields).faults(expected) if s not in objective.per_row_divisors
        ]

    if not faults(fields):
        return
    while half := len(fields[0]) // 2:
        front = [field[:half] for field in fields]
        fields = front if faults(front) else [field[half:] for field in fields]
    # This row may take a branch that the first did not.
    per_row = _divisors(objective, fields).per_row(_divisors(objective, _copies(fields, 2)))
    causes = [site for site in faults(fields) if site not in per_row]
    pair = [torch.cat(both) for both in zip(objective.first_row, fields, strict=True)]
    try:
        is_proven = _require_mean(objective, pair, _Gauge())  # The loss may multiply by its divisor again.
    except NotAMeanError:
        if not causes:
            raise
        is_proven = False
    if causes and not is_proven:
        raise causes[0].refusal()


def _copies(row: list[Tensor], count: int) -> list[Tensor]:
    return [field[[0] * count] for field in row]


def _value(objective: Objective, fields: list[Tensor], rows: list[int], watch: Watch) -> float:
    def evaluate() -> Any:
        batch = [field[rows] for field in fields]
        with watch:
            return objective.loss(batch)

    loss = without_a_graph(evaluate)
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


def _choose_dtype(objective: Objective, fields: list[Tensor], rows: list[int]) -> float:
    """Float64 rows are cast to a float32 model's dtype, and others only if the loss cannot take them as they are.

    Returns the loss of ``rows``, and notes how much work it was.
    """
    wanted = objective.space.model_dtype
    tensors = list(tensors_of(objective.history.schema.build([field[rows] for field in fields])))
    others = {tensor.dtype for tensor in tensors if tensor.is_floating_point()} - {wanted}

    def value() -> float:
        loss = _value(objective, fields, rows, workload := Workload())
        objective.is_heavy = objective.for_networks and (
            workload.is_heavy or objective.history.schema.is_packed
        )
        return loss

    preferred = wanted == torch.float32 and torch.float64 in others
    objective.casts_rows = preferred
    if others:
        try:
            return value()
        except NotAMeanError:
            raise
        except (RuntimeError, ValueError, IndexError):
            objective.casts_rows = not preferred
    try:
        return value()
    except (RuntimeError, ValueError, IndexError) as error:
        if not isinstance(error, NotAMeanError):
            shapes = ", ".join(str(tuple(tensor.shape)) for tensor in tensors)
            which = "one row" if len(rows) == 1 else "two rows"
            error.add_note(
                f"loss_fn failed on {which}, given as {shapes}. It must take any number of rows, so use "
                "squeeze(-1) and not squeeze(). If the rows are wrong, call optimizer.discard_waiting()."
            )
        raise


def _is_plainly_a_mean(objective: Objective, fields: list[Tensor]) -> bool:
    """With no allowance for rounding, which takes longer to gauge than the loss takes to run."""
    try:
        _require_mean(objective, fields, _Gauge(is_on=False))
    except NotAMeanError:
        return False
    return True


def _require_mean(objective: Objective, fields: list[Tensor], watch: _Gauge) -> bool:
    """Returns whether the rows' losses differ enough for their agreement to prove something."""
    rows = list(range(len(fields[0])))
    generators = randomness.get_state(objective.space.device)
    singles = [_value(objective, fields, [row], watch) for row in rows]
    is_random = randomness.have_moved(generators, objective.space.device)
    finite = [row for row in rows if math.isfinite(singles[row])]
    if len(finite) < len(rows):
        if not is_random and math.isfinite(together := _value(objective, fields, rows * 2, watch)):
            raise _disagreement(2 * len(rows), together, sum(singles) / len(rows))
        if not finite:
            return False  # The stage will say that it is not finite.
        rows = finite
        singles = [singles[row] for row in finite]
    is_random |= any(_value(objective, fields, rows[:1], watch) != singles[0] for _ in range(3))
    copies = _COPIES if is_random else 2
    if is_random:
        singles += [_value(objective, fields, [row], watch) for row in rows * (_COPIES // len(rows))]
    together = _value(objective, fields, rows * copies, watch)
    mean = sum(singles) / len(singles)
    scale = sum(map(abs, singles)) / len(singles)
    coarse = watch.saw_half or objective.space.device.type != "cpu"
    # A random loss can only be told from a sum, which is many times larger.
    tolerance = _COPIES / 3 if is_random else 5e-2 if coarse else 2e-4
    allowed = tolerance * scale + 30 * watch.rounding + 1e-12
    if abs(together - mean) > allowed or (math.isnan(together) and not is_random):
        raise _disagreement(len(rows) * copies, together, mean)
    return max(singles) - min(singles) > 100 * allowed


def _disagreement(rows: int, together: float, mean: float) -> NotAMeanError:
    return NotAMeanError(
        f"loss_fn must return the mean of its rows' losses, but {rows} rows give {together:.6g} together and "
        f"{mean:.6g} on average alone. If it sums over the rows, use .mean() or reduction='mean'. Other causes: "
        "shapes (n, 1) and (n,) that broadcast, a mean over weights or a mask, and statistics of the batch."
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
