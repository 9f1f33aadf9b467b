"""A small table, and ways to look at a run."""

import json
from pathlib import Path

import numpy as np
import torch

from torch_cminimax import load_run

HEADER = "age,city,income,sex,approved\n"
QUICK = ("--optimizer", "csvrg", "--lr", "0.05", "--inner-steps", "2", "--engine", "eager")


def without(arguments, *flags):
    """``arguments`` without these flags and their values, so that a test can give its own."""
    places = {arguments.index(flag) + k for flag in flags if flag in arguments for k in (0, 1)}
    return [word for place, word in enumerate(arguments) if place not in places]


def loans(count, seed=0):
    """Lines of a table in which approval follows income."""
    generator = np.random.default_rng(seed)
    lines = []
    for _ in range(count):
        age, income = generator.integers(18, 70), generator.normal(50, 10)
        city, sex = generator.choice(["Oslo", "Rome", "Bern"]), generator.choice(["F", "M"])
        approved = "yes" if income + generator.normal(0, 3) > 50 else "no"
        lines.append(f"{age},{city},{income:.2f},{sex},{approved}\n")
    return lines


def write_loans(name, lines):
    Path(name).write_text(HEADER + "".join(lines))
    return name


def write_libsvm(name, rows, width=3):
    """Rows by their numbers. Unlike a table's, their encoding does not depend on which rows come first."""
    lines = []
    for row in rows:
        x = np.random.default_rng(row).normal(size=3)
        lines.append(f"{(-1) ** row} 1:{x[0]:.3f} 2:{x[1]:.3f} {width}:{x[2]:.3f}\n")
    Path(name).write_text("".join(lines))
    return name


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


def parameters(run):
    return torch.cat([p.detach().flatten() for p in load_run(run).parameters()])


def assert_same_run(one, other):
    assert torch.equal(parameters(one), parameters(other))
    for key in ("stages", "samples", "ifo", "refreshes", "gradient_mapping"):
        assert summary(one)[key] == summary(other)[key], key


def contents(folder="."):
    """Every file and folder below ``folder``, with each file's bytes."""
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}
