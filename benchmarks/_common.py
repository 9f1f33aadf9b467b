"""What every benchmark's command line has: ``--tiny``, which CI runs so that no benchmark rots."""

import argparse
import atexit
import bz2
import gzip
import os
import shutil
import struct
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from torch_cminimax.data import DATASETS, NamedDataset
from torch_cminimax.data._datasets.catalog import SHAPES

TINY_ROWS = 240
_GROUPS = {
    "sex": ["Female", "Male"],
    "race": ["White", "Black", "Other"],
    "marital": ["married", "single", "divorced"],
    "male": ["0", "1"],
}


def parser(description: str) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument(
        "--tiny", action=_Tiny, nargs=0, default=False, help="only check that it runs, on made-up rows"
    )
    return found


class _Tiny(argparse.Action):
    """Puts a few made-up rows in the place of every data set that would be downloaded."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, *_: Any) -> None:
        namespace.tiny = True
        os.environ["CMINIMAX_DATA"] = folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for seed, dataset in enumerate(DATASETS.values()):
            if dataset.file:
                path = Path(folder, dataset.file)
                path.parent.mkdir(exist_ok=True)
                _WRITERS[path.parent.name](dataset, path, np.random.default_rng(seed))


def _table(dataset: NamedDataset, path: Path, random: np.random.Generator) -> None:
    *names, target = dataset._columns
    numbers = random.normal(size=(len(names), TINY_ROWS)).round(2)
    cells = {
        name: random.choice(_GROUPS[name], TINY_ROWS) if name in _GROUPS else column
        for name, column in zip(names, numbers, strict=True)
    }
    cells[target] = (numbers[0] + random.normal(size=TINY_ROWS) > 0).astype(int)
    rows = [list(cells), *zip(*cells.values(), strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")


def _libsvm(dataset: NamedDataset, path: Path, random: np.random.Generator) -> None:
    width = min(SHAPES[dataset.name][1] or 20, 2000)
    lines = []
    for row in range(TINY_ROWS):
        # Each set of features comes with every label, so that no model separates the classes.
        features = {*np.random.default_rng(row // 3).choice(width, 10) + 1, width if row == 0 else 1}
        features.add(2 + (row % 3 if random.random() < 0.5 else 0))
        label = row % 3 if dataset.task == "multiclass" else 1 if row % 3 else -1
        lines.append(f"{label} {' '.join(f'{feature}:1' for feature in sorted(features))}\n")
    content = "".join(lines).encode()
    path.write_bytes(bz2.compress(content) if path.suffix == ".bz2" else content)


def _mnist(dataset: NamedDataset, path: Path, random: np.random.Generator) -> None:
    labels = np.arange(TINY_ROWS) % 10
    images = random.integers(128, size=(10, 28, 28))[labels] + random.integers(128, size=(TINY_ROWS, 28, 28))
    for name, values in ((path.name, images), (path.name.replace("images-idx3", "labels-idx1"), labels)):
        head = struct.pack(f">{values.ndim + 1}i", 0x800 + values.ndim, *values.shape)
        path.with_name(name).write_bytes(gzip.compress(head + values.astype(np.uint8).tobytes(), 1))


_WRITERS = {"tables": _table, "libsvm": _libsvm, "mnist": _mnist}
