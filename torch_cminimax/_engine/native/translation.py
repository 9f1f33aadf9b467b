"""Translates a kernel's source to LLVM's language.

The source is a small part of Python: loops, branches, scalars and flat memory. A variable has the type of its
first value, and a function is compiled for the types that it is called with. Memory that a function is given must
not overlap, unless it is only read.
"""

import ast
import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir

from torch_cminimax._engine.native import routines, ties
from torch_cminimax._engine.native.scalars import TYPES, Arithmetic, Scalar, constant, llvm_type

_KERNEL_ARGUMENTS = ("*i64", "i64", "i64")
_ALIGNMENT = 64
_SYMBOLS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//"}
_SYMBOLS |= {ast.Mod: "%", ast.BitAnd: "&", ast.BitOr: "|", ast.Eq: "==", ast.NotEq: "!="}
_SYMBOLS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def translate(source: str) -> str:
    """A module whose function ``kernel(addresses, first, last)`` is the source's."""
    module = _Module(source)
    module.function("kernel", _KERNEL_ARGUMENTS)
    return str(module.llvm)


def _signature(kinds: tuple[str, ...]) -> Any:
    return ir.FunctionType(ir.VoidType(), [llvm_type(kind) for kind in kinds])


@cache
def _library() -> list[ast.stmt]:
    return ast.parse(inspect.getsource(routines) + inspect.getsource(ties)).body


class _Module:
    def __init__(self, source: str) -> None:
        self.llvm = ir.Module()
        statements = _library() + ast.parse(source).body
        self.definitions = {node.name: node for node in statements if isinstance(node, ast.FunctionDef)}

    def function(self, name: str, kinds: tuple[str, ...]) -> Any:
        symbol = name if name == "kernel" else ".".join([name, *kinds])
        if symbol not in self.llvm.globals:
            function = ir.Function(self.llvm, _signature(kinds), symbol)
            if name != "kernel":
                function.linkage = "internal"
                # Inlining would weaken the promise that nothing overlaps.
                function.attributes.add("noinline")
                for argument in (a for a, kind in zip(function.args, kinds, strict=True) if kind[0] == "*"):
                    argument.add_attribute("noalias")
            _Function(self, function).define(self.definitions[name], kinds)
        return self.llvm.globals[symbol]


class _Function:
    def __init__(self, module: _Module, function: Any) -> None:
        self._module, self._function = module, function
        self._opening = ir.IRBuilder(function.append_basic_block())
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._arithmetic = Arithmetic(self._builder)
        self._variables: dict[str, Scalar] = {}

    def define(self, definition: ast.FunctionDef, kinds: tuple[str, ...]) -> None:
        for parameter, value, kind in zip(definition.args.args, self._function.args, kinds, strict=True):
            self._assign(ast.Name(parameter.arg), Scalar(value, kind))
        self._run(definition.body[ast.get_docstring(definition) is not None :])
        self._builder.ret_void()
        self._opening.branch(self._function.blocks[1])

    def _run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(sources)):
                for target, value in zip(targets, [self._value(source) for source in sources], strict=True):
                    self._assign(target, value)
            case ast.Assign([target], source):
                self._assign(target, self._value(source))
            case ast.AugAssign(target, operator, source):
                self._assign(target, self._value(ast.BinOp(target, operator, source)))
            case ast.For(variable, ast.Call(ast.Name("range"), limits), body):
                self._count(variable, [self._arithmetic.cast(self._value(x), "i64") for x in limits], body)
            case ast.While(condition, body):
                self._loop(lambda: self._value(condition), lambda: self._run(body))
            case ast.If(condition, body, []):
                with self._builder.if_then(self._arithmetic.cast(self._value(condition), "b1").value):
                    self._run(body)
            case ast.Return(None):
                self._builder.ret_void()
                self._builder.position_at_end(self._function.append_basic_block())
            case ast.Expr(ast.Call(ast.Name(name), arguments)):
                self._procedure(name, [self._value(argument) for argument in arguments])
            case ast.Expr(call):
                self._value(call)
            case _:
                raise SyntaxError(f"a kernel cannot hold {ast.unparse(node)!r}")

    def _count(self, variable: ast.expr, limits: list[Scalar], body: list[ast.stmt]) -> None:
        """A ``for`` over a range that goes upward."""
        start, stop, step = (*[constant(0)] * (len(limits) == 1), *limits, constant(1))[:3]

        def one_pass() -> None:
            self._run(body)
            following = self._builder.add(self._value(variable).value, step.value, flags=["nsw"])
            self._assign(variable, Scalar(following, "i64"))

        self._assign(variable, start)
        self._loop(lambda: self._arithmetic.compare("<", self._value(variable), stop), one_pass)

    def _loop(self, condition: Callable[[], Scalar], one_pass: Callable[[], None]) -> None:
        builder, (test, body, end) = self._builder, (self._function.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(condition().value, body, end)
        builder.position_at_end(body)
        one_pass()
        builder.branch(test)
        builder.position_at_end(end)

    def _procedure(self, name: str, arguments: list[Scalar]) -> None:
        builder, values = self._builder, [argument.value for argument in arguments]
        if name == "prefetch":
            address = builder.bitcast(builder.gep(values[0], values[1:]), llvm_type("*u8"))
            how = map(TYPES["i32"], (0, 3, 1))  # To read, keep close, data.
            self._arithmetic.external("llvm.prefetch.p0", ir.VoidType(), address, *how)
        elif name == "call_kernel_at":
            builder.call(builder.inttoptr(values[0], _signature(_KERNEL_ARGUMENTS).as_pointer()), values[1:])
        else:
            builder.call(self._module.function(name, tuple(argument.kind for argument in arguments)), values)

    def _call_torch(self, name: str, arguments: list[Scalar]) -> Scalar:
        values = [
            self._builder.bitcast(x.value, llvm_type("*u8")) if x.kind[0] == "*" else x.value
            for x in arguments
        ]
        return Scalar(self._arithmetic.external(f"aoti_torch_{name}", TYPES["i32"], *values), "i32")

    def _assign(self, target: ast.expr, value: Scalar) -> None:
        if isinstance(target, ast.Name) and target.id not in self._variables:
            self._variables[target.id] = Scalar(self._opening.alloca(llvm_type(value.kind)), value.kind)
        place = self._place(target)
        self._builder.store(self._arithmetic.cast(value, place.kind).value, place.value)

    def _place(self, node: ast.expr) -> Scalar:
        """The address of a variable or of an entry of memory, with the type of what it holds."""
        if isinstance(node, ast.Name):
            return self._variables[node.id]
        assert isinstance(node, ast.Subscript)
        memory, index = self._value(node.value), self._arithmetic.cast(self._value(node.slice), "i64")
        return Scalar(self._builder.gep(memory.value, [index.value], inbounds=True), memory.kind[1:])

    def _value(self, node: ast.expr) -> Scalar:
        arithmetic = self._arithmetic
        match node:
            case ast.Constant(int() | float() as number):
                return constant(number)
            case ast.Name("inf" | "nan" as name) | ast.Attribute(ast.Name("math"), name):
                return constant(getattr(math, name))
            case ast.Name() | ast.Subscript():
                place = self._place(node)
                return Scalar(self._builder.load(place.value), place.kind)
            case ast.UnaryOp(ast.Not(), operand):
                return arithmetic.compare("==", self._value(operand), constant(0))
            case ast.UnaryOp(ast.USub(), operand):
                return arithmetic.binary("*", self._value(operand), constant(-1), ())
            case ast.BinOp(a, operator, b):
                return arithmetic.binary(_SYMBOLS[type(operator)], self._value(a), self._value(b))
            case ast.Compare(a, [comparison], [b]):
                return arithmetic.compare(_SYMBOLS[type(comparison)], self._value(a), self._value(b))
            case ast.IfExp(condition, a, b) | ast.Call(ast.Name("select"), [condition, a, b]):
                return arithmetic.select(*map(self._value, (condition, a, b)))  # Both sides are evaluated.
            case ast.Call(ast.Name("add_in_order"), [a, b]):
                return arithmetic.binary("+", self._value(a), self._value(b), ("contract",))
            case ast.Call(ast.Name("pointer"), [address, ast.Name(kind)]):
                return Scalar(
                    self._builder.inttoptr(self._value(address).value, llvm_type(f"*{kind}")), f"*{kind}"
                )
            case ast.Call(ast.Name("on_stack"), [ast.Constant(size), ast.Name(kind)]):
                memory = self._opening.alloca(ir.ArrayType(TYPES[kind], size))
                memory.align = _ALIGNMENT if size != 1 else None
                return Scalar(self._builder.bitcast(memory, llvm_type(f"*{kind}")), f"*{kind}")
            case ast.Call(ast.Name(kind), [operand]) if kind in TYPES or kind == "float":
                return arithmetic.cast(self._value(operand), "f64" if kind == "float" else kind)
            case ast.Call(ast.Attribute(ast.Name("libtorch"), name), operands):
                return self._call_torch(name, list(map(self._value, operands)))
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), operands):
                return arithmetic.function(name, *map(self._value, operands))
        raise SyntaxError(f"a kernel cannot hold {ast.unparse(node)!r}")
