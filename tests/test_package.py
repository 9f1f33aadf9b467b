"""The package as a whole: what importing it costs, and which way its imports point."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import torch_cminimax

ROOT = Path(torch_cminimax.__file__).parent
LAYERS = [
    {"_errors", "_former_paths", "_checks", "_primitives", "_tensors", "_torch_internals"},
    {"_constraints", "_history"},
    {"_engine"},
    {"optim"},
    {"_metrics", "data"},
    {"losses"},
    {"problems", "_class_split", "_growth"},
    {"_lookup"},
    {"_learner"},
    {"lightning", "_runs", "estimators"},
    {"_exports", "cli"},
    {"__init__", "__main__"},
]


def test_the_core_loads_no_heavy_library():
    script = "import sys, torch_cminimax as cm; cm.CSVRG, cm.problems, cm.losses; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "torch" in loaded
    assert not {"lightning", "llvmlite", "pandas", "sklearn", "matplotlib"} & set(loaded)


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torch_cminimax"):
            yield from node.module.split(".")[1:2] or (alias.name for alias in node.names)


def test_imports_point_one_way():
    level = {part: height for height, parts in enumerate(LAYERS) for part in parts}
    upward = []
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        upward += [
            (path.name, part) for part in imported_parts(path) if part != own and level[part] >= level[own]
        ]
    assert upward == []


def test_no_two_classes_have_one_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py"))
    names = Counter(
        node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
