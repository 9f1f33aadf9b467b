"""What a comparison can measure, and how a curve becomes one figure."""

import math
import pkgutil
import statistics
from collections.abc import Callable, Sequence

import torch

import torch_cminimax
from torch_cminimax._history import Batch
from torch_cminimax._learner.measures import on_held_out_rows
from torch_cminimax._runs.rows import Rows
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem

_ERRORS = ("gradient_mapping", "duality_gap", "frank_wolfe_gap")
_LEAST_ERROR = 1e-16  # An exact zero would decide a geometric mean alone.


def measure(
    names: Sequence[str],
    optimizer: ContinualOptimizer,
    problem: Problem,
    seen: Callable[[], Batch],
    held_out: Rows | None,
) -> dict[str, float]:
    """Each metric's value now, or NaN for a counter that this optimizer does not keep."""
    values = _held_out_measures(names, problem, held_out)
    for name in names:
        if name in values:
            continue
        if name in _ERRORS or name == "loss":
            values[name] = getattr(torch_cminimax, "mean_loss" if name == "loss" else name)(optimizer)
        elif "." in name:
            values[name] = float(_function(name)(optimizer, problem, seen()))
        elif hasattr(problem, name):
            with torch.no_grad():
                values[name] = float(getattr(problem, name)(seen()))
        else:
            values[name] = float(getattr(optimizer, name, math.nan))
    return {name: values[name] for name in names}


def require_measurable(
    names: Sequence[str], methods: Sequence[type], problem: Problem, held_out: Rows | None
) -> None:
    named = [*_ERRORS, "loss", *_held_out_measures(names, problem, held_out)]
    for position, name in enumerate(names):
        kept = [isinstance(getattr(method, name, None), property) for method in methods]
        is_counter = all(kept) if position == 0 else any(kept)
        is_problems = callable(getattr(type(problem), name, None)) and not hasattr(Problem, name)
        if name in ("stage", "samples", "ifo", "seconds"):
            raise ValueError(f"Every comparison records {name}, so leave it out of --metrics.")
        if "." in name:
            _function(name)
        elif name.startswith("held_out_") and held_out is None:
            raise ValueError(f"The metric {name} needs rows to measure on. Give --held-out.")
        elif not (name in named or is_counter or is_problems):
            raise ValueError(
                f"There is no metric {name!r} here. Choose from {', '.join(named)}, a counter of the "
                "optimizers, a method of the problem, or the dotted path of a function."
            )


def average(name: str, values: Sequence[float]) -> float:
    """The geometric mean of an error, and the plain mean of anything else."""
    if name in _ERRORS:
        return statistics.geometric_mean(max(value, _LEAST_ERROR) for value in values)
    return statistics.fmean(values)


def badness(name: str, value: float) -> float:
    return -value if name.endswith(("accuracy", "auc")) else value


def _function(path: str) -> Callable[..., float]:
    try:
        function = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise ValueError(f"The metric {path} cannot be imported: {error}.") from error
    if not callable(function):
        raise ValueError(f"The metric {path} must be a function of (optimizer, problem, batch).")
    return function


def _held_out_measures(names: Sequence[str], problem: Problem, held_out: Rows | None) -> dict[str, float]:
    if held_out is None or not any(name.startswith("held_out_") for name in names):
        return {}
    with torch.no_grad():
        return on_held_out_rows(problem, [held_out.fields])
