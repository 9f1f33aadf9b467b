"""Arithmetic on typed scalars, as LLVM instructions. It follows Python and torch where C would differ."""

from dataclasses import dataclass
from typing import Any

from llvmlite import ir

# Reordering lets sums be vectorized and common factors merge. Nothing assumes finite numbers, so a divergence
# still shows, and a division stays one, so that floor(k / 49) is exact.
_FAST = ("contract", "nsz", "reassoc")

TYPES = {"b1": ir.IntType(1), "u8": ir.IntType(8), "f32": ir.FloatType(), "f64": ir.DoubleType()}
TYPES |= {f"i{bits}": ir.IntType(bits) for bits in (8, 16, 32, 64)}
_INTRINSICS = {
    "exp",
    "log",
    "log2",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "pow",
    "floor",
    "ceil",
    "trunc",
    "rint",
    "fabs",
}
_ON_REALS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_ON_INTEGERS = {"+": "add", "-": "sub", "*": "mul", "&": "and_", "|": "or_"}


@dataclass(frozen=True)
class Scalar:
    """A value and the name of its type. That of a pointer is a star, then the type that it points to."""

    value: Any
    kind: str

    @property
    def is_real(self) -> bool:
        return self.kind[0] == "f"


def llvm_type(kind: str) -> Any:
    return TYPES[kind[1:]].as_pointer() if kind[0] == "*" else TYPES[kind]


def constant(number: float) -> Scalar:
    kind = "b1" if isinstance(number, bool) else "i64" if isinstance(number, int) else "f64"
    return Scalar(TYPES[kind](number), kind)


class Arithmetic:
    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def cast(self, x: Scalar, kind: str) -> Scalar:
        if x.kind == kind:
            return x
        if kind == "b1":
            return self.compare("!=", x, constant(0))
        builder, target, is_signed = self._builder, TYPES[kind], x.kind[0] == "i"
        if kind[0] == "f":
            if x.is_real:
                convert = builder.fpext if kind == "f64" else builder.fptrunc
            else:
                convert = builder.sitofp if is_signed else builder.uitofp
        elif x.is_real:  # The plain instruction is undefined on NaN, which could then reach an index.
            whole = self.external(f"llvm.fptosi.sat.i64.{x.kind}", TYPES["i64"], x.value)
            return self.cast(Scalar(whole, "i64"), kind)
        elif TYPES[x.kind].width > target.width:
            convert = builder.trunc
        else:
            convert = builder.sext if is_signed else builder.zext
        return Scalar(convert(x.value, target), kind)

    def _alike(self, *operands: Scalar) -> list[Scalar]:
        """In one type: the widest real one among them, or else int64."""
        kinds = {x.kind for x in operands}
        return [self.cast(x, next((k for k in ("f64", "f32") if k in kinds), "i64")) for x in operands]

    def binary(self, symbol: str, a: Scalar, b: Scalar, flags: tuple[str, ...] = _FAST) -> Scalar:
        if not (symbol in "&|" and a.kind == b.kind == "b1"):
            a, b = self._alike(a, b)
        if symbol in ("//", "%"):
            return self._divide_down(a, b)[symbol == "%"]
        if symbol == "/" and not a.is_real:
            a, b = self.cast(a, "f64"), self.cast(b, "f64")
        if a.is_real:
            return Scalar(getattr(self._builder, _ON_REALS[symbol])(a.value, b.value, flags=flags), a.kind)
        return Scalar(getattr(self._builder, _ON_INTEGERS[symbol])(a.value, b.value), a.kind)

    def _divide_toward_zero(self, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
        """The quotient, and the rest, which has the dividend's sign."""
        zero, one = constant(0), constant(1)
        if a.is_real:
            rest = Scalar(self._builder.frem(a.value, b.value), a.kind)
            whole = self.binary("/", self.binary("-", a, rest, ()), b, ())
            quotient = self.select(
                self.compare("==", b, zero), self.binary("/", a, b), self.function("rint", whole)
            )
        else:
            # The processor traps on a divisor of 0, and on -1 for the least number.
            traps = self.binary("|", self.compare("==", b, zero), self.compare("==", b, constant(-1)))
            divisor = self.select(traps, one, b).value
            rest = Scalar(self._builder.srem(a.value, divisor), a.kind)
            whole = Scalar(self._builder.sdiv(a.value, divisor), a.kind)
            quotient = self.select(traps, self.binary("*", a, b), whole)
        return quotient, rest

    def _divide_down(self, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
        """The quotient rounded down, and the rest, which has the divisor's sign."""
        (quotient, rest), zero = self._divide_toward_zero(a, b), constant(0)
        signs_differ = self.compare("!=", self.compare("<", rest, zero), self.compare("<", b, zero))
        is_off = self.binary("&", signs_differ, self.compare("!=", rest, zero))
        return self.binary("-", quotient, is_off, ()), self.select(
            is_off, self.binary("+", rest, b, ()), rest
        )

    def compare(self, symbol: str, a: Scalar, b: Scalar) -> Scalar:
        (a, b), builder = self._alike(a, b), self._builder
        on_reals = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        return Scalar((on_reals if a.is_real else builder.icmp_signed)(symbol, a.value, b.value), "b1")

    def select(self, condition: Scalar, chosen: Scalar, otherwise: Scalar) -> Scalar:
        if chosen.kind != otherwise.kind:
            chosen, otherwise = self._alike(chosen, otherwise)
        return Scalar(self._builder.select(condition.value, chosen.value, otherwise.value), chosen.kind)

    def function(self, name: str, *operands: Scalar) -> Scalar:
        """``abs``, ``min``, ``max``, ``fmod``, or a function of C's mathematical library."""
        a, b = (alike := self._alike(*operands))[0], alike[-1]
        if name in ("min", "max"):
            return self.select(self.compare("<" if name == "min" else ">", a, b), a, b)
        if name == "abs" and not a.is_real:
            return self.function("max", a, self.binary("-", constant(0), a))
        if name == "fmod":
            return self._divide_toward_zero(a, b)[1]
        if not a.is_real:
            return self.function(name, *(self.cast(x, "f64") for x in alike))
        name = "fabs" if name == "abs" else name
        symbol = f"llvm.{name}.{a.kind}" if name in _INTRINSICS else name + "f" * (a.kind == "f32")
        return Scalar(self.external(symbol, TYPES[a.kind], *(x.value for x in alike)), a.kind)

    def external(self, name: str, result: Any, *arguments: Any) -> Any:
        module = self._builder.module
        if name not in module.globals:
            function = ir.Function(module, ir.FunctionType(result, [x.type for x in arguments]), name)
            if not name.startswith(("llvm.", "aoti_torch_")):
                function.attributes.add("readnone")  # Nothing reads errno, so a call may be hoisted.
                function.attributes.add("nounwind")
        return self._builder.call(module.globals[name], arguments)
