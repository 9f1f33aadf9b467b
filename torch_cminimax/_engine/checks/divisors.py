"""What a loss divides by. In a mean over rows, none of it depends on which rows the batch holds."""

import cmath
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cminimax._engine.checks.watch import Watch
from torch_cminimax._engine.tracing.recording import converts_to_python, tensors_in
from torch_cminimax._engine.tracing.unsupported import users_call, users_frame
from torch_cminimax._errors import NotAMeanError

IGNORED = -100
"""torch's default ``ignore_index``."""

_MOST_VALUES = 4096
"""A larger divisor is taken for one of each row."""

_DIVISIONS = {"div", "divide", "true_divide", "truediv", "itruediv"}
_INVERSIONS = {"rtruediv", "rdiv", "reciprocal", "rsqrt"}
_SELECTIONS = {"masked_select", "nonzero", "argwhere", "unique", "nanmean"}
_BY_CLASS = {"cross_entropy", "nll_loss", "linear_cross_entropy"}

_REMEDIES = {
    "labels": "divides by the number of targets other than ignore_index. Pass reduction='none' and add .mean()",
    "weights": (
        "divides by the sum of the batch's weights. Pass reduction='none' and add .mean(). For classes of "
        "equal weight, use torch_cminimax.losses.Balanced"
    ),
    "other": (
        "divides by a number that depends on the rows, as a mean over a mask or over weights does. Write "
        "(losses * mask).mean(), or for each row's own mean ((losses * mask).sum(1) / mask.sum(1)).mean()"
    ),
}


class Site(NamedTuple):
    """A place in the user's code that divides."""

    call: str
    kind: str
    instruction: int = 0

    def refusal(self) -> NotAMeanError:
        return NotAMeanError(
            f"loss_fn must return the mean of its rows' losses, but {self.call} {_REMEDIES[self.kind]}."
        )


class Divisors(Watch):
    """Notes the divisors in one call of the loss on ``fields``.

    Attributes:
        found: All values that each site divides by.
    """

    def __init__(self, fields: Sequence[Tensor]) -> None:
        super().__init__()
        self.found: defaultdict[Site, list[float]] = defaultdict(list)
        self._varying: set[Site] = set()
        self._label_fields: set[int] = set()
        self._selects = self._writes_ignored = False
        # The fields that each tensor was made from. The tensors are held so that their ids stay theirs.
        self._sources = {id(field): (field, {k}) for k, field in enumerate(fields)}

    def per_row(self, with_more_rows: "Divisors") -> set[Site]:
        """The sites that have divisors for each row. Those divide only that row's loss, and may vary."""
        sites = self.found.keys() | with_more_rows.found.keys()
        return {s for s in sites if len(self.found.get(s, ())) != len(with_more_rows.found.get(s, ()))}

    def telling_fields(self, per_row: set[Site]) -> tuple[int, ...] | None:
        """The fields in which a value of ``IGNORED`` could change a divisor, or None if other values could too."""
        if self._selects or self._varying - per_row or (self._writes_ignored and self._label_fields):
            return None
        return tuple(self._label_fields)

    def faults(self, expected: "Divisors") -> list[Site]:
        """The sites that divide by zero or by something else than ``expected``, or that only one of the two ran."""
        sites = self.found | expected.found
        return [s for s in sites if not _are_close_and_not_zero(self.found.get(s), expected.found.get(s))]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if torch.compiler.is_compiling():
            return result
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        with suppress(RuntimeError):  # Under vmap a tensor has no value of its own, and is one row's.
            if name in _BY_CLASS:
                self._note_targets(
                    func, (*args, *kwargs.values())[1 + (name == "linear_cross_entropy")], kwargs
                )
            else:
                self._writes_ignored |= any(map(self._holds_ignored, (*args, *kwargs.values())))
                self._note(func, name, args, kwargs, result)
        if sources := self._fields_of((args, kwargs)):
            made = args[0] if name == "setitem" else result
            self._sources |= {id(tensor): (tensor, sources) for tensor in tensors_in(made)}
        return result

    def _note_targets(self, func: Any, target: Tensor, options: dict[str, Any]) -> None:
        if not _takes_mean(options) or target.is_floating_point():
            return
        weight, ignored = options.get("weight"), options.get("ignore_index")
        if weight is not None and weight.min() != weight.max():
            raise Site(f"with weight=, {users_call(func)}", "weights").refusal()
        ignored = IGNORED if ignored is None else ignored
        self._add(func, "labels", (target.long() != ignored).sum(), weight is not None or ignored != IGNORED)
        self._label_fields |= self._fields_of(target)

    def _note(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        if not self._fields_of((args, kwargs)):
            return
        inputs = (*args, *kwargs.values())
        by_mask = name == "getitem" and any(t.dtype == torch.bool for t in tensors_in(inputs[1]))
        by_value = name in _SELECTIONS or (name == "where" and len(inputs) == 1) or converts_to_python(func)
        self._selects |= by_mask or by_value
        if (divisor := _divisor_of(name, inputs, kwargs)) is not None:
            varies = bool(self._fields_of(inputs[0] if name == "normalize" else divisor))
            if isinstance(divisor, Real) or (varies and divisor.numel() <= _MOST_VALUES):
                self._add(func, "other", divisor, varies)
        elif name in ("mse_loss", "l1_loss") and kwargs.get("weight") is not None and _takes_mean(kwargs):
            self._add(func, "weights", kwargs["weight"].sum(), varies=True)
        elif name == "nanmean":
            self._add(
                func,
                "other",
                inputs[0].isfinite().sum(args[1] if args[1:] else kwargs.get("dim")),
                varies=True,
            )
        elif (name == "mean" or _takes_mean(kwargs)) and 0 < result.numel() <= _MOST_VALUES:
            self._add(func, "other", torch.full(result.shape, inputs[0].numel()), varies=False)

    def _add(self, func: Any, kind: str, divisor: Any, varies: bool) -> None:
        site = Site(users_call(func), kind, users_frame().f_lasti)
        self.found[site] += divisor.flatten().tolist() if isinstance(divisor, Tensor) else [divisor]
        if varies:
            self._varying.add(site)

    def _fields_of(self, value: Any) -> set[int]:
        known = (self._sources.get(id(tensor)) for tensor in tensors_in(value))
        return {field for entry in known if entry for field in entry[1]}

    def _holds_ignored(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            is_table = value.dtype == torch.int64 and not self._fields_of(value)
            return is_table and bool((value == IGNORED).any())
        return isinstance(value, int) and value == IGNORED


def _divisor_of(name: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if name in _DIVISIONS:
        return inputs[1]
    if name in _INVERSIONS or (name == "pow" and isinstance(inputs[1], Real) and inputs[1] < 0):
        return inputs[0]
    return inputs[0].norm(options["p"], options["dim"]) if name == "normalize" else None


def _takes_mean(options: dict[str, Any]) -> bool:
    legacy = [options.get("size_average"), options.get("reduce")] if "reduction" in options else [None, None]
    if legacy != [None, None]:
        return False not in legacy
    return options.get("reduction") in ("mean", "batchmean")


def _are_close_and_not_zero(these: list[float] | None, those: list[float] | None) -> bool:
    if these is None or those is None or len(these) != len(those):
        return False
    return all(a and cmath.isclose(a, b, rel_tol=1e-5) for a, b in zip(these, those, strict=True))
