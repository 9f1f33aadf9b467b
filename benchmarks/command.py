"""What a user waits for: the command on a small file, and on 100 more rows of a large run."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._common import parser

COMMAND = "-m torch_cminimax"
LARGE_RUN = "--history disk --samples-per-stage 100 --optimizer-options.budget=30"


def write(path: Path, rows: int, columns: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, columns - 2)).round(3)).add_prefix("x")
    frame["city"] = random.choice(["Oslo", "Rome", "Bern"], rows)
    frame["y"] = np.where(frame["x0"] + random.logistic(size=rows) > 0, "yes", "no")
    frame.to_csv(path, index=False)


def seconds(folder: Path, *arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, check=True)
    return time.perf_counter() - start


def cminimax(folder: Path, line: str) -> float:
    return seconds(folder, *f"{COMMAND} {line}".split())


def small_file(folder: Path) -> dict[str, float]:
    shutil.rmtree(folder / "run", ignore_errors=True)
    return {
        "import torch": seconds(folder, "-c", "import torch"),
        "fit on 500 rows": cminimax(folder, "fit small.csv --problem classification --out run"),
        "predict": cminimax(folder, "predict run small.csv"),
    }


def more_rows(folder: Path, rows: int) -> float:
    shutil.rmtree(folder / "copy", ignore_errors=True)
    shutil.copytree(folder / f"run-{rows}", folder / "copy")
    getattr(os, "sync", int)()  # Or the command would wait for the copy to reach the disk.
    return cminimax(folder, "fit more.csv --resume copy")


def show(rounds: list[dict[str, float]]) -> None:
    """The median time, and its ratio to the first one's."""
    medians = pd.DataFrame(rounds).median()
    for name, median in medians.items():
        print(f"{name:32}{median:6.2f} s{median / medians.iloc[0]:6.2f}")


def main() -> None:
    is_tiny = parser(__doc__).parse_args().tiny
    sizes = [200] if is_tiny else [10_000, 1_000_000]
    rounds = 1 if is_tiny else 7
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder / "small.csv", 500, 10, seed=0)
        if not is_tiny:
            small_file(folder)  # It fills the kernel cache.
        show([small_file(folder) for _ in range(rounds)])
        write(folder / "more.csv", 100, 50, seed=1)
        for rows in sizes:
            write(folder / "first.csv", rows, 50, seed=2)
            flags = f"{LARGE_RUN} --first-stage-samples {rows - 100} --out run-{rows}"
            cminimax(folder, f"fit first.csv --problem classification {flags}")
        show([{f"100 rows onto {rows:,}": more_rows(folder, rows) for rows in sizes} for _ in range(rounds)])


if __name__ == "__main__":
    main()
