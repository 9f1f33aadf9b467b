"""Scalar expressions and index arithmetic. Equal expressions are one object, which merges repeated work."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import torch

from torch_cminimax._engine.tracing.unsupported import Unsupported

_TYPE_NAMES = {
    torch.float32: "f32",
    torch.float64: "f64",
    torch.int64: "i64",
    torch.int32: "i32",
    torch.int16: "i16",
    torch.int8: "i8",
    torch.uint8: "u8",
    torch.bool: "b1",
}
UNBOUNDED = 1 << 62


def type_name(dtype: torch.dtype) -> str:
    if dtype not in _TYPE_NAMES:
        raise Unsupported(f"it computes in {dtype}")
    return _TYPE_NAMES[dtype]


@dataclass(eq=False)
class Buffer:
    """Flat memory. ``varies`` says whether it can differ from one inner step to the next."""

    size: int
    dtype: torch.dtype
    varies: bool

    @property
    def type_name(self) -> str:
        return type_name(torch.uint8 if self.dtype == torch.bool else self.dtype)


class Expr:
    """``template`` formatted with the code of ``args``. One with a ``buffer`` loads from it at ``args[0]``."""

    _interned: ClassVar["WeakValueDictionary[Any, Expr]"] = WeakValueDictionary()

    template: str
    args: tuple["Expr | Index", ...]
    dtype: torch.dtype
    buffer: Buffer | None
    bounds: tuple[int, int]
    value: float | None
    loads: frozenset["Expr"]
    loops: frozenset["Expr"]
    varies: bool

    def __new__(
        cls,
        template: str,
        args: tuple["Expr | Index", ...],
        dtype: torch.dtype,
        *,
        buffer: Buffer | None = None,
        bounds: tuple[int, int] = (-UNBOUNDED, UNBOUNDED),
        value: float | None = None,
    ) -> "Expr":
        key = (template, args, dtype, buffer, bounds)
        self = cls._interned.get(key)
        if self is None:
            self = cls._interned[key] = super().__new__(cls)
            self.template, self.args, self.dtype, self.buffer = template, args, dtype, buffer
            self.bounds, self.value = bounds, value
            parts = self.parts()
            self.loads = frozenset([self] if buffer else []).union(*(part.loads for part in parts))
            self.loops = frozenset().union(*(part.loops for part in parts))
            self.varies = bool(buffer and buffer.varies) or any(part.varies for part in parts)
        return self

    def parts(self) -> list["Expr"]:
        return [part for arg in self.args for part in ([arg] if isinstance(arg, Expr) else arg.terms)]

    def to(self, dtype: torch.dtype) -> "Expr":
        if dtype == self.dtype:
            return self
        if self.value is not None and math.isfinite(self.value):
            return literal(self.value, dtype)
        return Expr("{0} != 0" if dtype == torch.bool else type_name(dtype) + "({0})", (self,), dtype)

    def _binary(self, symbol: str, other: "Expr | float", dtype: torch.dtype | None = None) -> "Expr":
        template = "{0} " + symbol + " {1}"
        if dtype is None and not self.dtype.is_floating_point and self.dtype != torch.int64:
            template = (
                f"{type_name(self.dtype)}({template})"  # Kernels compute with whole numbers in 64 bits.
            )
        return Expr(template, (self, self._like(other)), dtype or self.dtype)

    def _like(self, other: "Expr | float") -> "Expr":
        return other if isinstance(other, Expr) else literal(other, self.dtype)

    def __add__(self, other: "Expr | float") -> "Expr":
        other = self._like(other)
        return self if other.value == 0 else other if self.value == 0 else self._binary("+", other)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return self if self._like(other).value == 0 else self._binary("-", other)

    def __mul__(self, other: "Expr | float") -> "Expr":
        other = self._like(other)
        return self if other.value == 1 else other if self.value == 1 else self._binary("*", other)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return self if self._like(other).value == 1 else self._binary("/", other)

    def __floordiv__(self, other: "Expr") -> "Expr":
        return self._binary("//", other)

    def __mod__(self, other: "Expr") -> "Expr":
        return self._binary("%", other)

    def __neg__(self) -> "Expr":
        return self * -1

    def __and__(self, other: "Expr") -> "Expr":
        return self._binary("&", other)

    def __or__(self, other: "Expr") -> "Expr":
        return self._binary("|", other)

    def compare(self, symbol: str, other: "Expr | float") -> "Expr":
        return self._binary(symbol, other, torch.bool)

    def call(self, function: str, *others: "Expr") -> "Expr":
        places = ", ".join(f"{{{k}}}" for k in range(len(others) + 1))
        return Expr(f"{type_name(self.dtype)}({function}({places}))", (self, *others), self.dtype)


def literal(value: float, dtype: torch.dtype) -> Expr:
    value = float(value) if dtype.is_floating_point else bool(value) if dtype == torch.bool else int(value)
    return Expr(f"{type_name(dtype)}({value!r})", (), dtype, value=value)


def select(condition: Expr, chosen: Expr, otherwise: Expr | float) -> Expr:
    return Expr("select({0}, {1}, {2})", (condition, chosen, chosen._like(otherwise)), chosen.dtype)


def add_in_order(a: Expr, b: Expr) -> Expr:
    """A sum that is never regrouped with its neighbours."""
    if not a.dtype.is_floating_point or 0 in (a.value, b.value):
        return a + b
    return Expr("add_in_order({0}, {1})", (a, b), a.dtype)


def _extreme(symbol: str, a: Expr, b: Expr | float) -> Expr:
    """As in torch, a NaN on either side is the result."""
    b = a._like(b)
    if b.value is not None and not math.isnan(b.value):
        return select(b.compare(symbol, a), b, a)
    wins = a.compare(symbol, b)
    return select(wins | a.compare("!=", a) if a.dtype.is_floating_point else wins, a, b)


def maximum(a: Expr, b: Expr | float) -> Expr:
    return _extreme(">", a, b)


def minimum(a: Expr, b: Expr | float) -> Expr:
    return _extreme("<", a, b)


def load(buffer: Buffer, index: "Index") -> Expr:
    return Expr(
        "{buffer}[{0}]" + " != 0" * (buffer.dtype == torch.bool), (index,), buffer.dtype, buffer=buffer
    )


def loop_variable(depth: int, extent: int) -> Expr:
    variable = Expr(f"i{depth}", (), torch.int64, bounds=(0, extent - 1))
    variable.loops = frozenset([variable])
    return variable


def inner_step() -> Expr:
    step = Expr("t", (), torch.int64, bounds=(0, UNBOUNDED))
    step.varies = True
    return step


class Index:
    """A constant plus whole multiples of integer expressions. Their bounds let most divisions cancel."""

    __slots__ = ("_key", "constant", "terms")

    def __init__(self, constant: int = 0, terms: dict[Expr, int] | None = None) -> None:
        self.constant = constant
        self.terms = {term: factor for term, factor in (terms or {}).items() if factor}
        self._key = (constant, tuple(self.terms.items()))

    @classmethod
    def of(cls, term: Expr, low: int | None = None, high: int | None = None) -> "Index":
        """``term`` as an index, with the bounds that it is known to keep."""
        if low is not None and high is not None:
            term = Expr("{0}", (term,), torch.int64, bounds=(low, high))
        return cls(0, {term: 1})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def bounds(self) -> tuple[int, int]:
        ends = [sorted(factor * end for end in term.bounds) for term, factor in self.terms.items()]
        return self.constant + sum(low for low, _ in ends), self.constant + sum(high for _, high in ends)

    def expr(self) -> Expr:
        return Expr("{0}", (self,), torch.int64, bounds=self.bounds)

    def __add__(self, other: "Index | int") -> "Index":
        if isinstance(other, int):
            return Index(self.constant + other, self.terms)
        terms = {
            term: self.terms.get(term, 0) + other.terms.get(term, 0) for term in self.terms | other.terms
        }
        return Index(self.constant + other.constant, terms)

    def __mul__(self, factor: int) -> "Index":
        return Index(self.constant * factor, {term: own * factor for term, own in self.terms.items()})

    def __divmod__(self, divisor: int) -> tuple["Index", "Index"]:
        whole = Index(0, {term: f // divisor for term, f in self.terms.items() if f % divisor == 0})
        rest = Index(self.constant, {term: f for term, f in self.terms.items() if f % divisor})
        low, high = (end // divisor for end in rest.bounds)
        if low == high:
            return whole + low, rest + -low * divisor
        quotient = Expr(f"({{0}}) // {divisor}", (rest,), torch.int64, bounds=(low, high))
        remainder = Expr(f"({{0}}) % {divisor}", (rest,), torch.int64, bounds=(0, divisor - 1))
        return whole + Index.of(quotient), Index.of(remainder)
