"""Text that differs whenever two steps could do different things, so that one's kernel can serve in another run."""

import dis
import hashlib
import sys
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torch

_PLAIN = {bool, int, float, str, bytes, range, slice, type(None), type(...)}
_PLAIN |= {torch.dtype, torch.device, torch.Size}
_LIBRARIES = {"torch", "math", "builtins", "types", "operator"}
"""Their versions stand for all that they hold."""
_LOOKING_ANYWHERE = {"globals", "__globals__", "eval", "exec", "__import__", "open"}
_PACKAGE = "torch_cminimax"


class _Unknown(Exception):
    """The value could hold anything."""


def fingerprint(*values: Any) -> str | None:
    """Of these values, with every function's code and all that it refers to. None if that cannot be known."""
    try:
        text = _described(values, [])
    except _Unknown:
        return None
    return hashlib.sha256((_versions() + text).encode(errors="backslashreplace")).hexdigest()


@cache
def _versions() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{sys.version} {torch.__version__} {digest.hexdigest()}"


def _described(value: Any, functions: list[FunctionType]) -> str:
    """``functions`` are those that have been described already."""
    kind = type(value)
    if kind in _PLAIN:
        return repr(value)
    if kind in (tuple, list):
        return f"{kind.__name__}({', '.join(_described(item, functions) for item in value)})"
    if kind is dict:
        return f"dict({_described(list(value.items()), functions)})"
    if kind is frozenset:
        return str(sorted(_described(item, functions) for item in value))
    if kind is CodeType:
        signature = value.co_argcount, value.co_kwonlyargcount, value.co_flags
        names = value.co_names, value.co_varnames, value.co_freevars
        return _described((value.co_code, value.co_consts, signature, names), functions)
    home = (value.__name__ if kind is ModuleType else getattr(value, "__module__", None)) or ""
    if kind is FunctionType and _root(value.__globals__.get("__name__", "")) not in _LIBRARIES:
        return _described_function(value, functions)
    if _root(home) in {*_LIBRARIES, _PACKAGE} and _is_found_by_name(value, home):
        return f"{home} {value.__name__}"
    raise _Unknown


def _described_function(function: FunctionType, functions: list[FunctionType]) -> str:
    if function in functions:
        return f"function {functions.index(function)}"
    functions.append(function)
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _Unknown from None
    known = function.__globals__
    referred = {name: known[name] for name in _globals_of(function.__code__) if name in known}
    defaults = function.__defaults__, function.__kwdefaults__
    return _described((function.__code__, defaults, vars(function), cells, referred), functions)


@cache
def _globals_of(code: CodeType) -> list[str]:
    instructions = list(dis.get_instructions(code))
    names = [each.argval for each in instructions if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    if _LOOKING_ANYWHERE.intersection(code.co_names) or any(
        each.opname == "IMPORT_NAME" for each in instructions
    ):
        raise _Unknown
    return names + [
        name for inner in code.co_consts if type(inner) is CodeType for name in _globals_of(inner)
    ]


def _is_found_by_name(value: Any, home: str) -> bool:
    """Unlike an instance or a wrapper, which holds more than its name tells."""
    return (
        type(value) is ModuleType
        or getattr(sys.modules.get(home), getattr(value, "__name__", ""), None) is value
    )


def _root(module: str) -> str:
    return module.partition(".")[0]
