"""A member with a leading underscore is for its own module, and for subclasses through ``self``."""

import ast
from pathlib import Path
from typing import NamedTuple

import torch_cminimax

ROOT = Path(torch_cminimax.__file__).parent


def defined_and_used(source):
    """The private names that a module defines, and those that it takes from any other object or module."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls") | ast.Call(func=ast.Name(id="super"))):
                defined |= {node.attr} if isinstance(node.ctx, ast.Store) else set()
            case ast.Attribute():
                used.add(node.attr)
            case ast.ImportFrom(module=module) if not ROOT.parent.joinpath(*module.split(".")).is_dir():
                used |= {alias.name for alias in node.names}
    return [{n for n in names if n.startswith("_") and not n.endswith("__")} for names in (defined, used)]


def trespasses(sources):
    """For each module, the names that it uses and only others define. Other libraries' names are left out."""
    found = {path: defined_and_used(source) for path, source in sources.items()}
    ours = set().union(*(defined for defined, _ in found.values())) - set(dir(NamedTuple("Any", [])))
    return {path: names for path, (defined, used) in found.items() if (names := used & ours - defined)}


def test_the_check_tells_anothers_members_from_a_modules_own():
    sources = {
        "a": "def _helper(self): self._run = self._hook = other._run",
        "b": "from torch_cminimax.a import _helper; other._run, self._hook, sys._getframe",
    }
    assert trespasses(sources) == {"b": {"_helper", "_run"}}


def test_no_module_uses_anothers_private_members():
    # Some of torch's private names, which one module gathers, are spelled like ours.
    paths = [path for path in ROOT.rglob("*.py") if path.name != "_torch_internals.py"]
    assert trespasses({str(path.relative_to(ROOT)): path.read_text("utf-8") for path in paths}) == {}
