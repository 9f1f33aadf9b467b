"""Sphinx settings for `make docs`. The pages are plain Markdown, so they also read well in the repository."""

import re
import subprocess
import sys
from pathlib import Path

import torch_cminimax
from torch_cminimax.cli._main import COMMANDS
from torch_cminimax.data import DATASETS

project, release = "torch_cminimax", torch_cminimax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path, exclude_patterns = ["_templates"], ["_templates"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3

# A class shows what it inherits from private bases, and not what it has from these public ones.
autodoc_default_options = {
    "members": True,
    "show-inheritance": True,
    "inherited-members": "ContinualOptimizer, Problem, Module, Optimizer, BaseException",
}
autodoc_member_order = "bysource"
autodoc_typehints = (
    "none"  # The docstrings say what each argument is, and the annotations name private types.
)
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


OUTSIDE = {"index": "README.md", "changelog": "CHANGELOG.md"}


def add_outside_page(app, page, source):
    """The README and the changelog stand at the repository's root, so their links are moved."""
    if page in OUTSIDE:
        text = (Path(app.srcdir).parent / OUTSIDE[page]).read_text("utf-8")
        text = re.sub(r"\]\((?!http|#)", "](../", text)
        source[0] = (
            text.replace("](../docs/", "](").replace("](../CHANGELOG", "](changelog") + "\n" + source[0]
        )


def add_commands_and_data_sets(app, page, source):
    if page != "reference":
        return
    lines = []
    for command in COMMANDS:
        flags = subprocess.check_output([sys.executable, "-m", project, command, "--help"], encoding="utf-8")
        lines += [f"## `cminimax {command}`", "```text", flags, "```"]
    lines += ["## Named data sets", "| Name | Task | Credit | Has been run |", "|---|---|---|---|"]
    for dataset in DATASETS.values():
        tested = "yes" if dataset.tested else "**no**"
        lines.append(f"| `{dataset.name}` | {dataset.task} | {dataset.credit} | {tested} |")
    source[0] += "\n".join(["", *lines])


def skip(app, what, name, member, skipped, options):
    """True leaves a member out, False shows it without a docstring too, and None shows it if it has one."""
    package = app.env.current_document.docname.rpartition(".")[2]
    origin = getattr(getattr(member, "fget", member), "__module__", None) or project
    if not origin.startswith(project):
        return True
    if isinstance(member, type):  # The methods are exported twice.
        return True if issubclass(member, torch_cminimax.ContinualOptimizer) and package != "optim" else None
    if package == "losses":  # The other members are for the optimizer to call.
        return name not in ("bound", "grow", "param_groups", "report")
    if package == "estimators" and callable(member):
        return name.startswith(("_", "set_"))
    return None


def setup(app):
    app.connect("source-read", add_outside_page)
    app.connect("source-read", add_commands_and_data_sets)
    app.connect("autodoc-skip-member", skip)
